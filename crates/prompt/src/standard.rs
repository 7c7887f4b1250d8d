//! Messages in the OpenTelemetry conventions' own attributes and form, as the resolver adds them to a span.
//!
//! This is strict. Where one message has another form nothing is read, since a prompt with a gap would mislead.

use serde::de::DeserializeOwned;
use spanloom_model::message::{Message, Role};
use spanloom_otlp::Span;

use crate::{EncodedMessage, Prompt};

pub(crate) fn read(span: &[u8]) -> Option<Prompt> {
    let span = Span::parse(span).ok()?;
    let mut input: Vec<Message<'_>> = attribute(&span, "gen_ai.input.messages")?;
    if input.first()?.role != Role::System
        && let Some(parts) = attribute(&span, "gen_ai.system_instructions")
    {
        input.insert(0, Message { role: Role::System, parts });
    }
    let output: Vec<Message<'_>> = attribute(&span, "gen_ai.output.messages").unwrap_or_default();
    Some(Prompt { input: encode(&input)?, output: encode(&output)?, truncated: false })
}

/// The value may be JSON text or structured.
fn attribute<T: DeserializeOwned>(span: &Span<'_>, key: &str) -> Option<T> {
    serde_json::from_str(&span.attributes.get(key)?.to_text()).ok()
}

fn encode(messages: &[Message<'_>]) -> Option<Vec<EncodedMessage>> {
    let encode_one = |message: &Message<'_>| {
        let parts = serde_json::value::to_raw_value(&message.parts).ok()?;
        Some(EncodedMessage { role: message.role, parts })
    };
    messages.iter().map(encode_one).collect()
}
