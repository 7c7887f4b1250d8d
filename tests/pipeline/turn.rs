//! Made-up turns of a chat.

use serde_json::{Value, json};
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::{LogBuilder, SpanBuilder, export_request};
use spanloom_testkit::traffic::prose;

pub const ROOT: u64 = 1;
pub const CALL: u64 = 2;

pub fn trace_id(trace: u32) -> TraceId {
    TraceId(u128::from(trace).to_be_bytes())
}

pub fn span_id(number: u64) -> SpanId {
    SpanId::from_number(number).unwrap()
}

/// Traces are a minute apart, in the order of their numbers.
pub fn time(trace: u32, millis: i64) -> Nanos {
    Nanos::from_millis(1_790_000_000_000 + i64::from(trace) * 60_000 + millis)
}

/// A parent of 0 is none.
pub fn span(trace: u32, number: u64, parent: u64, attributes: Value) -> SpanBuilder {
    let span = SpanBuilder::new(trace_id(trace), span_id(number), "work").attributes(&attributes);
    let start = number as i64 % 50 * 1_000;
    SpanId::from_number(parent)
        .into_iter()
        .fold(span, SpanBuilder::parent)
        .times(time(trace, start), time(trace, start + 900))
}

pub fn request(spans: impl IntoIterator<Item = SpanBuilder>) -> Vec<u8> {
    export_request(&json!({"service.name": "shop"}), "app", &Vec::from_iter(spans.into_iter().map(SpanBuilder::build)))
}

/// A log record of Introspection's, from the moment before `trace`.
pub fn event(name: &str, trace: u32, attributes: Value) -> Vec<u8> {
    export_request(
        &json!({}),
        "introspection-sdk",
        &[LogBuilder::new(name, time(trace, -1)).attributes(&attributes).build()],
    )
}

pub fn say(role: &str, text: &str) -> Value {
    json!({"role": role, "parts": [{"type": "text", "content": text}]})
}

/// Question and answer `number`, which are like no others.
pub fn exchange(number: u32) -> [Value; 2] {
    let mut random = fastrand::Rng::with_seed(number.into());
    [say("user", &prose(&mut random, 6..12)), say("assistant", &prose(&mut random, 20..40))]
}

pub fn history(numbers: &[u32]) -> Vec<Value> {
    numbers.iter().flat_map(|number| exchange(*number)).collect()
}

/// A root that names the user, and one call beneath it.
#[derive(Clone)]
pub struct Turn {
    pub trace: u32,
    /// The last is the reply.
    pub messages: Vec<Value>,
    pub on_root: Value,
    pub on_call: Value,
}

impl Turn {
    pub fn new(trace: u32, messages: impl Into<Vec<Value>>) -> Self {
        Self { trace, messages: messages.into(), on_root: json!({"user.id": "ann"}), on_call: json!({}) }
    }

    /// Its own exchange, after those of the earlier traces.
    pub fn quoting(trace: u32, earlier: &[u32]) -> Self {
        Self::new(trace, history(&[earlier, &[trace]].concat()))
    }

    pub fn on_root(self, on_root: Value) -> Self {
        Self { on_root, ..self }
    }

    pub fn on_call(self, on_call: Value) -> Self {
        Self { on_call, ..self }
    }

    pub fn root(&self) -> SpanBuilder {
        span(self.trace, ROOT, 0, self.on_root.clone())
    }

    pub fn call(&self, number: u64, parent: u64) -> SpanBuilder {
        let (reply, prompt) = self.messages.split_last().unwrap();
        let mut attributes = json!({
            "gen_ai.operation.name": "chat", "gen_ai.provider.name": "openai", "gen_ai.request.model": "gpt-4o",
            "gen_ai.response.id": format!("r{}-{number}", self.trace),
            "gen_ai.usage.input_tokens": 10, "gen_ai.usage.output_tokens": 2,
            "gen_ai.input.messages": json!(prompt).to_string(), "gen_ai.output.messages": json!([reply]).to_string(),
        });
        attributes.as_object_mut().unwrap().extend(self.on_call.as_object().unwrap().clone());
        span(self.trace, number, parent, attributes)
    }

    pub fn request(&self) -> Vec<u8> {
        request([self.call(CALL, ROOT), self.root()])
    }
}
