//! Reduces a message to keyed hashes, so that it can be recognised where its text may not be kept.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;
use spanloom_model::Digest;
use spanloom_model::envelope::{MessageFingerprint, MessageKind};
use spanloom_model::message::{Message, Part, Role};
use spanloom_model::text::clip;

use crate::normalise::{self, Letters, OPENING_BYTES};

/// How much normalised text the hash of an ending covers.
const ENDING_BYTES: usize = 32;
/// How much raw text is read to find it. Spaces and markup seldom take more than two thirds.
const ENDING_SCANNED_BYTES: usize = 3 * ENDING_BYTES;
/// A longer question sets most of the 128 bits of its word filter, and so would seem to contain any other.
const MAX_FILTERED_BYTES: usize = 800;
/// 2^64 divided by the golden ratio, which spreads the bits in multiplicative hashing.
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

pub struct Fingerprinter(SipHasher13);

impl Fingerprinter {
    /// Without the secret, a guess at a message cannot be checked against its hashes. It may be empty.
    pub fn new(secret: &str) -> Self {
        Self(SipHasher13::new_with_key(&Digest::of(&[secret.as_bytes()]).0))
    }

    /// The fingerprint holds none of the text: its `json` is empty.
    pub fn fingerprint(&self, message: &Message<'_>) -> MessageFingerprint {
        if message.role == Role::System {
            return MessageFingerprint { kind: MessageKind::System.into(), ..MessageFingerprint::default() };
        }
        let text = normalise::joined(message.texts());
        let text = normalise::without_preamble(&text);
        let mut fingerprint = self.of_text(text);
        let is_tool_part = |part: &&Part<'_>| matches!(part, Part::ToolCall { .. } | Part::ToolCallResponse { .. });
        let kind = match (message.role, message.parts.iter().rfind(is_tool_part)) {
            (Role::Assistant, Some(Part::ToolCall { id, name, arguments })) => {
                // A later prompt may keep the request, or only the words that came with it.
                fingerprint.text_key = fingerprint.key;
                fingerprint.key = match id.as_deref().filter(|id| !id.is_empty()) {
                    Some(id) => self.hash(&[name.as_bytes(), id.as_bytes()]),
                    None => self.hash(&[name.as_bytes(), &self.of_text(&arguments.to_string()).key.to_le_bytes()]),
                };
                MessageKind::ToolRequest
            }
            (Role::User | Role::Tool, Some(Part::ToolCallResponse { id, .. })) if text.is_empty() => {
                fingerprint.key = self.hash(&[id.as_deref().unwrap_or_default().as_bytes()]);
                MessageKind::Other
            }
            (Role::User, _) => {
                let words = self.word_filter(text);
                fingerprint.words_low = words as u64;
                fingerprint.words_high = (words >> 64) as u64;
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

    /// Never zero, which stands for "nothing to match".
    fn hash(&self, parts: &[&[u8]]) -> u64 {
        let mut hasher = self.0;
        parts.iter().for_each(|part| hasher.write(part));
        hasher.finish().max(1)
    }

    fn of_text(&self, text: &str) -> MessageFingerprint {
        let json = normalise::as_json(text);
        let text = json.as_ref().map_or(text, |json| &json.canonical);
        let opening = Letters::of(text);
        let key = match opening.bytes() {
            _ if text.is_empty() => 0,
            // Emoji or punctuation alone are compared as they stand.
            [] => self.hash(&[clip(text, OPENING_BYTES).as_bytes()]),
            letters => self.hash(&[letters]),
        };
        // An app that asks for JSON often keeps only the answer in it, which is taken to be the longest text.
        let answer = json.as_ref().map(|json| &json.longest_text).filter(|answer| !answer.is_empty());
        let text_key = answer.map(|answer| self.hash(&[Letters::of(answer).bytes()]));
        MessageFingerprint {
            key,
            text_key: text_key.filter(|text_key| *text_key != key).unwrap_or(0),
            ending: if opening.is_full() { self.ending(text) } else { 0 },
            weight: opening.bytes().len() as u32,
            ..MessageFingerprint::default()
        }
    }

    fn ending(&self, text: &str) -> u32 {
        let start = text.ceil_char_boundary(text.len().saturating_sub(ENDING_SCANNED_BYTES));
        let letters = Letters::of(&text[start..]);
        let letters = letters.bytes();
        self.hash(&[&letters[letters.len().saturating_sub(ENDING_BYTES)..]]) as u32
    }

    /// A Bloom filter with one bit for each word. A character outside ASCII counts as a word, since many scripts have
    /// no spaces.
    fn word_filter(&self, text: &str) -> u128 {
        let bytes = text.as_bytes();
        if bytes.len() > MAX_FILTERED_BYTES {
            return u128::MAX;
        }
        let seed = self.0.keys().0;
        let mut filter = 0;
        let mut word = None;
        for (index, &byte) in bytes.iter().enumerate() {
            if byte.is_ascii_alphanumeric() || !byte.is_ascii() {
                let lower_case = byte | 0x20;
                word = Some((word.unwrap_or(seed) ^ u64::from(lower_case)).wrapping_mul(MIXER).rotate_left(29));
            }
            let word_goes_on = bytes.get(index + 1).is_some_and(|next| {
                let is_within_character = next & 0xc0 == 0x80;
                is_within_character || (byte.is_ascii() && next.is_ascii_alphanumeric())
            });
            if let Some(hash) = word.take_if(|_| !word_goes_on) {
                // The top seven bits choose one of 128.
                filter |= 1 << (hash.wrapping_mul(MIXER) >> 57);
            }
        }
        filter
    }
}

fn media_name<'a>(part: &'a Part<'_>) -> Option<&'a str> {
    match part {
        Part::Blob { sha256, .. } => Some(sha256),
        Part::Uri { uri: name, .. } | Part::File { file_id: name, .. } => Some(name),
        _ => None,
    }
}
