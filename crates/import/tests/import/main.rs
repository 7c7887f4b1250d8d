//! Small made-up files in the shape of each format, held against the OTLP that they become.

#![allow(clippy::unwrap_used)]

mod cloudwatch;
mod jaeger;
mod langfuse;
mod python_console;
mod tempo;
mod unknown;

use proptest::prelude::*;
use serde_json::{Value, json};
use spanloom_import::read_file;
use spanloom_otlp::{Document, decode, to_json};

const LIMIT: usize = 1 << 20;
const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const SPAN: &str = "00f067aa0ba902b7";
const PARENT: &str = "b7ad6b7169203331";

#[derive(Debug, Default, PartialEq)]
struct Read {
    /// Spans and log records in OTLP/JSON, each with its `resource` and `scope`.
    items: Vec<Value>,
    feedback: usize,
    /// Each starts with its line, or 0.
    errors: Vec<String>,
}

impl Read {
    fn names(&self) -> Vec<&str> {
        self.items.iter().map(|item| item["name"].as_str().unwrap_or("log")).collect()
    }

    fn add(&mut self, payload: &[u8]) -> Result<(), spanloom_otlp::Error> {
        let Document::Otlp(request) = decode(payload, LIMIT)? else {
            self.feedback += 1;
            return Ok(());
        };
        let tree = to_json(request.signal, &request.protobuf);
        for resource in members(&tree, ["resourceSpans", "resourceLogs"]) {
            for scope in members(&resource, ["scopeSpans", "scopeLogs"]) {
                for mut item in members(&scope, ["spans", "logRecords"]) {
                    item["resource"] = resource["resource"].clone();
                    item["scope"] = scope["scope"].clone();
                    self.items.push(item);
                }
            }
        }
        request.refused.first.map_or(Ok(()), Err)
    }
}

fn members(holder: &Value, keys: [&str; 2]) -> Vec<Value> {
    keys.iter().filter_map(|key| holder[key].as_array()).flatten().cloned().collect()
}

fn read_bytes(file: &[u8]) -> Read {
    let mut read = Read::default();
    read_file(file, LIMIT, |piece| {
        if let Err(error) = piece.payload.and_then(|payload| Ok(read.add(&payload)?)) {
            read.errors.push(format!("{}: {error}", piece.line.unwrap_or(0)));
        }
    })
    .unwrap();
    read
}

fn read(file: impl ToString) -> Read {
    read_bytes(file.to_string().as_bytes())
}

/// The items of a file that has no fault.
fn items(file: impl ToString) -> Vec<Value> {
    let read = read(file);
    assert_eq!(read.errors, [""; 0]);
    read.items
}

fn item(file: impl ToString) -> Value {
    let [item] = items(file).try_into().unwrap();
    item
}

/// The attributes as one object, from each key to its `AnyValue`.
fn attributes(holder: &Value) -> Value {
    let list = holder["attributes"].as_array().into_iter().flatten();
    list.map(|attribute| (attribute["key"].as_str().unwrap(), attribute["value"].clone())).collect()
}

fn text(text: &str) -> Value {
    json!({"stringValue": text})
}

fn with(mut object: Value, changes: Value) -> Value {
    object.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    object
}

#[track_caller]
fn assert_has(item: &Value, wanted: Value) {
    for (key, value) in wanted.as_object().unwrap() {
        assert_eq!(&item[key], value, "{key} of {item}");
    }
}

fn samples() -> [Value; 6] {
    [
        jaeger::trace([jaeger::span("a")]),
        json!({"batches": [tempo::batch("a")]}),
        json!({"trace": langfuse::trace(), "observations": [langfuse::generation()]}),
        json!({"events": [{"timestamp": 1, "message": cloudwatch::span("a")}]}),
        python_console::span("a"),
        python_console::log(),
    ]
}

#[test]
fn every_format_is_read_in_every_encoding() {
    for sample in samples() {
        let wanted = item(&sample);
        let windows = format!("\u{feff}{sample:#}\n").replace('\n', "\r\n");
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for file in [windows.into_bytes(), utf16, format!("[{sample}]").into_bytes()] {
            assert_eq!(read_bytes(&file), Read { items: vec![wanted.clone()], ..Read::default() });
        }
    }
}

#[test]
fn formats_and_feedback_may_share_a_file() {
    let feedback = json!({"name": "thumb", "value": 1, "trace_id": TRACE});
    let read = read(samples().iter().chain([&feedback]).map(|sample| format!("{sample}\n")).collect::<String>());
    assert_eq!((read.items.len(), read.feedback, read.errors.len()), (6, 1, 0));
}

#[test]
fn wrappers_without_end_are_not_followed() {
    for (opening, closing) in [(r#"{"data":"#, "}"), (r#"{"events":["#, "]}"), (r#"{"@message":"#, "}")] {
        assert_eq!(read(opening.repeat(20_000) + "1" + &closing.repeat(20_000)).errors.len(), 1);
    }
}

fn pointers(value: &Value, pointer: String, found: &mut Vec<String>) {
    match value {
        Value::Object(object) => {
            object.iter().for_each(|(key, inner)| pointers(inner, format!("{pointer}/{key}"), found))
        }
        Value::Array(list) => {
            list.iter().enumerate().for_each(|(index, inner)| pointers(inner, format!("{pointer}/{index}"), found));
        }
        _ => {}
    }
    found.push(pointer);
}

#[test]
fn any_field_of_any_type_gives_an_item_or_an_error() {
    let strangers =
        [json!(null), json!(-1), json!(1e300), json!(u64::MAX), json!("é}{"), json!([[]]), json!({"a": {}})];
    for sample in samples() {
        let mut found = Vec::new();
        pointers(&sample, String::new(), &mut found);
        for pointer in found {
            for stranger in &strangers {
                let mut changed = sample.clone();
                *changed.pointer_mut(&pointer).unwrap() = stranger.clone();
                let read = read(&changed);
                // An empty list of spans is a valid OTLP request.
                assert!(read != Read::default() || pointer.starts_with("/batches"), "{changed}");
            }
        }
    }
}

proptest! {
    #[test]
    fn no_text_panics(file in r#"(\{|\}|"|""|\\"|\n|    |é|:|,|\[|"name": |"@message"|x ){0,40}"#) {
        read(file);
    }
}
