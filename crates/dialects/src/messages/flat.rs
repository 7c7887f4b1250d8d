//! Messages spread over indexed keys, such as `llm.input_messages.3.message.role`.

use spanloom_model::message::{Message, Part, Role};
use spanloom_otlp::Value;

use super::message::{finish, parse_role, push_joined};
use super::{media, part};
use crate::node::Node;
use crate::vocabulary::Found;

/// A key's index, the rest of the key, and the value.
type Entry<'a> = (u64, &'a str, Value<'a>);

pub(super) fn is_present(found: &Found<'_, '_>) -> bool {
    let mut prefixes = found.dialects().flat_map(|dialect| dialect.flat_messages);
    prefixes.any(|(input, _)| found.attributes.iter().any(|attribute| split_index(attribute.key, input).is_some()))
}

/// Where attributes were dropped, a message without a role has lost it, and is left out.
pub(super) fn read<'a>(found: &Found<'_, 'a>, role: Role, some_dropped: bool, limit: usize) -> Vec<Message<'a>> {
    let mut messages = Vec::new();
    for (input, output) in found.dialects().flat_map(|dialect| dialect.flat_messages) {
        let prefix = if role == Role::Assistant { output } else { input };
        let entries = indexed(found.attributes.iter().map(|attribute| (attribute.key, attribute.value)), prefix);
        let skipped = groups(&entries).count().saturating_sub(limit);
        for group in groups(&entries).skip(skipped) {
            let named = get(group, &["role"]).and_then(Value::as_str);
            if named.is_some() || !some_dropped {
                push_joined(&mut messages, read_message(group, named.and_then(parse_role).unwrap_or(role)));
            }
        }
        if !messages.is_empty() {
            break;
        }
    }
    messages
}

fn split_index<'a>(key: &'a str, prefix: &str) -> Option<(u64, &'a str)> {
    let rest = key.strip_prefix(prefix)?;
    let (index, rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
    let rest = rest.strip_prefix('.').unwrap_or(rest);
    let wrappers = ["message.", "message_content.", "tool_call.function.", "tool_call.", "function."];
    Some((index.parse().ok()?, wrappers.iter().find_map(|wrapper| rest.strip_prefix(wrapper)).unwrap_or(rest)))
}

fn indexed<'a>(attributes: impl Iterator<Item = (&'a str, Value<'a>)>, prefix: &str) -> Vec<Entry<'a>> {
    let mut entries: Vec<_> = attributes
        .filter_map(|(key, value)| split_index(key, prefix).map(|(index, rest)| (index, rest, value)))
        .collect();
    entries.sort_by_key(|entry| entry.0);
    entries
}

fn groups<'e, 'a>(entries: &'e [Entry<'a>]) -> impl Iterator<Item = &'e [Entry<'a>]> {
    entries.chunk_by(|one, other| one.0 == other.0)
}

fn get<'a>(group: &[Entry<'a>], keys: &[&str]) -> Option<Value<'a>> {
    keys.iter().find_map(|key| group.iter().rev().find(|entry| entry.1 == *key)).map(|entry| entry.2)
}

fn read_message<'a>(group: &[Entry<'a>], role: Role) -> Message<'a> {
    let nested = |prefix| indexed(group.iter().map(|entry| (entry.1, entry.2)), prefix);
    let node = |group: &[Entry<'a>], keys: &[&str]| get(group, keys).map(Node::Value);
    let content = get(group, &["content", "text", "prompt.text", "completion.text", "user", "refusal"]);
    let mut parts: Vec<_> = groups(&nested("contents.")).filter_map(read_part).collect();
    let result_id = node(group, &["tool_call_id"]);
    if role == Role::Tool || (role == Role::User && result_id.is_some()) {
        let result = content.or_else(|| groups(&nested("contents.")).find_map(|part| get(part, &["text"])));
        return finish(Role::Tool, vec![part::tool_response(result_id, result.map(Node::Value))]);
    }
    // OpenInference writes a reply both whole and in parts.
    if !parts.iter().any(|part| matches!(part, Part::Text { .. })) {
        parts.extend(content.into_iter().flat_map(part::encoded_content));
    }
    if let Some(reasoning) = get(group, &["reasoning", "reasoning_content"]) {
        parts.splice(..0, part::reasoning(reasoning.to_text()));
    }
    if !parts.iter().any(|part| matches!(part, Part::ToolCall { .. })) {
        for call in groups(&nested("tool_calls.")) {
            parts.push(part::tool_call(node(call, &["id"]), node(call, &["name"]), node(call, &["arguments"])));
        }
    }
    if let Some(name) = node(group, &["function_call.name", "function_call_name"]) {
        let arguments = node(group, &["function_call.arguments", "function_call_arguments_json"]);
        parts.push(part::tool_call(None, Some(name), arguments));
    }
    finish(role, parts)
}

fn read_part<'a>(group: &[Entry<'a>]) -> Option<Part<'a>> {
    for (key, modality) in [("image.image.url", "image"), ("image.url", "image"), ("audio.audio.url", "audio")] {
        if let Some(source) = get(group, &[key]) {
            return Some(media::from_source(source.to_text(), modality.into(), None));
        }
    }
    let text = get(group, &["text"])?.to_text();
    match get(group, &["type"]).and_then(Value::as_str) {
        Some("reasoning" | "thinking") => part::reasoning(text),
        _ => part::text(text),
    }
}
