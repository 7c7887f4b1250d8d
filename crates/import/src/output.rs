//! Writes what the formats have read as OTLP/JSON, whose reader then checks IDs and types as for any other request.

use serde_json::{Value, json};
use spanloom_otlp::Signal;

use crate::{Error, Piece, json};

/// A map nests four JSON levels in OTLP, and the JSON reader stops at 128. What is deeper than this becomes text.
const MAX_VALUE_DEPTH: usize = 28;

/// A span or log record, with its resource and scope. All three are in OTLP/JSON, and may have a `schemaUrl`.
pub(crate) struct Item {
    pub signal: Signal,
    pub resource: Value,
    pub scope: Value,
    pub fields: Value,
}

pub(crate) struct Output<'a> {
    each: &'a mut dyn FnMut(Piece),
    /// The line that is being read.
    pub line: Option<u64>,
    /// How many payloads and errors have been handed on.
    pub pieces: u64,
    /// Whether the file is of a kind that has the app's own lines among its telemetry.
    pub has_app_lines: bool,
}

impl<'a> Output<'a> {
    pub fn new(each: &'a mut dyn FnMut(Piece)) -> Self {
        Self { each, line: None, pieces: 0, has_app_lines: false }
    }

    pub fn put(&mut self, payload: Result<Vec<u8>, Error>) {
        self.pieces += 1;
        (self.each)(Piece { line: self.line, payload });
    }

    /// Converts the JSON text of one span or log record. `item` names it in an error.
    pub fn convert(&mut self, item: &'static str, text: &str, convert: impl FnOnce(Value) -> Result<Item, String>) {
        let converted = json::tree(text)
            .and_then(|tree| if tree.is_object() { convert(tree) } else { Err("it is not an object".into()) });
        self.put(converted.map(request).map_err(|cause| Error::Item { item, cause }));
    }
}

fn request(Item { signal, resource, scope, fields }: Item) -> Vec<u8> {
    let [resources, scopes, items] = match signal {
        Signal::Traces => ["resourceSpans", "scopeSpans", "spans"],
        Signal::Logs => ["resourceLogs", "scopeLogs", "logRecords"],
    };
    let scope_url = &scope["schemaUrl"];
    let resource_url = &resource["schemaUrl"];
    let scope_block = format!(r#"{{"scope":{scope},"schemaUrl":{scope_url},"{items}":[{fields}]}}"#);
    format!(r#"{{"{resources}":[{{"resource":{resource},"schemaUrl":{resource_url},"{scopes}":[{scope_block}]}}]}}"#)
        .into_bytes()
}

/// A plain JSON object as OTLP's list of attributes. Anything else is left for the OTLP reader to judge.
pub(crate) fn attributes(plain: &Value) -> Value {
    if plain.is_object() { key_values(plain, 1) } else { plain.clone() }
}

/// A plain JSON value as OTLP's `AnyValue`.
pub(crate) fn any_value(plain: &Value) -> Value {
    nested_value(plain, 1)
}

fn key_values(plain: &Value, depth: usize) -> Value {
    let entries = plain.as_object().into_iter().flatten();
    entries.map(|(key, value)| json!({"key": key, "value": nested_value(value, depth)})).collect()
}

fn nested_value(plain: &Value, depth: usize) -> Value {
    match plain {
        Value::Null => json!({}),
        Value::Bool(_) => json!({"boolValue": plain}),
        Value::String(_) => json!({"stringValue": plain}),
        Value::Number(number) if number.is_f64() => json!({"doubleValue": plain}),
        Value::Number(_) => json!({"intValue": plain}),
        _ if depth > MAX_VALUE_DEPTH => json!({"stringValue": plain.to_string()}),
        Value::Array(list) => {
            let values: Value = list.iter().map(|entry| nested_value(entry, depth + 1)).collect();
            json!({"arrayValue": {"values": values}})
        }
        Value::Object(_) => json!({"kvlistValue": {"values": key_values(plain, depth + 1)}}),
    }
}

/// A hex ID of `digits` digits, from one that may have `0x` before it or lack its leading zeros. Null if there is none.
pub(crate) fn hex_id(id: &Value, digits: usize) -> Value {
    let hex = id.as_str().map(|text| text.trim_start_matches("0x"));
    let hex =
        hex.filter(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()) && hex.bytes().any(|byte| byte != b'0'));
    hex.map(|hex| format!("{hex:0>digits$}")).into()
}

pub(crate) const TRACE_ID_DIGITS: usize = 32;
pub(crate) const SPAN_ID_DIGITS: usize = 16;
