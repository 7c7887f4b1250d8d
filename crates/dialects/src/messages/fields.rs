//! Messages that are objects with field names of a dialect's own, such as `{speaker, says}`.

use spanloom_model::message::{Message, Role};
use spanloom_otlp::Value;

use super::message::{finish, push_joined, tool_result};
use super::{MAX_MESSAGES, Parsed, Side, part};
use crate::MessageRule;
use crate::features::Features;
use crate::field::Field;
use crate::format::{JsonPath, MessageFields, Roles};
use crate::found::Found;
use crate::node::{Ending, List, Node};

/// Reads the value of a field with the `fields` of the dialect that found it.
pub(super) fn read<'a>(found: &Found<'_, 'a>, field: Field, value: Value<'a>, side: Side) -> Option<Parsed<'a>> {
    if !found.uses(Features::MESSAGE_FIELDS) {
        return None;
    }
    let dialect = found.dialect_of(field)?;
    let mut rules = found.message_rules().filter(|(owner, _)| owner.is_some_and(|owner| std::ptr::eq(owner, dialect)));
    rules.find_map(|(_, rule)| read_with(rule, value, side))
}

/// `None` if the rule has no `fields`, or the value has no message with them.
pub(super) fn read_with<'a>(rule: &MessageRule, value: Value<'a>, side: Side) -> Option<Parsed<'a>> {
    let fields = rule.fields.as_ref()?;
    let document = Node::document(value);
    let list = document.list().unwrap_or_else(|| List { items: vec![document], ..List::default() });
    let mut parsed = Parsed {
        truncated: list.ending == Ending::Cut,
        malformed: list.ending == Ending::Broken,
        messages: Vec::new(),
    };
    let mut has_fields = false;
    for item in &list.items[list.items.len().saturating_sub(MAX_MESSAGES)..] {
        match read_message(*item, fields, &rule.roles, side) {
            Some(message) => {
                push_joined(&mut parsed.messages, message);
                has_fields = true;
            }
            None => parsed.malformed = true,
        }
    }
    has_fields.then_some(parsed)
}

fn read_message<'a>(item: Node<'a>, fields: &MessageFields, roles: &Roles, side: Side) -> Option<Message<'a>> {
    let find = |path: &Option<JsonPath>| path.as_ref()?.find(item);
    let word = find(&fields.role).and_then(Node::scalar);
    let content = fields.content.find(item);
    let tool_calls = find(&fields.tool_calls);
    if content.is_none() && tool_calls.is_none() {
        return None;
    }
    let answered_call = find(&fields.tool_call_id);
    let role = match word.and_then(|word| roles.parse(&word)) {
        Some(role) => role,
        None if answered_call.is_some() => Role::Tool,
        None => side.role(),
    };
    let mut parts = match content {
        Some(content) if role == Role::Tool => tool_result(answered_call, content),
        Some(content) => part::content(content),
        None => Vec::new(),
    };
    match (tool_calls, &fields.tool_call) {
        (None, _) => {}
        (Some(calls), None) => parts.extend(part::tool_calls(calls)),
        (Some(calls), Some(paths)) => {
            for call in if calls.is_list() { calls.items() } else { vec![calls] } {
                let find = |path: &Option<JsonPath>| path.as_ref()?.find(call);
                parts.push(part::tool_call(find(&paths.id), paths.name.find(call), find(&paths.arguments)));
            }
        }
    }
    Some(finish(role, parts))
}
