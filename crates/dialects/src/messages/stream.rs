//! A reply that was recorded as the chunks of its stream.

use serde_json::Value as Json;
use spanloom_model::message::{Message, Part, Role};

pub(crate) fn join<'a>(chunks: impl IntoIterator<Item = Message<'a>>) -> Option<Message<'a>> {
    let mut parts: Vec<Part<'a>> = Vec::new();
    for part in chunks.into_iter().flat_map(|chunk| chunk.parts) {
        match (parts.last_mut(), part) {
            (Some(Part::Text { content }), Part::Text { content: more })
            | (Some(Part::Reasoning { content }), Part::Reasoning { content: more }) => {
                content.to_mut().push_str(&more)
            }
            // Only the first piece of a tool call names it.
            (Some(Part::ToolCall { arguments, .. }), Part::ToolCall { name, arguments: more, .. })
                if name.is_empty() =>
            {
                let mut text = into_text(arguments.take());
                text.push_str(&into_text(more));
                *arguments = text.into();
            }
            (_, part) => parts.push(part),
        }
    }
    for part in &mut parts {
        if let Part::ToolCall { arguments, .. } = part
            && let Some(whole) = arguments.as_str().and_then(|text| serde_json::from_str(text).ok())
        {
            *arguments = whole;
        }
    }
    (!parts.is_empty()).then_some(Message { role: Role::Assistant, parts })
}

/// A piece that happened to be JSON has been parsed.
fn into_text(piece: Json) -> String {
    match piece {
        Json::Null => String::new(),
        Json::String(text) => text,
        parsed => parsed.to_string(),
    }
}
