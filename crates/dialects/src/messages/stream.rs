//! A reply that was recorded as the chunks of its stream.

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
            (_, Part::ToolCall { name, .. }) if name.is_empty() => {}
            (_, part) => parts.push(part),
        }
    }
    (!parts.is_empty()).then_some(Message { role: Role::Assistant, parts })
}
