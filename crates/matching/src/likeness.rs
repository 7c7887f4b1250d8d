//! When a transcript takes two messages for one.
//!
//! A transcript asks two questions, and they need different answers.
//!
//! - *Is this message a repeat of that one?* Only if they are equal from start to end: an edited question, or a
//!   regenerated reply that opens like the first, is another message and must be shown. The [`Likeness::gist`] decides.
//! - *Does this prompt quote that reply?* If their gists are equal, or else if one contains the other, as the
//!   resolver tells it. [`KnownReplies`] decides.

use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use spanloom_model::Digest;
use spanloom_model::envelope::MessageKind;
use spanloom_model::message::{Message, Part, Role};

use crate::Fingerprinter;
use crate::containment::{Extent, containment, sketch_of_reply};
use crate::sentence::keep_ends;

/// Two replies with this many equal letters and digits, some five words, are taken for one whatever came before them.
const DISTINCTIVE_BYTES: usize = 24;
/// So many sentences of a reply are stored, half from each end.
const SENTENCES: usize = 8;
/// A prompt's last messages quote six replies at most, and side calls lie between those.
const COMPARED_REPLIES: usize = 32;

pub struct Likeness {
    /// The hash of the role and of the whole message, without what [`gist`] leaves out.
    pub gist: u64,
    /// It has too much text to have been said twice by chance.
    pub is_distinctive: bool,
    /// Only a reply has them.
    pub reply_keys: Option<ReplyKeys>,
}

/// The hashes of a reply's fingerprint. Transcripts store them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplyKeys {
    pub key: u64,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub text_key: u64,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub ending: u32,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub sentences: Sentences,
}

/// Zeros fill it up, so that it can be copied. They are not stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<u64>", into = "Vec<u64>")]
pub struct Sentences([u64; SENTENCES]);

impl Sentences {
    fn as_slice(&self) -> &[u64] {
        &self.0[..self.0.iter().position(is_zero).unwrap_or(SENTENCES)]
    }
}

impl From<Vec<u64>> for Sentences {
    fn from(mut sentences: Vec<u64>) -> Self {
        keep_ends(&mut sentences, SENTENCES / 2, SENTENCES / 2);
        Self(std::array::from_fn(|index| sentences.get(index).copied().unwrap_or(0)))
    }
}

impl From<Sentences> for Vec<u64> {
    fn from(sentences: Sentences) -> Self {
        sentences.as_slice().to_vec()
    }
}

fn is_zero<Number: Default + PartialEq>(number: &Number) -> bool {
    *number == Number::default()
}

impl Likeness {
    pub fn of(message: &Message<'_>) -> Self {
        let gist = gist(message);
        Self {
            gist: Digest::of(&[&[message.role as u8], gist.as_bytes()]).short(),
            is_distinctive: gist.len() >= DISTINCTIVE_BYTES && message.texts().next().is_some(),
            reply_keys: ReplyKeys::of(message),
        }
    }
}

impl ReplyKeys {
    fn of(message: &Message<'_>) -> Option<Self> {
        if message.role != Role::Assistant {
            return None;
        }
        // A transcript holds the text itself, so a secret would hide nothing.
        let fingerprint = Fingerprinter::new("").reply(message);
        let sentences = sketch_of_reply(&fingerprint.sentences).into();
        let keys = Self { key: fingerprint.key, text_key: fingerprint.text_key, ending: fingerprint.ending, sentences };
        (fingerprint.kind() == MessageKind::Reply && keys.key != 0).then_some(keys)
    }

    fn hashes(self) -> impl Iterator<Item = u64> {
        [self.key, self.text_key].into_iter().filter(|hash| *hash != 0)
    }
}

/// The replies that the calls of one conversation have given.
#[derive(Default)]
pub struct KnownReplies {
    gists: HashSet<u64>,
    /// With their gists, oldest first.
    replies: Vec<(u64, ReplyKeys)>,
}

/// How well a quotation fits a reply. The fields are compared in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Agreement {
    is_whole: bool,
    extent: Extent,
    letters: u32,
}

impl Agreement {
    fn of(reply: &ReplyKeys, quotation: &ReplyKeys) -> Option<Self> {
        let (given, quoted) = (reply.sentences.as_slice(), quotation.sentences.as_slice());
        let has_same_ends = (reply.key, reply.ending) == (quotation.key, quotation.ending);
        let opens_alike = reply.hashes().any(|hash| quotation.hashes().any(|other| other == hash));
        let kept = containment(given, quoted);
        let letters = kept.map_or(0, |kept| kept.letters);
        let extent = match kept.map(|kept| kept.extent) {
            _ if has_same_ends && reply.ending == 0 => Extent::Whole,
            // Another reply with the same stock phrases must not be hidden.
            Some(Extent::Overlap) => return None,
            Some(extent) => extent,
            None => opens_alike.then_some(Extent::Part)?,
        };
        Some(Self { is_whole: has_same_ends, extent, letters })
    }
}

/// The reply that a prompt quotes in another form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quoted {
    pub gist: u64,
    /// False if the quotation is cut, added to or unwrapped. It may then be another reply that opens alike, so the
    /// messages before the two have to agree as well.
    pub is_whole: bool,
}

impl KnownReplies {
    pub fn add(&mut self, gist: u64, keys: Option<ReplyKeys>) {
        self.gists.insert(gist);
        self.replies.extend(keys.map(|keys| (gist, keys)));
    }

    /// Nothing if the quotation's gist is a reply's already, or if it could stand for several replies.
    pub fn quoted_in_other_form(&self, gist: u64, keys: Option<ReplyKeys>) -> Option<Quoted> {
        let keys = keys.filter(|_| !self.gists.contains(&gist))?;
        let recent = self.replies.iter().rev().take(COMPARED_REPLIES);
        let fitting = recent.filter_map(|(gist, reply)| Some((Agreement::of(reply, &keys)?, *gist)));
        let (best, gist) = fitting.clone().max()?;
        let is_ambiguous = fitting.clone().any(|(agreement, other)| agreement == best && other != gist);
        (!is_ambiguous).then_some(Quoted { gist, is_whole: best.is_whole })
    }
}

/// What is left of a message without reasoning, call IDs and white space. Apps restyle the replies that they quote,
/// so those lose case and punctuation too; in a user's message such a change is an edit.
fn gist(message: &Message<'_>) -> String {
    let mut gist = String::new();
    for part in &message.parts {
        match part {
            Part::Text { content } => gist.push_str(content),
            Part::Reasoning { .. } => {}
            Part::ToolCall { name, arguments, .. } => gist.extend([name.as_ref(), &canonical(arguments)]),
            Part::ToolCallResponse { response, .. } => gist.push_str(&canonical(response)),
            Part::Blob { sha256, .. } => gist.push_str(sha256),
            Part::Uri { uri: name, .. } | Part::File { file_id: name, .. } => gist.push_str(name),
        }
    }
    gist.retain(|character| !character.is_whitespace());
    if message.role == Role::Assistant && gist.contains(char::is_alphanumeric) {
        gist.retain(|character| !character.is_ascii_punctuation());
        gist.make_ascii_lowercase();
    }
    gist
}

/// The same for a JSON value and for text that holds it, in any order of keys.
fn canonical(value: &Value) -> String {
    let mut value = match value {
        Value::String(text) => serde_json::from_str(text).unwrap_or_else(|_| value.clone()),
        _ => value.clone(),
    };
    value.sort_all_objects();
    value.to_string()
}
