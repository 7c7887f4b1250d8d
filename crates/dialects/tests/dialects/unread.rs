//! Calls to a model that no dialect understands, and what only resembles them.

use serde_json::{Value as Json, json};
use spanloom_model::Nanos;
use spanloom_otlp::build::{LogBuilder, SpanBuilder};
use spanloom_otlp::{LogRecord, Resource, Scope, Span};

use crate::{BUILT_IN, chat, span};

fn of_span(span: SpanBuilder) -> Vec<String> {
    let encoded = span.build();
    let (span, resource) = (Span::parse(&encoded).unwrap(), Resource::default());
    let reading = BUILT_IN.span(&span, &resource, &Scope::default());
    reading.unread_keys(reading.facts().as_ref()).into_iter().map(String::from).collect()
}

fn of_log(attributes: Json) -> Vec<String> {
    let encoded = LogBuilder::new("work.done", Nanos(1)).attributes(&attributes).build();
    let keys = BUILT_IN.unread_log_keys(&LogRecord::parse(&encoded).unwrap(), &Resource::default(), &Scope::default());
    keys.into_iter().map(String::from).collect()
}

#[test]
fn the_keys_of_an_unknown_call_are_named() {
    let keys = json!({"acme.model": "GPT-4o", "acme.prompt": "Why?", "acme.tokensIn": "9", "acme.region": "north"});
    assert_eq!(of_span(span("ask", keys.clone())), ["acme.tokensIn", "acme.model", "acme.prompt"]);
    assert_eq!(of_log(keys).len(), 3);
    assert_eq!(of_span(span("ask", json!({})).event("usage", Nanos(1), &json!({"total_tokens": 9}))), ["total_tokens"]);
    assert_eq!(
        of_span(span("ask", json!({"ai.engine": "gpt-4o", "ai.usage.input": 9}))),
        ["ai.usage.input", "ai.engine"]
    );
    assert_eq!(of_span(span("ask", json!({"acme.response": r#"{"usage": {"prompt_tokens": 9}}"#}))), ["acme.response"]);
    assert_eq!(of_span(span("ask", json!({"acme.model": "house-1", "acme.prompt": "Why?"}))).len(), 2);
    let unlisted = json!({"gen_ai.operation.name": "ask", "gen_ai.request.model": "m", "gen_ai.input.messages": "[]"});
    assert_eq!(of_span(span("ask", unlisted)), ["gen_ai.operation.name"]);
}

#[test]
fn a_call_is_named_for_the_usage_or_model_that_it_lacks() {
    let keys = json!({"gen_ai.usage.prompt_token_count": 9, "llm.model": "house-7b"});
    assert_eq!(of_span(chat(keys.clone())), ["gen_ai.usage.prompt_token_count", "llm.model"]);
    let known = json!({"gen_ai.usage.input_tokens": 9, "gen_ai.request.model": "house-7b"});
    assert!(of_span(chat(keys).attributes(&known)).is_empty());
}

#[test]
fn ordinary_telemetry_is_left_alone() {
    let ordinary = [
        json!({"http.request.method": "POST", "url.full": "https://api.example/v1/chat/completions", "http.route": "/models"}),
        json!({"http.response.header.x-ratelimit-remaining-tokens": 9, "http.request.header.x-model": "gpt-4o"}),
        json!({"db.system": "postgresql", "db.query.text": "SELECT input_tokens FROM calls", "db.query.parameter.model": "gpt-4o"}),
        json!({"device.model.name": "Pixel 9", "rails.model": "Order", "car.model": "Model 3", "ml.model.id": "churn-v2"}),
        json!({"disk.model": "GPT", "product.model": "Gemini 2 speaker", "cpu.usage.total": 9, "search.engine": "web"}),
        json!({"oauth.prompt": "consent", "auth.token.expires_in": 3_600, "csrf_token": "12345", "access_token_in": 1}),
        json!({"ratelimit.tokens.total": 9, "lexer.tokens": 120, "sqs.messages": ["a"], "job.completion": "80%"}),
    ];
    for attributes in ordinary {
        assert_eq!([of_span(span("work", attributes.clone())), of_log(attributes)].concat(), [""; 0]);
    }
    assert!(of_log(json!({"model": "gpt-4o"})).is_empty());
}
