//! Messages in span events and log records.

use spanloom_model::message::Role;
use spanloom_otlp::{Attributes, Value};

use super::message::{finish, read_message, read_object, tool_result};
use super::{MessageOrigin, Messages, Parsed, Side, add_instructions, document, fields, part, read_side};
use crate::field::Field;
use crate::format::{Holds, Source};
use crate::found::Found;
use crate::item::Item;
use crate::node::{Ending, Node};
use crate::vocabulary::EventId;

/// The messages in a span's events, and in a list of events that it has as JSON.
pub(super) fn of_span<'a>(span: &Found<'_, 'a>) -> Messages<'a> {
    let mut messages = Messages::default();
    read_event_list(span, &mut messages);
    for event in span.item.events.iter().filter(|_| span.has_known_event) {
        let item = span.of_span_event(event);
        let Some(id) = span.find_span_event(event.name, item) else { continue };
        let found = match span.vocabulary.event(id).holds {
            Holds::ToolCall | Holds::Nothing => continue,
            Holds::Call | Holds::Messages | Holds::Input | Holds::Output => {
                Found::scanned(span.vocabulary, item, Some(id))
            }
            _ => Found::blank(span.vocabulary, item),
        };
        read(&found, id, event.name, &mut messages);
    }
    messages
}

/// `found` is that of the event itself.
pub(super) fn read<'a>(found: &Found<'_, 'a>, id: EventId, name: &'a str, messages: &mut Messages<'a>) {
    let event = found.vocabulary.event(id);
    let dialect = &*found.vocabulary.compiled(id.dialect).file;
    let origin = Some(MessageOrigin::Event(dialect, name));
    let side = Side::of(event.holds);
    let role = event.holds.role();
    let first = |sources: &'a [Source]| sources.iter().find_map(|source| source.read(found));

    let named = first(&event.from);
    let named_string = named.filter(|node| matches!(node, Node::Json(json) if json.starts_with('"')));
    if let Some(text) = first(&event.text).or(named_string) {
        let parts = match role {
            Role::Tool => tool_result(found.item.attributes.get("id").map(Node::Value), text),
            _ => part::text(text.to_text()).into_iter().collect(),
        };
        return messages.add(side, Parsed::of_one(finish(role, parts)), origin);
    }
    let named = named.map(Node::to_value);
    match event.holds {
        Holds::Call | Holds::Messages => read_like_span(found, messages, origin),
        Holds::ToolCall => messages.add(Side::Input, tool_round(found), origin),
        Holds::Input | Holds::Output => {
            let count = |messages: &Messages<'_>| messages.exchange.input.len() + messages.exchange.output.len();
            let before = count(messages);
            if named.is_none() {
                read_like_span(found, messages, origin);
            }
            if count(messages) == before
                && let Some(value) = named.or_else(|| whole_side(found.item, name))
            {
                let parsed = fields::read_with(&dialect.messages, value, side)
                    .unwrap_or_else(|| document::read_anything(value, role));
                messages.add(side, parsed, origin);
            }
        }
        _ => {
            let body = named.unwrap_or(found.item.body);
            let parsed = fields::read_with(&dialect.messages, body, side)
                .unwrap_or_else(|| read_one(found.item.attributes, body, role));
            messages.add(side, parsed, origin);
        }
    }
}

fn read_like_span<'a>(found: &Found<'_, 'a>, messages: &mut Messages<'a>, origin: Option<MessageOrigin<'a>>) {
    for side in [Side::Input, Side::Output] {
        messages.add(side, read_side(found, side, false).0, origin);
    }
    add_instructions(found.document(Field::System), &mut messages.exchange.input);
}

/// The request and the result, which are what the next call is sent.
fn tool_round<'a>(found: &Found<'_, 'a>) -> Parsed<'a> {
    let id = found.node(Field::ToolCallId);
    let request = part::tool_call(id, found.node(Field::ToolName), found.node(Field::Input));
    let result = found.node(Field::Output).map(|result| part::tool_response(id, Some(result)));
    let messages = [request].into_iter().chain(result).map(|part| finish(Role::Tool, vec![part]));
    Parsed { messages: messages.collect(), ..Parsed::default() }
}

/// Where an event for a whole prompt or reply usually has it.
fn whole_side<'a>(event: Item<'_, 'a>, name: &str) -> Option<Value<'a>> {
    let in_attribute = [name, "content", "input", "output"].iter().find_map(|key| event.attributes.get(key));
    in_attribute.or(Some(event.body).filter(|body| *body != Value::Empty))
}

/// The message is an object in the body. Or else each of its fields is an attribute, since a span event has no body.
fn read_one<'a>(attributes: &Attributes<'a>, body: Value<'a>, role: Role) -> Parsed<'a> {
    let message = match Node::document(body).object() {
        Some(object) if object.ending == Ending::Cut => return Parsed { truncated: true, ..Parsed::default() },
        Some(object) => read_object(&object, role, 0),
        None => {
            let content = attributes.get("content").or(attributes.get("message")).unwrap_or(body);
            match Node::document(content) {
                Node::Value(Value::Empty) => None,
                result if role == Role::Tool => {
                    Some(finish(role, tool_result(attributes.get("id").map(Node::Value), result)))
                }
                _ => Some(finish(role, part::encoded_content(content))),
            }
        }
    };
    message.map(Parsed::of_one).unwrap_or_default()
}

fn read_event_list<'a>(span: &Found<'_, 'a>, messages: &mut Messages<'a>) {
    let Some(events) = span.document(Field::EventList).and_then(Node::list) else { return };
    messages.exchange.truncated |= events.ending == Ending::Cut;
    let no_attributes = Attributes::default();
    let item = Item { attributes: &no_attributes, events: &[], ..span.item };
    for event in events.items {
        let holds = match event.object().and_then(|event| event.text(&["event.name"])) {
            Some(name) => span.find_span_event(&name, item).map(|id| span.vocabulary.event(id).holds),
            None => Some(Holds::UserMessage),
        };
        let Some(holds) = holds else { continue };
        let side = Side::of(holds);
        let parsed = read_message(event, holds.role()).map(Parsed::of_one).unwrap_or_default();
        messages.add(side, parsed, Some(MessageOrigin::Field(Field::EventList)));
    }
}
