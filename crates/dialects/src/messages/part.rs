//! The parts of a message.

use std::borrow::Cow;

use serde_json::Value as Json;
use spanloom_model::message::Part;
use spanloom_otlp::Value;

use super::media;
use crate::node::{Ending, Node, Object};

/// What libraries write in place of content that they were told to hide. It would match itself everywhere.
const REDACTIONS: &[&str] = &["__REDACTED__", "[REDACTED]", "<REDACTED>", "<elided>"];
/// The same, followed by the library's name.
const REDACTED_BY: &str = "redacted-by-";

fn unless_hidden(text: Cow<'_, str>) -> Option<Cow<'_, str>> {
    let is_signed =
        text.strip_prefix(REDACTED_BY).is_some_and(|name| name.bytes().all(|byte| byte.is_ascii_lowercase()));
    let is_hidden = text.is_empty() || is_signed || REDACTIONS.contains(&text.as_ref());
    (!is_hidden).then(|| media::hash_in_text(text))
}

pub(super) fn text(text: Cow<'_, str>) -> Option<Part<'_>> {
    unless_hidden(text).map(|content| Part::Text { content })
}

pub(super) fn reasoning(text: Cow<'_, str>) -> Option<Part<'_>> {
    unless_hidden(text).map(|content| Part::Reasoning { content })
}

pub(crate) fn content(node: Node<'_>) -> Vec<Part<'_>> {
    let mut parts = Vec::new();
    add_content(node, &mut parts);
    parts
}

/// Content is text, one part or a list of either. Any other object is a structured reply, kept as its JSON.
pub(super) fn add_content<'a>(node: Node<'a>, parts: &mut Vec<Part<'a>>) {
    let read_one = |item: Node<'a>, in_list: bool| match item.object() {
        Some(object) => read(&object).unwrap_or_else(|| {
            let is_unknown_part = in_list && (object.get("type").is_some() || object.get("cachePoint").is_some());
            (!is_unknown_part && !object.entries.is_empty()).then(|| text(item.to_text())).flatten()
        }),
        None => text(item.scalar()?),
    };
    match node.list() {
        Some(list) => parts.extend(list.items.into_iter().filter_map(|item| read_one(item, true))),
        None => parts.extend(read_one(node, false)),
    }
}

/// Content in an attribute of its own, where a list of parts is JSON text. A reply that merely is JSON stays text.
pub(crate) fn encoded_content(value: Value<'_>) -> Vec<Part<'_>> {
    if value.as_str().is_none() {
        return content(Node::Value(value));
    }
    let list = Node::document(value).list().filter(|list| list.ending == Ending::Whole && !list.items.is_empty());
    let known = list.and_then(|list| list.items.iter().map(|item| read(&item.object()?)).collect::<Option<Vec<_>>>());
    match known {
        Some(parts) => parts.into_iter().flatten().collect(),
        None => text(value.to_text()).into_iter().collect(),
    }
}

/// `None` for an object that is no known part, and `Some(None)` for a part with nothing in it.
pub(super) fn read<'a>(part: &Object<'a>) -> Option<Option<Part<'a>>> {
    let Some(kind) = part.text(&["type", "part_kind", "block_type"]) else { return read_untyped(part) };
    Some(match kind.as_ref() {
        "text" | "input_text" | "output_text" | "refusal" => {
            part.first(&["content", "text", "refusal"]).and_then(|content| text(content.to_text()))
        }
        "reasoning" | "thinking" | "redacted_thinking" | "redacted-reasoning" => {
            part.text(&["content", "text", "thinking", "reasoning"]).or_else(|| summary(part)).and_then(reasoning)
        }
        "tool_call" | "tool-call" | "toolCall" | "tool_use" | "function_call" | "function" | "custom_tool_call"
        | "server_tool_call" | "server_tool_use" | "mcp_tool_use" => Some(read_tool_call(part)),
        "tool_call_response"
        | "tool-result"
        | "tool_result"
        | "function_call_output"
        | "custom_tool_call_output"
        | "server_tool_call_response"
        | "mcp_tool_result"
        | "web_search_tool_result" => Some(read_tool_response(part)),
        "audio" | "output_audio" | "input_audio" if part.get("transcript").is_some() => {
            part.text(&["transcript"]).and_then(text)
        }
        // The summary that takes the place of earlier turns is the model's note to itself.
        "compaction" => part.text(&["content", "summary"]).and_then(reasoning),
        "blob" | "uri" | "file" | "image" | "image_url" | "input_image" | "input_audio" | "input_file" | "audio"
        | "video" | "document" | "binary" | "media" | "image-url" | "audio-url" | "video-url" | "document-url" => {
            media::read(part, &kind)
        }
        "item_reference" | "web_search_call" | "file_search_call" | "step-start" => None,
        _ => return None,
    })
}

/// Gemini, Bedrock and some frameworks tell a part by its only key.
fn read_untyped<'a>(part: &Object<'a>) -> Option<Option<Part<'a>>> {
    let is_annotation = |key: &str| {
        matches!(key, "text" | "reasoning" | "metadata") || key.starts_with("thought") || key.starts_with("cache")
    };
    let is_plain = part.entries.iter().all(|(key, _)| is_annotation(key));
    if let Some(content) = part.text(&["text"]).filter(|_| is_plain) {
        return Some(if part.get("thought").is_some_and(Node::is_true) { reasoning(content) } else { text(content) });
    }
    if is_plain
        && part.get("text").is_none()
        && let Some(thought) = part.text(&["reasoning"])
    {
        return Some(reasoning(thought));
    }
    if part.first(&["toolName", "tool.name"]).is_some() {
        return Some(Some(read_tool_call(part)));
    }
    part.entries.iter().find_map(|(key, inner)| {
        let inner = inner.object()?;
        Some(match *key {
            "function_call" | "functionCall" | "toolUse" | "toolRequest" | "tool_call" => Some(read_tool_call(&inner)),
            "function_response" | "functionResponse" | "toolResult" | "toolResponse" => {
                Some(read_tool_response(&inner))
            }
            "tool_call_result" => {
                Some(tool_response(inner.child(&["origin"]).and_then(|call| call.get("id")), inner.get("result")))
            }
            "reasoningContent" => inner.child(&["reasoningText"])?.text(&["text"]).and_then(reasoning),
            "inline_data" | "inlineData" | "file_data" | "fileData" | "image" | "document" | "video" | "audio"
            | "media" => media::read(&inner, key),
            _ => return None,
        })
    })
}

fn summary<'a>(part: &Object<'a>) -> Option<Cow<'a, str>> {
    let pieces = part.first(&["summary", "content"])?.items();
    let texts: Vec<_> = pieces.iter().filter_map(|piece| piece.object()?.text(&["text"])).collect();
    Some(texts.join("\n\n").into())
}

/// A list of calls, or one.
pub(crate) fn tool_calls(calls: Node<'_>) -> impl Iterator<Item = Part<'_>> {
    let calls = if calls.is_list() { calls.items() } else { vec![calls] };
    calls.into_iter().filter_map(|call| Some(read_tool_call(&call.object()?)))
}

fn read_tool_call<'a>(call: &Object<'a>) -> Part<'a> {
    let function = call.child(&["function"]);
    let function = function.as_ref().unwrap_or(call);
    tool_call(
        call.first(&["call_id", "toolCallId", "toolUseId", "tool_call_id", "id", "ref", "tool_id"]),
        function.first(&["name", "toolName", "tool_name", "tool.name"]),
        function.first(&["arguments", "args", "input", "server_tool_call", "tool.args", "tool_arguments"]),
    )
}

pub(crate) fn tool_call<'a>(id: Option<Node<'a>>, name: Option<Node<'a>>, arguments: Option<Node<'a>>) -> Part<'a> {
    let arguments = arguments.map(|arguments| match arguments.text() {
        Some(text) => Node::document(Value::Text(&text)).to_json(),
        None => arguments.to_json(),
    });
    Part::ToolCall {
        id: id.and_then(Node::scalar).filter(|id| !id.is_empty()),
        name: name.and_then(Node::scalar).unwrap_or_default(),
        arguments: media::hash_inside(arguments.unwrap_or_default()),
    }
}

fn read_tool_response<'a>(result: &Object<'a>) -> Part<'a> {
    tool_response(
        result.first(&["call_id", "toolCallId", "tool_use_id", "toolUseId", "tool_call_id", "id", "ref"]),
        result.first(&["response", "result", "output", "content", "server_tool_call_response"]),
    )
}

pub(crate) fn tool_response<'a>(id: Option<Node<'a>>, response: Option<Node<'a>>) -> Part<'a> {
    Part::ToolCallResponse {
        id: id.and_then(Node::scalar).filter(|id| !id.is_empty()),
        response: media::hash_inside(unwrapped(response.map(Node::to_json).unwrap_or_default())),
    }
}

/// Takes a result out of a `{type, value}` wrapper, and out of a list of one text part.
fn unwrapped(mut response: Json) -> Json {
    let inner = match &mut response {
        Json::Object(output) if output.len() == 2 && output.contains_key("type") => output.get_mut("value"),
        Json::Array(parts) => match parts.as_mut_slice() {
            [Json::Object(part)] if part.len() == 1 => part.get_mut("text"),
            [Json::Object(part)] if part.get("type").is_some_and(|kind| kind == "text") => {
                let is_blank = |value: &Json| value.is_null() || value.as_array().is_some_and(Vec::is_empty);
                let mut others = part.iter_mut().filter(|(key, value)| *key != "type" && !is_blank(value));
                others.next().filter(|_| others.next().is_none()).map(|(_, text)| text)
            }
            _ => None,
        },
        _ => None,
    };
    inner.map(Json::take).unwrap_or(response)
}
