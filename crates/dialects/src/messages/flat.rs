//! Messages spread over indexed keys, such as `llm.input_messages.3.message.role`.

use spanloom_model::message::{Message, Part, Role};
use spanloom_otlp::Value;

use super::message::{finish, push_joined};
use super::peers::Peers;
use super::{MAX_MESSAGES, MessageOrigin, Side, keep_last, media, part};
use crate::format::{Key, Roles};
use crate::found::Found;
use crate::node::Node;

/// An attribute whose key has an index after its prefix.
struct Entry<'a> {
    index: u64,
    /// What follows the index, without a wrapper such as `message.`.
    key: &'a str,
    value: Value<'a>,
}

/// Whether the span has numbered keys of a prompt.
pub(super) fn is_present(found: &Found<'_, '_>) -> bool {
    let attributes = found.item.attributes;
    found.message_rules().any(|(_, rule)| {
        let mut prefixes = rule.flat.iter().filter_map(|prefixes| prefixes.input.as_ref());
        prefixes.any(|prefix| attributes.iter().any(|attribute| split_index(attribute.key, prefix.as_str()).is_some()))
            || rule.input_patterns.as_ref().is_some_and(|patterns| !patterns.pieces(attributes).is_empty())
    })
}

/// The messages of the first rule that finds any, by its patterns or its prefixes.
pub(super) fn read<'a>(
    found: &Found<'_, 'a>,
    side: Side,
    some_dropped: bool,
) -> Option<(Vec<Message<'a>>, Option<MessageOrigin<'a>>)> {
    for (dialect, rule) in found.message_rules() {
        if let Some(patterns) = side.pick(&rule.input_patterns, &rule.output_patterns) {
            let pieces = patterns.pieces(found.item.attributes);
            // A dialect knows more about its own numbered keys than the patterns of a catalog can say.
            let is_left_to_dialect = dialect.is_none() && pieces.iter().all(|piece| has_known_prefix(found, piece.key));
            let mut messages = super::patterns::assemble(&pieces, &rule.roles, side.role());
            if !messages.is_empty() && !is_left_to_dialect {
                keep_last(&mut messages);
                return Some((messages, dialect.map(MessageOrigin::Patterns)));
            }
        }
        for prefix in rule.flat.iter().filter_map(|prefixes| side.pick(&prefixes.input, &prefixes.output).as_ref()) {
            let messages = read_prefix(found, prefix, &rule.roles, side, some_dropped);
            if !messages.is_empty() {
                return Some((messages, dialect.map(|dialect| MessageOrigin::Prefix(dialect, prefix.as_str()))));
            }
        }
    }
    None
}

fn has_known_prefix(found: &Found<'_, '_>, key: &str) -> bool {
    found.dialects().flat_map(|dialect| dialect.messages.flat_prefixes()).any(|prefix| key.starts_with(prefix))
}

/// Where attributes were dropped, a message without a role has lost it, and is left out.
fn read_prefix<'a>(
    found: &Found<'_, 'a>,
    prefix: &Key,
    roles: &Roles,
    side: Side,
    some_dropped: bool,
) -> Vec<Message<'a>> {
    let entries =
        indexed(found.item.attributes.iter().map(|attribute| (attribute.key, attribute.value)), prefix.as_str());
    let skipped = groups(&entries).count().saturating_sub(MAX_MESSAGES);
    let mut messages = Vec::new();
    let mut peers = Peers::default();
    for group in groups(&entries).skip(skipped) {
        let named = get(group, &["role"]).and_then(Value::as_str);
        if named.is_some() || !some_dropped {
            let role = named.and_then(|word| roles.parse(word)).unwrap_or(side.role());
            let message = read_message(group, role);
            if message.role == Role::User
                && !message.parts.is_empty()
                && let Some(name) = get(group, &["name"]).and_then(Value::as_str)
            {
                peers.note(messages.len(), name);
            }
            push_joined(&mut messages, message);
        }
    }
    peers.relabel_as_replies(&mut messages);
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
        .filter_map(|(key, value)| split_index(key, prefix).map(|(index, key)| Entry { index, key, value }))
        .collect();
    entries.sort_by_key(|entry| entry.index);
    entries
}

fn groups<'e, 'a>(entries: &'e [Entry<'a>]) -> impl Iterator<Item = &'e [Entry<'a>]> {
    entries.chunk_by(|one, other| one.index == other.index)
}

fn get<'a>(group: &[Entry<'a>], keys: &[&str]) -> Option<Value<'a>> {
    keys.iter().find_map(|key| group.iter().rev().find(|entry| entry.key == *key)).map(|entry| entry.value)
}

fn read_message<'a>(group: &[Entry<'a>], role: Role) -> Message<'a> {
    let nested = |prefix| indexed(group.iter().map(|entry| (entry.key, entry.value)), prefix);
    let node = |group: &[Entry<'a>], keys: &[&str]| get(group, keys).map(Node::Value);
    let content = get(group, &["content", "text", "prompt.text", "completion.text", "user", "refusal"]);
    let mut parts: Vec<_> = groups(&nested("contents.")).filter_map(read_part).collect();
    let result_id = node(group, &["tool_call_id"]);
    if role == Role::Tool || (role == Role::User && result_id.is_some()) {
        let result = content.or_else(|| groups(&nested("contents.")).find_map(|part| get(part, &["text"])));
        return finish(Role::Tool, vec![part::tool_response(result_id, result.map(Node::Value))]);
    }
    // A reply may be there both whole and in parts.
    if !parts.iter().any(|part| matches!(part, Part::Text { .. })) {
        parts.extend(content.into_iter().flat_map(part::encoded_content));
    }
    if parts.is_empty() {
        parts.extend(nested("content.").iter().filter_map(read_numbered_text));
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

fn read_numbered_text<'a>(entry: &Entry<'a>) -> Option<Part<'a>> {
    matches!(entry.key, "" | "text").then(|| part::text(entry.value.to_text()))?
}

fn read_part<'a>(group: &[Entry<'a>]) -> Option<Part<'a>> {
    if let Some(spoken) = get(group, &["audio.audio.transcript", "audio.transcript"]) {
        return part::text(spoken.to_text());
    }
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
