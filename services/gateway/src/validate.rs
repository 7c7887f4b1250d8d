//! Checks each item of a request, and cuts what passes into records that fit.

use spanloom_model::signal::SignalKind;
use spanloom_otlp::request::{self, members, resource_blocks};
use spanloom_otlp::{Error, LogRecord, Request, Scope, Signal, Span, wire};
use spanloom_signals::LogSignal;

use crate::admission::Reservation;
use crate::buffer::Buffer;
use crate::decode::{DecodeError, reserve};
use crate::refusal::Refusal;

/// A signal is read as a tree, so a public key's must be small. Browsers allow a beacon no more than this either.
const MAX_BROWSER_SIGNAL_BYTES: usize = 64 << 10;
/// An empty attribute takes two bytes encoded, and this many times more in a growing list.
const PARSED_ITEM_RATIO: usize = 128;
/// The most for one item, given `MAX_ITEM_PARTS` and `MAX_BROWSER_SIGNAL_BYTES`.
const MAX_PARSED_ITEM_BYTES: usize = 8 << 20;
/// Repeated headings may make the records this many times larger than the largest request.
const MAX_SPLIT_GROWTH: usize = 2;

/// The part of a request that was left out, as OTLP's partial success reports it.
#[derive(Debug, Default)]
pub(crate) struct Rejected {
    pub count: usize,
    pub first: Option<Refusal>,
}

impl Rejected {
    fn add(&mut self, count: usize, cause: Refusal) {
        self.count += count;
        self.first.get_or_insert(cause);
    }

    /// The export response of any signal: all number their fields alike.
    pub fn to_protobuf(&self) -> Vec<u8> {
        let mut response = Vec::new();
        if let Some(cause) = &self.first {
            wire::put_message(&mut response, 1, |out| {
                wire::put_varint(out, 1, self.count as u64);
                wire::put_bytes(out, 2, cause.to_string().as_bytes());
            });
        }
        response
    }
}

#[derive(Clone, Copy)]
pub(crate) struct RequestLimits {
    pub is_browser: bool,
    pub record_bytes: usize,
    pub request_bytes: usize,
}

pub(crate) struct Validated {
    pub records: Vec<Buffer>,
    pub rejected: Rejected,
}

/// What validating a request of this length takes, unless its headings are repeated unusually often.
pub(crate) fn expected_bytes(length: usize, limits: &RequestLimits) -> usize {
    scratch_bytes(length, limits) + length + length / 16
}

/// One parsed item, and the splitter's buffers.
fn scratch_bytes(length: usize, limits: &RequestLimits) -> usize {
    (length * PARSED_ITEM_RATIO).min(MAX_PARSED_ITEM_BYTES) + 3 * length.min(limits.record_bytes)
}

/// `in_use` is how much of `memory` the request itself takes. A request of which nothing passes is refused whole.
pub(crate) fn records(
    request: Request<'_>,
    signal: Signal,
    limits: &RequestLimits,
    in_use: usize,
    memory: &mut Reservation,
) -> Result<Validated, DecodeError> {
    if request.signal != signal {
        return Err(Refusal::Invalid("the body holds another signal than this route takes".into()).into());
    }
    let protobuf = &*request.protobuf;
    reserve(memory, in_use + expected_bytes(protobuf.len(), limits))?;
    let mut rejected = Rejected { count: request.refused.count, first: request.refused.first.map(Refusal::from) };
    let mut validator =
        Validator { signal, is_browser: limits.is_browser, scope_block: &[], scope: Ok(Scope::default()) };
    let mut records = Vec::new();
    if protobuf.len() <= limits.record_bytes && validator.all_pass(protobuf) {
        records.extend(request::items(protobuf).next().map(|_| Buffer::Heap(protobuf.to_vec())));
    } else {
        let mut total = 0;
        let keep = |block, item| validator.check(block, item).map_err(|refusal| rejected.add(1, refusal)).is_ok();
        let emit = |record: &[u8]| {
            total += record.len();
            if total > MAX_SPLIT_GROWTH * limits.request_bytes {
                return Err(DecodeError::from(Refusal::larger_than(limits.request_bytes)));
            }
            reserve(memory, in_use + scratch_bytes(protobuf.len(), limits) + total)?;
            records.push(Buffer::copy_of(record)?);
            Ok(())
        };
        let oversize_items = request::split(protobuf, limits.record_bytes, keep, emit)?;
        if oversize_items > 0 {
            let cause = format!("a span or log record is larger than the limit of {} bytes", limits.record_bytes);
            rejected.add(oversize_items, Refusal::TooLarge(cause));
        }
    }
    match rejected.first {
        Some(refusal) if records.is_empty() => Err(refusal.into()),
        _ => Ok(Validated { records, rejected }),
    }
}

struct Validator<'a> {
    signal: Signal,
    is_browser: bool,
    /// The block that `scope` was read from. Reading it again for each item would take too long.
    scope_block: &'a [u8],
    scope: Result<Scope<'a>, Error>,
}

impl<'a> Validator<'a> {
    fn all_pass(&mut self, protobuf: &'a [u8]) -> bool {
        let mut scope_blocks = resource_blocks(protobuf).flat_map(members);
        scope_blocks.all(|block| members(block).all(|item| self.check(block, item).is_ok()))
    }

    fn check(&mut self, scope_block: &'a [u8], item: &[u8]) -> Result<(), Refusal> {
        let checked = match self.signal {
            Signal::Traces if self.is_browser => return Err(Refusal::NotForBrowsers),
            Signal::Logs if self.is_browser => return self.check_browser_log(scope_block, item),
            Signal::Traces => Span::parse(item).map(drop),
            Signal::Logs => LogRecord::parse(item).map(drop),
        };
        match checked {
            // The labeler repairs such text.
            Ok(()) | Err(Error::Utf8) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Reads the record and its scope just as the labeler will, so that no spelling means one thing here and another
    /// there. Text that the labeler would have to repair first is refused for the same reason.
    fn check_browser_log(&mut self, scope_block: &'a [u8], item: &[u8]) -> Result<(), Refusal> {
        if item.len() > MAX_BROWSER_SIGNAL_BYTES {
            let cause = format!("a browser key's signal is larger than the limit of {MAX_BROWSER_SIGNAL_BYTES} bytes");
            return Err(Refusal::TooLarge(cause));
        }
        if !std::ptr::eq(self.scope_block, scope_block) {
            self.scope_block = scope_block;
            self.scope = Scope::parse(scope_block);
        }
        let log = LogRecord::parse(item)?;
        // The record also reaches the enriched logs, where another backend could take these keys for an evaluation.
        if log.attributes.iter().any(|attribute| attribute.key.starts_with("gen_ai.evaluation.")) {
            return Err(Refusal::NotForBrowsers);
        }
        match spanloom_signals::read_log(&log, &self.scope.clone()?) {
            Some(LogSignal::Signal(signal)) if signal.kind != SignalKind::Evaluation => Ok(()),
            Some(LogSignal::Identify(_)) => Ok(()),
            _ => Err(Refusal::NotForBrowsers),
        }
    }
}
