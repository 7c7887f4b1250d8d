//! AWS's distribution moves a span's messages to a log record. It lists all that the assistant has said as output, so
//! the history has to be put together again.

use spanloom_model::message::{Message, Part, Role};
use spanloom_otlp::Value;

use crate::field::Field;
use crate::found::Found;
use crate::messages::message::{finish, into_owned, parse_role, tool_result};
use crate::messages::{Side, part};
use crate::node::Node;

pub(super) fn read<'a>(found: &Found<'_, 'a>, side: Side) -> Option<Vec<Message<'a>>> {
    let items = |field| found.document(field).map(Node::items).unwrap_or_default();
    let mut earlier_replies = items(Field::OutputList);
    let reply = earlier_replies.pop();
    if side == Side::Output {
        return Some(Vec::from_iter(reply.and_then(read_message)));
    }
    let mut earlier_replies = earlier_replies.into_iter().filter_map(read_message).peekable();
    let mut prompt: Vec<Message<'a>> = Vec::new();
    for message in items(Field::InputList).into_iter().filter_map(read_message) {
        // The assistant spoke between any two messages of the others, but for the results of one round of tools.
        let is_due = |reply: &Message<'_>| {
            let asks_for_tool = reply.parts.iter().any(|part| matches!(part, Part::ToolCall { .. }));
            prompt.last().is_some_and(|last| last.role != Role::System) && (message.role != Role::Tool || asks_for_tool)
        };
        let reply = earlier_replies.next_if(is_due);
        prompt.extend(reply);
        prompt.push(message);
    }
    Some(prompt)
}

fn read_message(node: Node<'_>) -> Option<Message<'_>> {
    let message = node.object()?;
    let role = parse_role(&message.text(&["role"])?)?;
    let outer = message.get("content")?;
    let wrapper = outer.object();
    let content = wrapper.as_ref().and_then(|wrapper| wrapper.first(&["content", "message"])).unwrap_or(outer);
    let text = content.to_text();
    let parts = match role {
        Role::Tool => tool_result(wrapper.and_then(|wrapper| wrapper.get("id")), Node::document(Value::Text(&text))),
        _ => part::encoded_content(Value::Text(&text)),
    };
    (!parts.is_empty()).then(|| into_owned(finish(role, parts)))
}
