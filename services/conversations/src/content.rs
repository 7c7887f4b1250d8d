//! Messages are stored once, under their digest. Turns hold references, which are enough to stitch with.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use spanloom_matching::{Likeness, ReplyKeys};
use spanloom_model::Digest;
use spanloom_model::message::{Message, Part, Role};
use spanloom_model::text::clip;

use crate::stored::is_false;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct MessageRef {
    pub role: Role,
    pub digest: Digest,
    /// [`Likeness::gist`]: the same for a message and its repeat.
    #[serde(rename = "likeness")]
    pub match_hash: u64,
    #[serde(default, skip_serializing_if = "is_false")]
    pub distinctive: bool,
    /// They find a reply that a prompt quotes in another form. The first release did not store them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply_keys: Option<ReplyKeys>,
    /// Stands for the ID of its first tool call or tool result.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool_call: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Body<Parts> {
    pub parts: Parts,
    #[serde(default, skip_serializing_if = "is_false")]
    pub truncated: bool,
}

/// A digest is the hash of these bytes: a 1, which was the version of the first stored form, and then JSON.
fn encode<Parts: Serialize>(body: &Body<Parts>) -> Vec<u8> {
    let mut bytes = vec![1];
    // Writing to memory fails only for a map whose keys are not text, and a message has none.
    let _ = serde_json::to_writer(&mut bytes, body);
    bytes
}

/// Encoded messages by their digests.
#[derive(Default)]
pub(crate) struct Bodies(pub BTreeMap<Digest, Vec<u8>>);

impl Bodies {
    pub fn get(&self, digest: Digest) -> Option<Body<Box<RawValue>>> {
        serde_json::from_slice(self.0.get(&digest)?.get(1..)?).ok()
    }

    pub fn add(&mut self, parts: Vec<Part<'_>>, max_bytes: usize) -> Digest {
        let bytes = encode(&Body { parts: &parts, truncated: false });
        if bytes.len() > max_bytes { self.add_shortened(parts, max_bytes) } else { self.insert(bytes) }
    }

    /// Gives the same digest as [`Bodies::add`], and parses the parts only if they have to be cut.
    pub fn add_encoded(&mut self, parts: &RawValue, max_bytes: usize) -> Digest {
        let bytes = encode(&Body { parts, truncated: false });
        if bytes.len() > max_bytes {
            return self.add_shortened(serde_json::from_str(parts.get()).unwrap_or_default(), max_bytes);
        }
        self.insert(bytes)
    }

    fn add_shortened(&mut self, parts: Vec<Part<'_>>, max_bytes: usize) -> Digest {
        self.insert(encode(&Body { parts: shortened(parts, max_bytes), truncated: true }))
    }

    fn insert(&mut self, bytes: Vec<u8>) -> Digest {
        let digest = Digest::of(&[&bytes]);
        self.0.insert(digest, bytes);
        digest
    }

    pub fn refer_to(&mut self, message: Message<'_>, max_bytes: usize) -> MessageRef {
        let likeness = Likeness::of(&message);
        let tool_call = message.parts.iter().find_map(|part| match part {
            Part::ToolCall { id, .. } | Part::ToolCallResponse { id, .. } => id.as_deref(),
            _ => None,
        });
        MessageRef {
            role: message.role,
            match_hash: likeness.gist,
            distinctive: likeness.is_distinctive,
            reply_keys: likeness.reply_keys,
            tool_call: tool_call.map(|id| Digest::of(&[id.as_bytes()]).short()),
            digest: self.add(message.parts, max_bytes),
        }
    }
}

/// Each part gets a share of the room, so that a long first part does not push out the tool calls after it.
fn shortened(mut parts: Vec<Part<'_>>, max_bytes: usize) -> Vec<Part<'_>> {
    const MIN_SHARE_BYTES: usize = 256;
    parts.truncate((max_bytes / MIN_SHARE_BYTES).max(1));
    let share = max_bytes / parts.len().max(1);
    let cut = |text: &mut Cow<'_, str>| *text = clip(text, share).to_owned().into();
    for part in &mut parts {
        match part {
            Part::Text { content } | Part::Reasoning { content } => cut(content),
            Part::Uri { uri: name, .. } | Part::File { file_id: name, .. } => cut(name),
            Part::ToolCall { arguments: value, .. } | Part::ToolCallResponse { response: value, .. } => {
                let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
                if text.len() > share {
                    *value = clip(&text, share).into();
                }
            }
            Part::Blob { .. } => {}
        }
    }
    parts
}
