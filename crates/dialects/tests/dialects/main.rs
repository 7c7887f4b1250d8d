#![allow(clippy::unwrap_used)]

mod content;
mod facts;
mod form;
mod frameworks;
mod libraries;
mod logs;
mod messages;
mod properties;
mod templates;
mod unread;

use std::sync::LazyLock;

use serde_json::{Value as Json, json};
use spanloom_dialects::{DialectSettings, Reader};
use spanloom_model::facts::{Call, Facts};
use spanloom_model::message::{Exchange, Message, Part};
use spanloom_model::{SpanId, TraceId};
use spanloom_otlp::build::SpanBuilder;
use spanloom_otlp::{Resource, Scope, Span};

static BUILT_IN: LazyLock<Reader> = LazyLock::new(|| Reader::new(&DialectSettings::default(), &[]).unwrap());

fn span_messages<'a>(span: &Span<'a>) -> Exchange<'a> {
    BUILT_IN.span(span, &Resource::default(), &Scope::default()).messages(None).exchange
}

fn span(name: &str, attributes: Json) -> SpanBuilder {
    SpanBuilder::new(TraceId([0xab; 16]), SpanId([2; 8]), name).attributes(&attributes)
}

fn read_with(settings: &DialectSettings, scope: &str, span: &SpanBuilder) -> Option<Facts> {
    let (encoded, scope) = (span.clone().build(), Scope { name: scope, version: "" });
    Reader::new(settings, &[]).unwrap().span(&Span::parse(&encoded).unwrap(), &Resource::default(), &scope).facts()
}

fn read(scope: &str, span: &SpanBuilder) -> Facts {
    read_with(&DialectSettings::default(), scope, span).unwrap()
}

fn chat(attributes: Json) -> SpanBuilder {
    span("chat", json!({"gen_ai.operation.name": "chat"})).attributes(&attributes)
}

fn call(span: &SpanBuilder) -> Call {
    read("app", span).call.unwrap()
}

/// Input, output, cache read, cache write and reasoning, with 0 for what is unknown.
fn tokens(call: &Call) -> [u64; 5] {
    let usage = call.usage;
    [usage.input, usage.output, usage.cache_read, usage.cache_write, usage.reasoning].map(Option::unwrap_or_default)
}

/// One line for each message, such as `Assistant: think(hm) Hello call(c1 look {"q":1})`.
fn lines(messages: &[Message<'_>]) -> Vec<String> {
    let part = |part: &Part<'_>| match part {
        Part::Text { content } => content.to_string(),
        Part::Reasoning { content } => format!("think({content})"),
        Part::ToolCall { id, name, arguments } => format!("call({} {name} {arguments})", id.as_deref().unwrap_or("-")),
        Part::ToolCallResponse { id, response } => format!("result({} {response})", id.as_deref().unwrap_or("-")),
        Part::Blob { modality, sha256, bytes, .. } => format!("blob({modality} {} {bytes})", &sha256[..8]),
        Part::Uri { modality, uri, .. } => format!("uri({modality} {uri})"),
        Part::File { file_id, .. } => format!("file({file_id})"),
    };
    let line = |message: &Message<'_>| {
        format!("{:?}: {}", message.role, message.parts.iter().map(part).collect::<Vec<_>>().join(" "))
    };
    messages.iter().map(line).collect()
}

/// The prompt, `=>`, and the reply.
fn transcript(span: &SpanBuilder) -> Vec<String> {
    let encoded = span.clone().build();
    let exchange = span_messages(&Span::parse(&encoded).unwrap());
    [lines(&exchange.input), vec!["=>".into()], lines(&exchange.output)].concat()
}
