//! Any text in each kind of attribute that holds messages or buried IDs.

#![no_main]

use std::sync::LazyLock;

use serde_json::json;
use spanloom_dialects::{DialectSettings, Reader, parse_content, parse_messages};
use spanloom_model::message::Role;
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::SpanBuilder;
use spanloom_otlp::{Resource, Scope, Span, Value};

static READER: LazyLock<Reader> = LazyLock::new(|| Reader::new(&DialectSettings::default(), &[]).unwrap());

libfuzzer_sys::fuzz_target!(|text: &str| {
    parse_content(Value::Text(text));
    let parsed = parse_messages(Value::Text(text), Role::User);
    assert!(parsed.messages.iter().all(|message| !message.parts.is_empty()));

    let span = SpanBuilder::new(TraceId([1; 16]), SpanId([1; 8]), "chat").attributes(&json!({
        "langfuse.observation.type": "generation",
        "langfuse.observation.usage_details": text,
        "metadata": text,
    }));
    let in_attributes = span.clone().attributes(&json!({"input.value": text, "output.value": text}));
    let in_event = span.event("gen_ai.choice", Nanos(1), &json!({"gen_ai.event.content": text}));
    for encoded in [in_attributes.build(), in_event.build()] {
        let span = Span::parse(&encoded).unwrap();
        let resource = Resource::default();
        let reading = READER.span(&span, &resource, &Scope::default());
        assert!(reading.facts().is_some());
        assert!(reading.messages(None).exchange.input.iter().all(|message| !message.parts.is_empty()));
    }
});
