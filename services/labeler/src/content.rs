//! Reduces the messages of a call to keyed hashes, and keeps the text of those that the call adds.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;
use spanloom_config::units::Secret;
use spanloom_model::Digest;
use spanloom_model::envelope::{Content, MessageFingerprint, MessageKind};
use spanloom_model::message::{Exchange, Message, Part, Role};
use spanloom_model::text::clip;

use crate::ContentMode;
use crate::normalise::{self, Letters};
use crate::policy::Policy;

/// Six exchanges and the new question.
pub(crate) const TAIL_MESSAGES: usize = 13;
const MAX_WHOLE_MESSAGES: usize = 2_000;
const MAX_CHOICES: usize = 16;
const ENDING_BYTES: usize = 96;
/// A longer question fills its filter of words, and could hold any other.
const MAX_FILTERED_BYTES: usize = 800;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    /// The last messages. The rest is in the packed prompt.
    Tail,
    Whole,
    /// One log record of several.
    Fragment,
}

pub(crate) struct Fingerprinter(SipHasher13);

impl Fingerprinter {
    pub fn new(key: Option<&Secret>) -> Self {
        Self(SipHasher13::new_with_key(&Digest::of(&[key.map_or("", Secret::expose).as_bytes()]).0))
    }

    pub fn content(&self, exchange: &Exchange<'_>, extent: Extent, policy: &Policy) -> Option<Box<Content>> {
        if exchange.input.is_empty() && exchange.output.is_empty() && !exchange.truncated {
            return None;
        }
        let most = if extent == Extent::Tail { TAIL_MESSAGES } else { MAX_WHOLE_MESSAGES };
        let prompt = &exchange.input[exchange.input.len().saturating_sub(most)..];
        let replies = &exchange.output[..exchange.output.len().min(MAX_CHOICES)];
        let mut input: Vec<MessageFingerprint> = prompt.iter().map(|message| self.fingerprint(message)).collect();
        let mut output: Vec<MessageFingerprint> = replies.iter().map(|message| self.fingerprint(message)).collect();
        let withheld = policy.mode == ContentMode::Drop;
        let quoted = input
            .iter()
            .rposition(|fingerprint| matches!(fingerprint.kind(), MessageKind::Reply | MessageKind::ToolRequest));
        let first_added = quoted.filter(|_| extent == Extent::Tail).map_or(0, |last| last + 1);
        let added = input.iter_mut().zip(prompt).skip(first_added).chain(output.iter_mut().zip(replies));
        for (fingerprint, message) in added.filter(|(fingerprint, _)| {
            !withheld && (extent != Extent::Tail || fingerprint.kind() != MessageKind::System)
        }) {
            fingerprint.json = policy.content(serde_json::to_string(message).unwrap_or_default());
        }
        let (whole, fragment) = (extent != Extent::Tail, extent == Extent::Fragment);
        Some(Box::new(Content { input, output, whole, truncated: exchange.truncated, fragment, withheld }))
    }

    fn hash(&self, parts: &[&[u8]]) -> u64 {
        let mut hasher = self.0;
        parts.iter().for_each(|part| hasher.write(part));
        hasher.finish().max(1)
    }

    fn fingerprint(&self, message: &Message<'_>) -> MessageFingerprint {
        if message.role == Role::System {
            return MessageFingerprint { kind: MessageKind::System.into(), ..MessageFingerprint::default() };
        }
        let text = normalise::joined(message.texts());
        let text = normalise::spoken(&text);
        let mut fingerprint = self.of_text(text);
        let is_tool_part = |part: &&Part<'_>| matches!(part, Part::ToolCall { .. } | Part::ToolCallResponse { .. });
        let kind = match (message.role, message.parts.iter().rfind(is_tool_part)) {
            (Role::Assistant, Some(Part::ToolCall { id, name, arguments })) => {
                let call = match id.as_deref().filter(|id| !id.is_empty()) {
                    Some(id) => self.hash(&[name.as_bytes(), id.as_bytes()]),
                    None => self.hash(&[name.as_bytes(), &self.of_text(&arguments.to_string()).key.to_le_bytes()]),
                };
                (fingerprint.key, fingerprint.text_key) = (call, fingerprint.key);
                MessageKind::ToolRequest
            }
            (Role::User | Role::Tool, Some(Part::ToolCallResponse { id, .. })) if text.is_empty() => {
                fingerprint.key = self.hash(&[id.as_deref().unwrap_or_default().as_bytes()]);
                MessageKind::Other
            }
            (Role::User, _) => {
                (fingerprint.words_low, fingerprint.words_high) = self.words(text);
                MessageKind::Question
            }
            (Role::Assistant, _) => MessageKind::Reply,
            _ => MessageKind::Other,
        };
        if fingerprint.key == 0 {
            fingerprint.key = message.parts.iter().find_map(media_name).map_or(0, |name| self.hash(&[name.as_bytes()]));
        }
        MessageFingerprint { kind: kind.into(), ..fingerprint }
    }

    fn of_text(&self, text: &str) -> MessageFingerprint {
        let json = normalise::as_json(text);
        let text = json.as_ref().map_or(text, |(canonical, _)| canonical);
        let opening = Letters::of(text);
        let mut fingerprint =
            MessageFingerprint { weight: opening.bytes().len() as u32, ..MessageFingerprint::default() };
        fingerprint.key = match opening.bytes() {
            _ if text.is_empty() => 0,
            [] => self.hash(&[clip(text, normalise::OPENING_BYTES).as_bytes()]),
            letters => self.hash(&[letters]),
        };
        if opening.is_full() {
            let ending = Letters::of(&text[text.ceil_char_boundary(text.len().saturating_sub(ENDING_BYTES))..]);
            fingerprint.ending =
                self.hash(&[&ending.bytes()[ending.bytes().len().saturating_sub(ENDING_BYTES / 3)..]]) as u32;
        }
        if let Some((_, longest)) = json.as_ref().filter(|(_, longest)| !longest.is_empty()) {
            fingerprint.text_key =
                Some(self.hash(&[Letters::of(longest).bytes()])).filter(|key| *key != fingerprint.key).unwrap_or(0);
        }
        fingerprint
    }

    /// One bit for each word. A character outside ASCII counts as a word, since many scripts have no spaces.
    fn words(&self, text: &str) -> (u64, u64) {
        let bytes = text.as_bytes();
        if bytes.len() > MAX_FILTERED_BYTES {
            return (u64::MAX, u64::MAX);
        }
        let (seed, mut bits) = (self.0.keys().0, 0_u128);
        let mut word = None;
        for (index, &byte) in bytes.iter().enumerate() {
            if byte.is_ascii_alphanumeric() || !byte.is_ascii() {
                word = Some(
                    (word.unwrap_or(seed) ^ u64::from(byte | 0x20)).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29),
                );
            }
            let goes_on = bytes
                .get(index + 1)
                .is_some_and(|next| next & 0xc0 == 0x80 || (byte.is_ascii() && next.is_ascii_alphanumeric()));
            if let Some(hash) = word.take_if(|_| !goes_on) {
                bits |= 1 << (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 57);
            }
        }
        (bits as u64, (bits >> 64) as u64)
    }
}

fn media_name<'a>(part: &'a Part<'_>) -> Option<&'a str> {
    match part {
        Part::Blob { sha256, .. } => Some(sha256),
        Part::Uri { uri: name, .. } | Part::File { file_id: name, .. } => Some(name),
        _ => None,
    }
}
