//! Tells encoding and signal from the content, and brings a payload to protobuf.

use std::borrow::Cow;
use std::io::Read;

use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};

use crate::from_json::{Key, from_json};
use crate::json_text::{describe, quote_non_finite, repair_surrogates};
use crate::wire::{self, Payload};
use crate::{Error, Signal, request};

pub(crate) const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
pub(crate) const ZSTD_MAGIC: &[u8] = &[0x28, 0xb5, 0x2f, 0xfd];

#[derive(Debug)]
pub enum Document<'a> {
    Otlp(Request<'a>),
    /// JSON of another kind, which may be feedback.
    Json(String),
}

/// An export request whose resource, scope and item levels are known to be readable.
#[derive(Debug)]
pub struct Request<'a> {
    pub signal: Signal,
    pub protobuf: Cow<'a, [u8]>,
    /// Items that were in the JSON and could not be converted.
    pub refused: Refused,
}

/// How many items were refused, and why the first was.
#[derive(Debug, Default)]
pub struct Refused {
    pub count: usize,
    pub first: Option<Error>,
}

impl Refused {
    pub fn add(&mut self, error: Error) {
        self.count += 1;
        self.first.get_or_insert(error);
    }
}

/// Reads one payload: protobuf or JSON, plain, gzip or zstd. `limit` bounds its size after decompression.
pub fn decode(payload: &[u8], limit: usize) -> Result<Document<'_>, Error> {
    if payload.len() > limit {
        return Err(Error::TooLarge(limit));
    }
    if !payload.starts_with(GZIP_MAGIC) && !payload.starts_with(ZSTD_MAGIC) {
        return decode_plain(Cow::Borrowed(payload));
    }
    decode_plain(Cow::Owned(decompress(payload, limit)?))
}

/// Unpacks zstd, or else gzip.
fn decompress(payload: &[u8], limit: usize) -> Result<Vec<u8>, Error> {
    let unreadable = |error: std::io::Error| Error::Unreadable(format!("decompression failed: {error}"));
    let reader: Box<dyn Read> = if payload.starts_with(ZSTD_MAGIC) {
        Box::new(zstd::Decoder::with_buffer(payload).map_err(unreadable)?)
    } else {
        Box::new(flate2::bufread::MultiGzDecoder::new(payload))
    };
    let mut plain = Vec::new();
    reader.take(limit as u64 + 1).read_to_end(&mut plain).map_err(unreadable)?;
    if plain.len() > limit { Err(Error::TooLarge(limit)) } else { Ok(plain) }
}

fn decode_plain(payload: Cow<'_, [u8]>) -> Result<Document<'_>, Error> {
    if payload.is_empty() {
        return Err(Error::NotOtlp("it is empty".into()));
    }
    // A request's first byte is a line feed and its second may be `{`, so protobuf has to be tried first.
    if payload[0] == b'\n' && request::check_framing(&payload).is_ok() {
        return decode_protobuf(payload, None).map(Document::Otlp);
    }
    let text = as_text(&payload);
    if text.trim_start().starts_with(['{', '[']) {
        return decode_json(&text);
    }
    match payload[0] {
        b'\n' => Err(Error::Protobuf("the request is cut short or damaged")),
        _ => Err(Error::NotOtlp("it is neither a protobuf export request nor JSON".into())),
    }
}

fn as_text(payload: &[u8]) -> Cow<'_, str> {
    if crate::files::is_utf16(payload) {
        let mut text = String::new();
        // Reading from a slice cannot fail: what is not valid becomes U+FFFD.
        let _ = crate::files::utf16_reader(payload, payload).read_to_string(&mut text);
        return text.into();
    }
    let payload = payload.strip_prefix("\u{feff}".as_bytes()).unwrap_or(payload);
    simdutf8::basic::from_utf8(payload).map_or_else(|_| String::from_utf8_lossy(payload), Cow::Borrowed)
}

/// `expected` is taken where the content does not tell the signal.
pub fn decode_protobuf(protobuf: Cow<'_, [u8]>, expected: Option<Signal>) -> Result<Request<'_>, Error> {
    request::check_framing(&protobuf)?;
    let signal = signal_of(&protobuf)?.or(expected).unwrap_or(Signal::Traces);
    Ok(Request { signal, protobuf, refused: Refused::default() })
}

/// Spans, log records and metrics give different types to the same field numbers. So each field of the first few items
/// votes for the signal that it fits, with more weight the surer it is.
fn signal_of(protobuf: &[u8]) -> Result<Option<Signal>, Error> {
    const SAMPLED_ITEMS: usize = 8;
    const SAMPLED_FIELDS: usize = 12;

    let mut spans = 0;
    let mut logs = 0;
    let mut metrics = 0;
    for item in request::items(protobuf).take(SAMPLED_ITEMS) {
        for field in wire::fields(item).flatten().take(SAMPLED_FIELDS) {
            match (field.number, field.payload) {
                (7 | 8, Payload::Fixed64(_)) | (6, Payload::Varint(_)) => spans += 2,
                (1, Payload::Bytes(id)) if id.len() == 16 && !id.iter().all(u8::is_ascii_graphic) => spans += 2,
                (1 | 11, Payload::Fixed64(_)) | (2, Payload::Varint(_)) | (6 | 10 | 12, Payload::Bytes(_)) => logs += 2,
                (7, Payload::Bytes(_)) => metrics += 3,
                (1, Payload::Bytes(name)) if !name.is_empty() && name.iter().all(u8::is_ascii_graphic) => metrics += 1,
                _ => {}
            }
        }
    }
    if metrics > spans && metrics > logs {
        return Err(metrics_refused());
    }
    Ok((spans + logs > 0).then_some(if logs > spans { Signal::Logs } else { Signal::Traces }))
}

fn metrics_refused() -> Error {
    Error::NotOtlp("these are OTLP metrics, and only traces and logs are read".into())
}

pub fn decode_json(text: &str) -> Result<Document<'static>, Error> {
    let json = repair_surrogates(text.trim_start_matches('\u{feff}'));
    let mut found = None;
    if json.trim_start().starts_with('{') {
        // The visitor stops at the first key that it knows, which the reader reports as an error.
        let scanned = serde_json::Deserializer::from_str(&json).deserialize_map(FindRequestKey(&mut found));
        if let (Err(error), None) = (scanned, &found) {
            return Err(Error::Json(describe(&error)));
        }
    }
    match found {
        Some(signal) => {
            let signal = signal?;
            let again = |error| from_json(&quote_non_finite(&json).ok_or(error)?, signal);
            from_json(&json, signal).or_else(again).map(Document::Otlp)
        }
        None => Ok(Document::Json(json.into_owned())),
    }
}

struct FindRequestKey<'a>(&'a mut Option<Result<Signal, Error>>);

impl<'de> Visitor<'de> for FindRequestKey<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(Key(name)) = map.next_key()? {
            *self.0 = match name.as_ref() {
                "resourceSpans" | "resource_spans" => Some(Ok(Signal::Traces)),
                "resourceLogs" | "resource_logs" => Some(Ok(Signal::Logs)),
                "resourceMetrics" | "resource_metrics" => Some(Err(metrics_refused())),
                _ => None,
            };
            if self.0.is_some() {
                break;
            }
            map.next_value::<IgnoredAny>()?;
        }
        Ok(())
    }
}
