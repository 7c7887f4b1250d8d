//! Writing OTLP: attributes to append to an encoded item, and whole requests for demos, tests and converters.

use serde_json::Value as Json;
use spanloom_model::record::Link;
use spanloom_model::{Nanos, SpanId, TraceId};

use crate::wire::{self, put_bytes, put_fixed64, put_message, put_varint};
use crate::{MAX_VALUE_DEPTH, Signal, request};

impl Signal {
    /// The number of the `attributes` field in a span or log record.
    pub fn attributes_field(self) -> u32 {
        match self {
            Self::Traces => 9,
            Self::Logs => 6,
        }
    }
}

/// Protobuf merges repeated fields wherever they stand, so this may follow a complete item.
pub fn put_text_attribute(out: &mut Vec<u8>, field: u32, key: &str, value: &str) {
    let value_size = wire::delimited_size(value.len());
    wire::put_header(out, field, wire::delimited_size(key.len()) + wire::delimited_size(value_size));
    put_bytes(out, 1, key.as_bytes());
    wire::put_header(out, 2, value_size);
    put_bytes(out, 1, value.as_bytes());
}

pub fn put_attribute(out: &mut Vec<u8>, field: u32, key: &str, value: &Json) {
    put_entry(out, field, key, value, 1);
}

fn put_entry(out: &mut Vec<u8>, field: u32, key: &str, value: &Json, depth: usize) {
    put_message(out, field, |out| {
        put_bytes(out, 1, key.as_bytes());
        put_message(out, 2, |out| put_value(out, value, depth));
    });
}

fn put_value(out: &mut Vec<u8>, value: &Json, depth: usize) {
    match value {
        Json::Null => {}
        Json::String(text) => put_bytes(out, 1, text.as_bytes()),
        Json::Bool(flag) => put_varint(out, 2, u64::from(*flag)),
        Json::Number(number) => match number.as_i64() {
            Some(integer) => put_varint(out, 3, integer as u64),
            None => put_fixed64(out, 4, number.as_f64().unwrap_or_default().to_bits()),
        },
        _ if depth > MAX_VALUE_DEPTH => put_bytes(out, 1, value.to_string().as_bytes()),
        Json::Array(items) => put_message(out, 5, |out| {
            items.iter().for_each(|item| put_message(out, 1, |out| put_value(out, item, depth + 1)));
        }),
        Json::Object(entries) => put_message(out, 6, |out| {
            entries.iter().for_each(|(key, entry)| put_entry(out, 1, key, entry, depth + 1));
        }),
    }
}

/// Takes a JSON object, and leaves its nulls out.
fn put_attributes(out: &mut Vec<u8>, field: u32, attributes: &Json) {
    for (key, value) in attributes.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
        put_attribute(out, field, key, value);
    }
}

/// An encoded span. Attributes are given as JSON objects.
#[derive(Clone, Debug)]
pub struct SpanBuilder(Vec<u8>);

impl SpanBuilder {
    pub fn new(trace_id: TraceId, span_id: SpanId, name: &str) -> Self {
        let mut out = Vec::new();
        put_bytes(&mut out, 1, &trace_id.0);
        put_bytes(&mut out, 2, &span_id.0);
        put_bytes(&mut out, 5, name.as_bytes());
        Self(out)
    }

    pub fn parent(mut self, parent: SpanId) -> Self {
        put_bytes(&mut self.0, 4, &parent.0);
        self
    }

    pub fn trace_state(mut self, state: &str) -> Self {
        put_bytes(&mut self.0, 3, state.as_bytes());
        self
    }

    pub fn kind(mut self, kind: u64) -> Self {
        put_varint(&mut self.0, 6, kind);
        self
    }

    pub fn times(mut self, start: Nanos, end: Nanos) -> Self {
        put_fixed64(&mut self.0, 7, start.0);
        put_fixed64(&mut self.0, 8, end.0);
        self
    }

    pub fn attributes(mut self, attributes: &Json) -> Self {
        put_attributes(&mut self.0, 9, attributes);
        self
    }

    pub fn event(mut self, name: &str, time: Nanos, attributes: &Json) -> Self {
        put_message(&mut self.0, 11, |out| {
            put_fixed64(out, 1, time.0);
            put_bytes(out, 2, name.as_bytes());
            put_attributes(out, 3, attributes);
        });
        self
    }

    pub fn link(mut self, link: Link) -> Self {
        put_message(&mut self.0, 13, |out| {
            put_bytes(out, 1, &link.trace_id.0);
            put_bytes(out, 2, &link.span_id.0);
        });
        self
    }

    pub fn failed(mut self, message: &str) -> Self {
        put_message(&mut self.0, 15, |out| {
            put_bytes(out, 2, message.as_bytes());
            put_varint(out, 3, 2);
        });
        self
    }

    pub fn build(self) -> Vec<u8> {
        self.0
    }
}

/// An encoded log record. Attributes are given as JSON objects.
#[derive(Clone, Debug)]
pub struct LogBuilder(Vec<u8>);

impl LogBuilder {
    pub fn new(event_name: &str, time: Nanos) -> Self {
        let mut out = Vec::new();
        put_fixed64(&mut out, 1, time.0);
        put_bytes(&mut out, 12, event_name.as_bytes());
        Self(out)
    }

    pub fn context(mut self, trace_id: Option<TraceId>, span_id: Option<SpanId>) -> Self {
        trace_id.inspect(|id| put_bytes(&mut self.0, 9, &id.0));
        span_id.inspect(|id| put_bytes(&mut self.0, 10, &id.0));
        self
    }

    pub fn body(mut self, body: &Json) -> Self {
        put_message(&mut self.0, 5, |out| put_value(out, body, 1));
        self
    }

    pub fn attributes(mut self, attributes: &Json) -> Self {
        put_attributes(&mut self.0, 6, attributes);
        self
    }

    pub fn build(self) -> Vec<u8> {
        self.0
    }
}

/// An export request of spans or of log records. Two requests joined end to end are one request.
pub fn export_request(resource_attributes: &Json, scope_name: &str, items: &[Vec<u8>]) -> Vec<u8> {
    let mut resource = Vec::new();
    let mut scope = Vec::new();
    let mut out = Vec::new();
    put_message(&mut resource, 1, |out| put_attributes(out, 1, resource_attributes));
    put_message(&mut scope, 1, |out| put_bytes(out, 1, scope_name.as_bytes()));
    request::put_block(&mut out, &resource, &scope, items.iter().map(|item| [item.as_slice()]));
    out
}
