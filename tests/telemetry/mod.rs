//! Small made-up telemetry, and the binary run on it.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::{SpanBuilder, export_request};

pub const START: u64 = 1_790_000_000_000_000_000;

/// Span `number` of trace `trace`. It starts that many seconds in, and lasts half a second.
pub fn span(trace: u8, number: u8, name: &str, attributes: Value) -> SpanBuilder {
    let start = START + u64::from(number) * 1_000_000_000;
    let span = SpanBuilder::new(TraceId([trace; 16]), SpanId([number; 8]), name);
    span.times(Nanos(start), Nanos(start + 500_000_000)).attributes(&attributes)
}

/// A call that lacks nothing, but for `changes`, where null removes an attribute.
pub fn chat(trace: u8, number: u8, changes: Value) -> SpanBuilder {
    let mut attributes = json!({
        "gen_ai.operation.name": "chat", "gen_ai.provider.name": "openai",
        "gen_ai.request.model": "gpt-4o", "gen_ai.response.model": "gpt-4o",
        "gen_ai.response.id": format!("r{trace}-{number}"), "gen_ai.response.finish_reasons": ["stop"],
        "gen_ai.usage.input_tokens": 10, "gen_ai.usage.output_tokens": 2,
        "gen_ai.conversation.id": "c", "user.id": "Zoë",
    });
    attributes.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    span(trace, number, "chat gpt-4o", attributes)
}

pub fn request(spans: impl IntoIterator<Item = SpanBuilder>) -> Vec<u8> {
    export_request(&json!({"service.name": "shop"}), "app", &Vec::from_iter(spans.into_iter().map(SpanBuilder::build)))
}

pub struct Run {
    pub code: Option<i32>,
    pub out: String,
    pub errors: String,
}

impl Run {
    /// Runs `spanloom ARGUMENTS input.dat`.
    pub fn on(file: &[u8], arguments: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("input.dat"), file).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_spanloom"));
        let output = command.env_clear().current_dir(&folder).args(arguments).arg("input.dat").output().unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        Self { code: output.status.code(), out, errors }
    }

    pub fn json_lines(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
