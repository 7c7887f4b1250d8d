//! Monocle writes each message as the JSON of `{ROLE: CONTENT}`.

use spanloom_model::message::{Message, Part, Role};
use spanloom_otlp::Value;

use crate::messages::message::{finish, into_owned, parse_role, push_joined};
use crate::messages::part;
use crate::node::Node;

/// `None` if none of it has that shape.
pub(super) fn read(document: Node<'_>) -> Option<Vec<Message<'static>>> {
    let mut messages = Vec::new();
    for item in if document.is_list() { document.items() } else { vec![document] } {
        if let Some(message) = read_message(Node::document(Value::Text(&item.to_text()))) {
            push_joined(&mut messages, message);
        }
    }
    (!messages.is_empty()).then_some(messages)
}

fn read_message(node: Node<'_>) -> Option<Message<'static>> {
    let object = node.object()?;
    let id = object.get("call_id");
    let message = if let Some(calls) = object.get("tools") {
        Message { role: Role::Assistant, parts: part::tool_calls(calls).collect() }
    } else if let Some(name) = object.get("tool_function") {
        Message { role: Role::Assistant, parts: vec![part::tool_call(id, Some(name), object.get("tool_arguments"))] }
    } else if let Some(result) = object.get("output").filter(|_| id.is_some()) {
        Message { role: Role::Tool, parts: vec![part::tool_response(id, Some(result))] }
    } else {
        let (role, content) = object.entries.iter().find_map(|(key, content)| Some((parse_role(key)?, *content)))?;
        return Some(said(role, content));
    };
    Some(into_owned(message))
}

/// A provider's own part, such as a tool call, comes as Python's text for it.
fn said(role: Role, content: Node<'_>) -> Message<'static> {
    let of_python = content.as_python();
    let typed = of_python.as_deref().map(|json| part::content(Node::Json(json)));
    let parts = match typed.filter(|parts| parts.iter().any(|part| !matches!(part, Part::Text { .. }))) {
        Some(parts) => parts,
        None if role == Role::Tool => vec![part::tool_response(None, Some(content))],
        None => part::content(content),
    };
    into_owned(finish(role, parts))
}
