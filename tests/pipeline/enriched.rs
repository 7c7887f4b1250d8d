//! What is added to spans and log records, and what is counted of those that are not understood.

use serde_json::{Value, json};
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::{LogBuilder, SpanBuilder, export_request};
use spanloom_otlp::{LogRecord, Span, request};
use spanloom_runner::{Tally, Topic};

use crate::rig::{Rig, assert_has};

fn span(attributes: Value) -> Vec<u8> {
    SpanBuilder::new(TraceId([7; 16]), SpanId([1; 8]), "ask").attributes(&attributes).build()
}

/// The attributes of the one span or log record that comes out.
fn enriched(topic: Topic, item: Vec<u8>) -> Value {
    let mut rig = Rig::new();
    rig.pass(&export_request(&json!({}), "app", &[item]));
    let payload = &rig.written(topic)[0].payload;
    let item = request::items(payload).next().unwrap();
    let attributes = if topic == Topic::Spans {
        Span::parse(item).unwrap().attributes
    } else {
        LogRecord::parse(item).unwrap().attributes
    };
    attributes.iter().map(|attribute| (attribute.key, attribute.value.to_json())).collect()
}

#[test]
fn a_call_gets_the_parts_of_its_usage() {
    let call = span(json!({
        "openinference.span.kind": "LLM", "llm.token_count.prompt": 10_000, "llm.token_count.completion": 9,
        "llm.token_count.prompt_details.cache_read": 9_000, "llm.token_count.completion_details.reasoning": 4,
    }));
    assert_has(
        &enriched(Topic::Spans, call),
        json!({
            "gen_ai.usage.input_tokens": 10_000, "gen_ai.usage.cache_read.input_tokens": 9_000,
            "gen_ai.usage.cache_creation.input_tokens": null, "gen_ai.usage.reasoning.output_tokens": 4,
        }),
    );
}

#[test]
fn a_log_record_gets_structured_messages_whose_blobs_have_content() {
    let image = json!({"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}});
    let details = json!({"gen_ai.request.model": "gpt-4o", "gen_ai.prompt": json!([{"role": "user", "content": [image]}]).to_string()});
    let log = LogBuilder::new("gen_ai.client.inference.operation.details", Nanos(1)).attributes(&details).build();
    let part = &enriched(Topic::Logs, log)["gen_ai.input.messages"][0]["parts"][0];
    assert_has(part, json!({"type": "blob", "modality": "image", "content": ""}));
}

#[test]
fn what_is_not_understood_is_counted_for_a_bounded_number_of_scopes() {
    let mut rig = Rig::new();
    for number in [0, 0].into_iter().chain(1..150) {
        rig.send(&export_request(&json!({}), &format!("acme-{number}"), &[span(json!({"acme.input_tokens": 9}))]));
    }
    let total = |scope| {
        rig.pipeline.total("labeler", Tally { metric: "spanloom_not_understood_total", label: ("scope", scope) })
    };
    assert_eq!([total("acme-0"), total("acme-149")], [2, 0]);
    assert!(total("__overflow__") >= 50);
}

#[test]
fn a_capability_and_step_on_the_resource_are_inherited() {
    let mut rig = Rig::new();
    let call = SpanBuilder::new(TraceId([7; 16]), SpanId([2; 8]), "chat").parent(SpanId([1; 8]));
    let spans = [span(json!({})), call.attributes(&json!({"gen_ai.operation.name": "chat"})).build()];
    rig.pass(&export_request(
        &json!({"gen_ai.capability.name": "support", "gen_ai.step.name": "answer"}),
        "app",
        &spans,
    ));
    assert_has(&rig.records("response")[0], json!({"capability": "support", "step": "answer"}));
}

#[test]
fn a_user_from_baggage_counts_unless_the_trace_names_another() {
    let user_of = |root: Value, call: Value, query: Value| {
        let child = |number| SpanBuilder::new(TraceId([7; 16]), SpanId([number; 8]), "work").parent(SpanId([1; 8]));
        let call = child(2).attributes(&json!({"gen_ai.operation.name": "chat"})).attributes(&call);
        let mut rig = Rig::new();
        rig.pass(&export_request(&json!({}), "app", &[span(root), call.build(), child(3).attributes(&query).build()]));
        rig.records("response")[0]["user_id"].clone()
    };
    for key in ["baggage.user.id", "user_id", "userId", "app.user.id", "usr.id"] {
        assert_eq!(user_of(json!({}), json!({key: "ada"}), json!({})), "ada");
    }
    assert_eq!(user_of(json!({"user.id": "ada"}), json!({"user_id": 42}), json!({})), "ada");
    assert_eq!(user_of(json!({}), json!({"user_id": 42}), json!({"user.id": "ada"})), "ada");
    assert_eq!(user_of(json!({}), json!({}), json!({"user_id": 42})), Value::Null);
}
