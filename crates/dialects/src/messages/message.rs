//! One message, in the shapes of the conventions, the providers' APIs and the frameworks. The shape is told from the
//! message itself, since any library may pass on any provider's messages.

use std::borrow::Cow;

use spanloom_model::message::{Message, Part, Role};

use super::part;
use crate::node::{Ending, Node, Object};

const MAX_WRAPPERS: usize = 4;

/// The role that a library's word stands for, in any case.
pub(crate) fn parse_role(name: &str) -> Option<Role> {
    const ROLES: [(Role, &[&str]); 4] = [
        (Role::User, &["user", "human"]),
        (Role::Assistant, &["assistant", "ai", "model", "bot", "chatbot", "agent"]),
        (Role::System, &["system", "developer"]),
        (Role::Tool, &["tool", "function", "ipython"]),
    ];
    let name = name.trim_ascii();
    let name = name.strip_prefix("MessageRole.").unwrap_or(name);
    let name = ["Chunk", "Message"].iter().fold(name, |name, ending| name.strip_suffix(ending).unwrap_or(name));
    ROLES.iter().find(|(_, words)| words.iter().any(|word| word.eq_ignore_ascii_case(name))).map(|(role, _)| *role)
}

/// `None` for what is no message. One that is empty or redacted has no parts.
pub(super) fn read_message(node: Node<'_>, role: Role) -> Option<Message<'_>> {
    match node.object() {
        Some(object) if object.ending != Ending::Whole => None,
        Some(object) => read_object(&object, role, 0),
        None if node.is_list() => Some(finish(role, part::content(node))),
        None => Some(finish(role, part::text(node.text()?).into_iter().collect())),
    }
}

pub(super) fn read_object<'a>(object: &Object<'a>, default_role: Role, depth: usize) -> Option<Message<'a>> {
    let named = object.text(&["role", "author"]);
    let role = match &named {
        Some(name) => {
            parse_role(name).unwrap_or(if default_role == Role::Assistant { default_role } else { Role::User })
        }
        None => match object.text(&["type"]).as_deref() {
            None | Some("message" | "ChatGeneration" | "ChatGenerationChunk" | "Generation") => default_role,
            Some("constructor") => role_of_class(object).unwrap_or(default_role),
            Some(kind) => match parse_role(kind).filter(|_| object.get("function").is_none()) {
                Some(role) => role,
                None => return lone_part(object, default_role),
            },
        },
    };
    if named.is_none()
        && let Some(inner) = wrapped(object).filter(|_| depth < MAX_WRAPPERS)
    {
        let inner_message = read_object(&inner, role, depth + 1);
        let is_message = inner_message.is_some() || inner.entries.is_empty() || object.entries.len() > 1;
        let mut message = inner_message.unwrap_or(Message { role, parts: Vec::new() });
        add_tool_calls(object, &mut message.parts);
        return is_message.then_some(message);
    }
    let content =
        object.first(&["parts", "content", "contents", "blocks", "text", "refusal", "combined_chunk_content"]);
    let mut parts = Vec::with_capacity(1);
    parts.extend(object.text(&["reasoning_content", "reasoning"]).and_then(part::reasoning));
    match content {
        Some(content) if role == Role::Tool && object.entries.len() == 2 && defines_tool(content) => {}
        Some(content) if role == Role::Tool => {
            parts = tool_result(object.first(&["tool_call_id", "toolCallId", "id"]), content);
        }
        Some(content) => part::add_content(content, &mut parts),
        None => parts.extend(object.child(&["audio"]).and_then(|audio| part::text(audio.text(&["transcript"])?))),
    }
    add_tool_calls(object, &mut parts);
    if content.is_none() && parts.is_empty() {
        match named {
            None => return lone_part(object, default_role),
            // A structured reply may have a `role` or an `author` of its own.
            Some(name) if default_role == Role::Assistant && parse_role(&name) != Some(Role::Assistant) => return None,
            Some(_) => {}
        }
    }
    Some(finish(role, parts))
}

/// Choices, generations, candidates and serialised classes each hold the message one level down.
fn wrapped<'a>(object: &Object<'a>) -> Option<Object<'a>> {
    let serialised = || object.get("type").and_then(|_| object.child(&["kwargs", "data"]));
    let candidate = || object.child(&["content"]).filter(|content| content.get("parts").is_some());
    object.child(&["message", "delta"]).or_else(serialised).or_else(candidate)
}

/// Some libraries append the definitions of the available tools to a prompt, as messages of the role `tool`.
fn defines_tool(content: Node<'_>) -> bool {
    content.object().is_some_and(|tool| {
        let function = tool.child(&["function"]).unwrap_or(tool);
        function.get("name").is_some() && function.first(&["parameters", "input_schema", "description"]).is_some()
    })
}

/// A serialised object names its class in a path such as `[…, "HumanMessage"]`.
fn role_of_class(object: &Object<'_>) -> Option<Role> {
    parse_role(&object.get("id")?.items().last()?.text()?)
}

/// The Responses API lists tool calls, results and reasoning among the messages.
fn lone_part<'a>(object: &Object<'a>, default_role: Role) -> Option<Message<'a>> {
    let part = part::read(object)?;
    let role = match part {
        Some(Part::ToolCall { .. } | Part::Reasoning { .. }) => Role::Assistant,
        _ => default_role,
    };
    Some(finish(role, part.into_iter().collect()))
}

pub(crate) fn tool_result<'a>(id: Option<Node<'a>>, content: Node<'a>) -> Vec<Part<'a>> {
    let parts = if content.is_list() { part::content(content) } else { Vec::new() };
    if parts.iter().any(|part| matches!(part, Part::ToolCallResponse { .. })) {
        return parts;
    }
    vec![part::tool_response(id, Some(content))]
}

fn add_tool_calls<'a>(object: &Object<'a>, parts: &mut Vec<Part<'a>>) {
    // A message may repeat under `tool_calls` the calls that are in its content.
    if let Some(calls) = object.first(&["tool_calls", "toolCalls", "function_call"])
        && !parts.iter().any(|part| matches!(part, Part::ToolCall { .. }))
    {
        parts.extend(part::tool_calls(calls));
    }
}

/// Several providers send tool results as the user's. Only a model calls tools, whatever its message is labelled.
pub(crate) fn finish(role: Role, parts: Vec<Part<'_>>) -> Message<'_> {
    let role = if !parts.is_empty() && parts.iter().all(|part| matches!(part, Part::ToolCallResponse { .. })) {
        Role::Tool
    } else if parts.iter().any(|part| matches!(part, Part::ToolCall { .. })) {
        Role::Assistant
    } else {
        role
    };
    Message { role, parts }
}

/// Where one reply is listed as several items (reasoning, text, tool calls), they become one message.
pub(crate) fn push_joined<'a>(messages: &mut Vec<Message<'a>>, mut message: Message<'a>) {
    let is_reasoning = |part: &Part<'_>| matches!(part, Part::Reasoning { .. });
    let is_call = |part: &Part<'_>| matches!(part, Part::ToolCall { .. });
    match messages.last_mut() {
        _ if message.parts.is_empty() => {}
        Some(last)
            if (last.role, message.role) == (Role::Assistant, Role::Assistant)
                && (message.parts.iter().all(is_call) || last.parts.last().is_some_and(is_reasoning)) =>
        {
            last.parts.append(&mut message.parts);
        }
        _ => messages.push(message),
    }
}

pub(crate) fn into_owned(message: Message<'_>) -> Message<'static> {
    let own = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
    let parts = message.parts.into_iter().map(|part| match part {
        Part::Text { content } => Part::Text { content: own(content) },
        Part::Reasoning { content } => Part::Reasoning { content: own(content) },
        Part::ToolCall { id, name, arguments } => Part::ToolCall { id: id.map(own), name: own(name), arguments },
        Part::ToolCallResponse { id, response } => Part::ToolCallResponse { id: id.map(own), response },
        Part::Blob { modality, mime_type, sha256, bytes } => {
            Part::Blob { modality: own(modality), mime_type: mime_type.map(own), sha256, bytes }
        }
        Part::Uri { modality, mime_type, uri } => {
            Part::Uri { modality: own(modality), mime_type: mime_type.map(own), uri: own(uri) }
        }
        Part::File { modality, file_id } => Part::File { modality: own(modality), file_id: own(file_id) },
    });
    Message { role: message.role, parts: parts.collect() }
}
