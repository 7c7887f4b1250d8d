//! Turns a received body into Kafka records, and reserves the memory of each step before it takes that step.

use std::borrow::Cow;
use std::ops::Deref;

use spanloom_model::{Nanos, time};
use spanloom_otlp::json_text::repair_surrogates;
use spanloom_otlp::{self as otlp, Document, Request, Signal};
use spanloom_signals::Baggage;

use crate::admission::Reservation;
use crate::buffer::Buffer;
use crate::compression::{Compression, Failure};
use crate::data_points;
use crate::json_cost::JsonCost;
use crate::refusal::Refusal;
use crate::validate::{self, Rejected, RequestLimits, Validated};

/// The first guess at how much a body grows when it is unpacked. Telemetry rarely does better.
const EXPECTED_RATIO: usize = 16;
const MIN_UNPACKED_BYTES: usize = 64 << 10;
/// By how much a guess that was too low is raised.
const GUESS_GROWTH: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Protobuf,
    Json,
}

/// What a route expects in the body.
pub(crate) enum Content {
    Otlp(Signal, Encoding),
    Metrics(Encoding),
    Feedback { baggage: Baggage, baggage_bytes: usize },
}

pub(crate) struct Payload {
    pub content: Content,
    pub compression: Option<Compression>,
    pub body: Buffer,
}

#[derive(Debug)]
pub(crate) enum DecodeError {
    Refused(Refusal),
    /// That much in all is not free now. To wait while holding some could deadlock, so the caller starts again.
    NeedsBytes(usize),
}

impl<T: Into<Refusal>> From<T> for DecodeError {
    fn from(cause: T) -> Self {
        Self::Refused(cause.into())
    }
}

pub(crate) fn reserve(memory: &mut Reservation, total: usize) -> Result<(), DecodeError> {
    if memory.try_grow_to(total) { Ok(()) } else { Err(DecodeError::NeedsBytes(total)) }
}

impl Payload {
    /// What to reserve before the first try.
    pub fn expected_bytes(&self, limits: &RequestLimits) -> usize {
        let unpacking = |compression: Compression| self.first_guess(limits) + compression.decoder_bytes();
        self.compression.map_or(0, unpacking).max(validate::expected_bytes(self.body.len(), limits))
    }

    pub fn to_records(&self, limits: &RequestLimits, memory: &mut Reservation) -> Result<Validated, DecodeError> {
        let uncompressed = self.unpack(limits, memory)?;
        match &self.content {
            Content::Otlp(signal, Encoding::Protobuf) => {
                let request = otlp::decode_protobuf(Cow::Borrowed(&uncompressed), Some(*signal))?;
                validate::records(request, *signal, limits, uncompressed.own_bytes(), memory)
            }
            Content::Otlp(signal, Encoding::Json) => {
                // The allocator still has the buffer that the conversion began with.
                let outgrown = uncompressed.len() / 2;
                let request = from_json(uncompressed, *signal, memory)?;
                let size = request.protobuf.len() + outgrown;
                validate::records(request, *signal, limits, size, memory)
            }
            Content::Feedback { baggage, baggage_bytes } => {
                let request = from_feedback(uncompressed, baggage, *baggage_bytes, memory)?;
                let size = request.protobuf.len();
                let mut validated = validate::records(request, Signal::Logs, limits, size, memory)?;
                // The answer cannot report a partial success, so nothing is stored unless all is.
                validated.rejected.first.take().map_or(Ok(validated), |refusal| Err(refusal.into()))
            }
            Content::Metrics(encoding) => {
                let count = if *encoding == Encoding::Json {
                    reserve(memory, uncompressed.own_bytes() + JsonCost::of(&uncompressed).as_otlp())?;
                    data_points::in_json(&uncompressed)
                } else {
                    data_points::in_protobuf(&uncompressed)
                };
                Ok(Validated {
                    records: Vec::new(),
                    rejected: Rejected { count, first: Some(Refusal::MetricsNotKept) },
                })
            }
        }
    }

    fn first_guess(&self, limits: &RequestLimits) -> usize {
        (self.body.len() * EXPECTED_RATIO).max(MIN_UNPACKED_BYTES).min(limits.request_bytes)
    }

    fn unpack(&self, limits: &RequestLimits, memory: &mut Reservation) -> Result<Uncompressed<'_>, DecodeError> {
        let Some(compression) = self.compression else { return Ok(Uncompressed::AsSent(&self.body)) };
        let reserved = memory.held().saturating_sub(compression.decoder_bytes());
        let mut guess = self.first_guess(limits);
        loop {
            reserve(memory, guess + compression.decoder_bytes())?;
            let mut output = Buffer::zeroed(guess)?;
            match compression.decompress(&self.body, &mut output) {
                Ok(length) => {
                    output.truncate(length);
                    return Ok(Uncompressed::Own(output));
                }
                Err(Failure::Corrupt) => return Err(Refusal::Invalid("the body cannot be decompressed".into()).into()),
                Err(Failure::OutputFull) if guess == limits.request_bytes => {
                    return Err(Refusal::larger_than(guess).into());
                }
                Err(Failure::OutputFull) => guess = (guess * GUESS_GROWTH).max(reserved).min(limits.request_bytes),
            }
        }
    }
}

/// A body that is not compressed.
enum Uncompressed<'a> {
    /// The upload's reservation covers it.
    AsSent(&'a [u8]),
    Own(Buffer),
}

impl Uncompressed<'_> {
    fn own_bytes(&self) -> usize {
        if let Self::Own(buffer) = self { buffer.len() } else { 0 }
    }

    fn text(&self) -> Result<&str, Refusal> {
        Ok(str::from_utf8(self).map_err(|_| otlp::Error::Utf8)?)
    }

    /// Replaces what is not UTF-8, and lone surrogates. Done here, each copy is counted and its original freed.
    fn repaired(mut self, memory: &mut Reservation) -> Result<Self, DecodeError> {
        if self.text().is_err() {
            let pieces = || {
                let chunks = self.utf8_chunks();
                chunks.flat_map(|chunk| [chunk.valid(), if chunk.invalid().is_empty() { "" } else { "\u{fffd}" }])
            };
            let length = pieces().map(str::len).sum();
            reserve(memory, self.own_bytes() + length)?;
            let mut copy = Buffer::Heap(Vec::new());
            pieces().try_for_each(|piece| copy.append(piece.as_bytes(), length))?;
            self = Self::Own(copy);
        }
        reserve(memory, self.own_bytes() + self.len())?;
        if let Cow::Owned(copy) = repair_surrogates(self.text()?) {
            self = Self::Own(Buffer::Heap(copy.into_bytes()));
        }
        Ok(self)
    }
}

impl Deref for Uncompressed<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::AsSent(bytes) => bytes,
            Self::Own(buffer) => buffer,
        }
    }
}

fn from_json(
    uncompressed: Uncompressed<'_>,
    signal: Signal,
    memory: &mut Reservation,
) -> Result<Request<'static>, DecodeError> {
    let uncompressed = uncompressed.repaired(memory)?;
    reserve(memory, uncompressed.own_bytes() + JsonCost::of(&uncompressed).as_otlp())?;
    match otlp::decode_json(uncompressed.text()?)? {
        Document::Otlp(request) => Ok(request),
        Document::Json(json) if json.split_whitespace().flat_map(str::chars).eq(['{', '}']) => {
            Ok(otlp::decode_protobuf(Cow::Borrowed(&[]), Some(signal))?)
        }
        Document::Json(_) => {
            Err(Refusal::Invalid("not OTLP: the JSON has no resourceSpans or resourceLogs".into()).into())
        }
    }
}

fn from_feedback(
    uncompressed: Uncompressed<'_>,
    baggage: &Baggage,
    baggage_bytes: usize,
    memory: &mut Reservation,
) -> Result<Request<'static>, DecodeError> {
    let uncompressed = uncompressed.repaired(memory)?;
    reserve(memory, uncompressed.own_bytes() + JsonCost::of(&uncompressed).as_feedback(baggage_bytes))?;
    let complete = || Some((format!("{:032x}", fastrand::u128(..)), Nanos::from_millis(time::now())));
    let protobuf = spanloom_signals::feedback_request(uncompressed.text()?, baggage, complete)
        .map_err(|error| Refusal::Invalid(error.to_string()))?;
    Ok(otlp::decode_protobuf(Cow::Owned(protobuf), Some(Signal::Logs))?)
}

#[cfg(test)]
mod tests;
