//! Messages in span events and log records.

use spanloom_model::message::{Exchange, Message, Role};
use spanloom_otlp::{Attributes, Value};

use super::message::{finish, read_object, tool_result};
use super::{MAX_MESSAGES, add_instructions, document, part, read_attributes};
use crate::dialect::Field;
use crate::node::{Ending, Node};
use crate::vocabulary::BUILT_IN;

pub(crate) const DETAILS_EVENT: &str = "gen_ai.client.inference.operation.details";

enum Holds {
    /// The attributes of a span.
    Attributes,
    /// A whole prompt or a whole reply.
    Side(Role),
    Message(Role),
    Choice,
}

fn holds(event_name: &str) -> Option<Holds> {
    Some(match event_name.strip_prefix("gen_ai.")? {
        "client.inference.operation.details" => Holds::Attributes,
        "content.prompt" | "prompt" | "input.messages" | "workflow.input" => Holds::Side(Role::User),
        "content.completion" | "completion" | "output.messages" | "workflow.output" => Holds::Side(Role::Assistant),
        "system.message" | "developer.message" => Holds::Message(Role::System),
        "user.message" => Holds::Message(Role::User),
        "assistant.message" => Holds::Message(Role::Assistant),
        "tool.message" => Holds::Message(Role::Tool),
        "choice" => Holds::Choice,
        _ => return None,
    })
}

pub(crate) fn is_message_event(name: &str) -> bool {
    holds(name).is_some()
}

pub(crate) fn read_event<'a>(name: &str, attributes: &Attributes<'a>, body: Value<'a>, exchange: &mut Exchange<'a>) {
    match holds(name) {
        Some(Holds::Attributes) => read_like_span(attributes, exchange),
        Some(Holds::Side(role)) => {
            let before = exchange.input.len() + exchange.output.len();
            read_like_span(attributes, exchange);
            if exchange.input.len() + exchange.output.len() == before {
                let value = [name, "content", "input", "output"].iter().find_map(|key| attributes.get(key));
                if let Some(value) = value.or(Some(body).filter(|body| *body != Value::Empty)) {
                    document::read_anything(value, role, MAX_MESSAGES).add_to(exchange, role);
                }
            }
        }
        Some(Holds::Message(role)) => {
            let message = read_one(attributes, body, role, &mut exchange.truncated);
            exchange.input.extend(message);
        }
        Some(Holds::Choice) => {
            let message = read_one(attributes, body, Role::Assistant, &mut exchange.truncated);
            exchange.output.extend(message);
        }
        None => {}
    }
}

fn read_like_span<'a>(attributes: &Attributes<'a>, exchange: &mut Exchange<'a>) {
    let found = BUILT_IN.scan(attributes, "", "");
    read_attributes(&found, false, MAX_MESSAGES, exchange);
    add_instructions(found.document(Field::SystemInstructions), &mut exchange.input);
}

fn read_one<'a>(attributes: &Attributes<'a>, body: Value<'a>, role: Role, truncated: &mut bool) -> Option<Message<'a>> {
    // A span event has no body, so Azure's libraries put it in one attribute and Strands puts each field in its own.
    let body = attributes.get("gen_ai.event.content").unwrap_or(body);
    let message = match Node::document(body).object() {
        Some(object) if object.ending == Ending::Cut => {
            *truncated = true;
            return None;
        }
        Some(object) => read_object(&object, role, 0)?,
        None => {
            let content = attributes.get("content").or(attributes.get("message")).unwrap_or(body);
            match Node::document(content) {
                Node::Value(Value::Empty) => return None,
                result if role == Role::Tool => {
                    finish(role, tool_result(attributes.get("id").map(Node::Value), result))
                }
                _ => finish(role, part::encoded_content(content)),
            }
        }
    };
    (!message.parts.is_empty()).then_some(message)
}
