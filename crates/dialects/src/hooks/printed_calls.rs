//! Tool calls that come as Python's text for them.

use spanloom_model::message::{Message, Part, Role};

use crate::messages::message::into_owned;
use crate::messages::part;
use crate::node::Node;
use crate::python;

/// An instrumentation that does not know the class of OpenAI's tool calls prints them as the reply's text.
pub(crate) fn read_printed_tool_calls(reply: &mut Message<'_>) {
    for part in &mut reply.parts {
        if let Part::Text { content } = part
            && content.starts_with("ResponseFunctionToolCall(")
            && let Some(call) = parse(content).pop()
        {
            *part = call;
        }
    }
}

/// One call, or a list of them.
pub(super) fn parse(text: &str) -> Vec<Part<'static>> {
    let json = python::to_json(text).map(|json| json.to_string()).unwrap_or_default();
    into_owned(Message { role: Role::Assistant, parts: part::tool_calls(Node::Json(&json)).collect() }).parts
}
