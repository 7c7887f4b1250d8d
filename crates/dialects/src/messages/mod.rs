//! Messages, from wherever a library puts them and in whatever shape.

mod document;
mod events;
mod flat;
mod media;
mod message;
mod part;

use spanloom_model::message::{Exchange, Message, Part, Role};
use spanloom_otlp::{Span, Value};

pub use document::Parsed;
pub(crate) use document::read_document;
pub(crate) use events::{DETAILS_EVENT, is_message_event, read_event};
pub use message::parse_role;
pub(crate) use message::read_message;

use crate::dialect::Field;
use crate::node::Node;
use crate::vocabulary::{BUILT_IN, Found};

/// Of a longer prompt, only the end is read.
const MAX_MESSAGES: usize = 10_000;

/// The prompt and reply on a span of any library. With `tail`, only that many messages from the end of the prompt.
pub fn span_messages<'a>(span: &Span<'a>, tail: Option<usize>) -> Exchange<'a> {
    let limit = limit(tail);
    let found = BUILT_IN.scan(&span.attributes, span.name, "");
    let mut exchange = Exchange::default();
    read_attributes(&found, span.dropped_attributes > 0, limit, &mut exchange);
    if exchange.input.is_empty() || exchange.output.is_empty() {
        let mut rest = Exchange::default();
        found.dialects().for_each(|dialect| (dialect.messages)(&found, &mut rest));
        for event in span.events.iter().filter(|event| is_message_event(event.name)) {
            read_event(event.name, &event.attributes, Value::Empty, &mut rest);
        }
        exchange.truncated |= rest.truncated;
        exchange.malformed |= rest.malformed;
        if exchange.input.is_empty() {
            exchange.input = rest.input;
        }
        if exchange.output.is_empty() {
            exchange.output = rest.output;
        }
    }
    if exchange.input.len() < limit {
        add_instructions(found.document(Field::SystemInstructions), &mut exchange.input);
    }
    keep_last(&mut exchange.input, limit);
    exchange
}

/// Reads a list of messages, as JSON text or a structured value, or a provider's whole request or response.
///
/// `role` is for messages that name none; [`Role::Assistant`] also says that the value is a model's output.
pub fn parse_messages(value: Value<'_>, role: Role, tail: Option<usize>) -> Parsed<'_> {
    read_document(value, role, limit(tail))
}

/// Reads one message. `None` if it has no content.
pub fn parse_message(value: Value<'_>, role: Role) -> Option<Message<'_>> {
    read_message(Node::document(value), role).filter(|message| !message.parts.is_empty())
}

/// Reads the content of one message: plain text, or a list of parts. Inline media is hashed.
pub fn parse_content(value: Value<'_>) -> Vec<Part<'_>> {
    part::encoded_content(value)
}

/// A tool call, with arguments that were sent as JSON text parsed.
pub fn tool_call<'a>(id: Option<Value<'a>>, name: Value<'a>, arguments: Option<Value<'a>>) -> Part<'a> {
    part::tool_call(id.map(Node::Value), Some(Node::Value(name)), arguments.map(Node::Value))
}

pub(crate) fn in_attributes(found: &Found<'_, '_>) -> bool {
    let fields = [Field::InputMessages, Field::OutputMessages, Field::RawInput, Field::RawOutput, Field::OutputText];
    fields.iter().any(|field| found.has(*field)) || flat::is_present(found)
}

fn limit(tail: Option<usize>) -> usize {
    tail.unwrap_or(MAX_MESSAGES).min(MAX_MESSAGES)
}

fn keep_last<T>(items: &mut Vec<T>, limit: usize) {
    items.drain(..items.len().saturating_sub(limit));
}

fn read_attributes<'a>(found: &Found<'_, 'a>, some_dropped: bool, limit: usize, exchange: &mut Exchange<'a>) {
    let sides = [
        (Field::InputMessages, Field::RawInput, Role::User, limit),
        (Field::OutputMessages, Field::RawOutput, Role::Assistant, MAX_MESSAGES),
    ];
    for (list, raw, role, limit) in sides {
        let mut parsed = found.value(list).map(|value| read_document(value, role, limit)).unwrap_or_default();
        if parsed.messages.is_empty() && !(some_dropped && found.has(raw)) {
            parsed.messages = flat::read(found, role, some_dropped, limit);
            parsed.truncated |= some_dropped && !parsed.messages.is_empty();
        }
        if parsed.messages.is_empty() && role == Role::Assistant {
            parsed.messages.extend(reply_in_pieces(found));
        }
        if let (true, Some(value)) = (parsed.messages.is_empty(), found.value(raw)) {
            parsed = Parsed { malformed: parsed.malformed, ..document::read_anything(value, role, limit) };
        }
        parsed.add_to(exchange, role);
    }
}

fn reply_in_pieces<'a>(found: &Found<'_, 'a>) -> Option<Message<'a>> {
    let mut parts = Vec::new();
    parts.extend(found.value(Field::OutputReasoning).and_then(|text| part::reasoning(text.to_text())));
    parts.extend(found.value(Field::OutputText).and_then(|text| part::text(text.to_text())));
    parts.extend(found.document(Field::OutputToolCalls).into_iter().flat_map(part::tool_calls));
    (!parts.is_empty()).then_some(Message { role: Role::Assistant, parts })
}

/// Some libraries send the system prompt both apart and as the first message.
fn add_instructions<'a>(instructions: Option<Node<'a>>, input: &mut Vec<Message<'a>>) {
    let Some(instructions) = instructions else { return };
    if input.first().is_none_or(|first| first.role != Role::System) {
        let parts = read_message(instructions, Role::System).map(|message| message.parts).unwrap_or_default();
        if !parts.is_empty() {
            input.insert(0, Message { role: Role::System, parts });
        }
    }
}
