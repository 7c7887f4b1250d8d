//! The messages of OTLP as a table, which drives conversion to and from JSON and the repair of strings.

use crate::Signal;

#[derive(Clone, Copy)]
pub(crate) enum Type {
    Text,
    /// Bytes that JSON writes as hex.
    Id,
    /// Bytes that JSON writes as base64.
    Bytes,
    Bool,
    Int64,
    Count,
    Time,
    Flags,
    Double,
    Enum,
    One(&'static MessageSchema),
    Many(&'static MessageSchema),
    /// Spans or log records, of which one may be refused while the others are kept.
    Items(&'static MessageSchema),
}

/// Each field's number, JSON name and type.
pub(crate) struct MessageSchema(pub &'static [(u32, &'static str, Type)]);

impl MessageSchema {
    pub fn by_number(&self, number: u32) -> Option<(&'static str, Type)> {
        self.0.iter().find(|(own_number, ..)| *own_number == number).map(|&(_, name, kind)| (name, kind))
    }

    /// Also takes the snake_case names, which generic protobuf printers write.
    pub fn by_name(&self, name: &str) -> Option<(u32, Type)> {
        let folded = || name.bytes().filter(|byte| *byte != b'_').map(|byte| byte.to_ascii_lowercase());
        let loosely = || {
            self.0.iter().find(|(_, own_name, _)| own_name.bytes().map(|byte| byte.to_ascii_lowercase()).eq(folded()))
        };
        self.0
            .iter()
            .find(|(_, own_name, _)| *own_name == name)
            .or_else(loosely)
            .map(|&(number, _, kind)| (number, kind))
    }
}

use Type::{Bool, Bytes, Count, Double, Enum, Flags, Id, Int64, Items, Many, One, Text, Time};

pub(crate) static ANY_VALUE: MessageSchema = MessageSchema(&[
    (1, "stringValue", Text),
    (2, "boolValue", Bool),
    (3, "intValue", Int64),
    (4, "doubleValue", Double),
    (5, "arrayValue", One(&ARRAY)),
    (6, "kvlistValue", One(&MAP)),
    (7, "bytesValue", Bytes),
]);
pub(crate) static ARRAY: MessageSchema = MessageSchema(&[(1, "values", Many(&ANY_VALUE))]);
pub(crate) static MAP: MessageSchema = MessageSchema(&[(1, "values", Many(&KEY_VALUE))]);
pub(crate) static KEY_VALUE: MessageSchema = MessageSchema(&[(1, "key", Text), (2, "value", One(&ANY_VALUE))]);
pub(crate) static RESOURCE: MessageSchema =
    MessageSchema(&[(1, "attributes", Many(&KEY_VALUE)), (2, "droppedAttributesCount", Count)]);
pub(crate) static SCOPE: MessageSchema = MessageSchema(&[
    (1, "name", Text),
    (2, "version", Text),
    (3, "attributes", Many(&KEY_VALUE)),
    (4, "droppedAttributesCount", Count),
]);
pub(crate) static EVENT: MessageSchema = MessageSchema(&[
    (1, "timeUnixNano", Time),
    (2, "name", Text),
    (3, "attributes", Many(&KEY_VALUE)),
    (4, "droppedAttributesCount", Count),
]);
pub(crate) static LINK: MessageSchema = MessageSchema(&[
    (1, "traceId", Id),
    (2, "spanId", Id),
    (3, "traceState", Text),
    (4, "attributes", Many(&KEY_VALUE)),
    (5, "droppedAttributesCount", Count),
    (6, "flags", Flags),
]);
pub(crate) static STATUS: MessageSchema = MessageSchema(&[(2, "message", Text), (3, "code", Enum)]);
static SPAN: MessageSchema = MessageSchema(&[
    (1, "traceId", Id),
    (2, "spanId", Id),
    (3, "traceState", Text),
    (4, "parentSpanId", Id),
    (16, "flags", Flags),
    (5, "name", Text),
    (6, "kind", Enum),
    (7, "startTimeUnixNano", Time),
    (8, "endTimeUnixNano", Time),
    (9, "attributes", Many(&KEY_VALUE)),
    (10, "droppedAttributesCount", Count),
    (11, "events", Many(&EVENT)),
    (12, "droppedEventsCount", Count),
    (13, "links", Many(&LINK)),
    (14, "droppedLinksCount", Count),
    (15, "status", One(&STATUS)),
]);
static LOG_RECORD: MessageSchema = MessageSchema(&[
    (1, "timeUnixNano", Time),
    (11, "observedTimeUnixNano", Time),
    (2, "severityNumber", Enum),
    (3, "severityText", Text),
    (5, "body", One(&ANY_VALUE)),
    (6, "attributes", Many(&KEY_VALUE)),
    (7, "droppedAttributesCount", Count),
    (8, "flags", Flags),
    (9, "traceId", Id),
    (10, "spanId", Id),
    (12, "eventName", Text),
]);
pub(crate) static SCOPE_SPANS: MessageSchema = MessageSchema(&[
    (1, "scope", One(&SCOPE)),
    (2, "spans", Items(&SPAN)),
    (3, "schemaUrl", Text),
    (1, "instrumentationLibrary", One(&SCOPE)),
]);
static SCOPE_LOGS: MessageSchema =
    MessageSchema(&[(1, "scope", One(&SCOPE)), (2, "logRecords", Items(&LOG_RECORD)), (3, "schemaUrl", Text)]);
pub(crate) static RESOURCE_SPANS: MessageSchema = MessageSchema(&[
    (1, "resource", One(&RESOURCE)),
    (2, "scopeSpans", Many(&SCOPE_SPANS)),
    (3, "schemaUrl", Text),
    (2, "instrumentationLibrarySpans", Many(&SCOPE_SPANS)),
]);
static RESOURCE_LOGS: MessageSchema =
    MessageSchema(&[(1, "resource", One(&RESOURCE)), (2, "scopeLogs", Many(&SCOPE_LOGS)), (3, "schemaUrl", Text)]);
static TRACES_REQUEST: MessageSchema = MessageSchema(&[(1, "resourceSpans", Many(&RESOURCE_SPANS))]);
static LOGS_REQUEST: MessageSchema = MessageSchema(&[(1, "resourceLogs", Many(&RESOURCE_LOGS))]);

/// Each level of a map in an attribute is three nested messages. No valid request is deeper than this.
pub(crate) const MAX_MESSAGE_DEPTH: usize = 3 * crate::MAX_VALUE_DEPTH + 10;

impl Signal {
    pub(crate) fn request_schema(self) -> &'static MessageSchema {
        match self {
            Self::Traces => &TRACES_REQUEST,
            Self::Logs => &LOGS_REQUEST,
        }
    }

    pub(crate) fn item_schema(self) -> &'static MessageSchema {
        match self {
            Self::Traces => &SPAN,
            Self::Logs => &LOG_RECORD,
        }
    }
}
