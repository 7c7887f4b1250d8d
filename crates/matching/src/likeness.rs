//! When a transcript takes two messages for one.
//!
//! A transcript asks two questions, and they need different answers.
//!
//! - *Is this message a repeat of that one?* Only if they are equal from start to end: an edited question, or a
//!   regenerated reply that opens like the first, is another message and must be shown. The [`Likeness::gist`] decides.
//! - *Does this prompt quote that reply?* If their gists are equal, or else if they have a hash in common by which the
//!   resolver would link them. [`KnownReplies`] decides.

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use spanloom_model::Digest;
use spanloom_model::envelope::MessageKind;
use spanloom_model::message::{Message, Part, Role};

use crate::Fingerprinter;

/// Two replies with this many equal letters and digits, some five words, are taken for one whatever came before them.
const DISTINCTIVE_BYTES: usize = 24;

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
    key: u64,
    #[serde(default, skip_serializing_if = "is_zero")]
    text_key: u64,
    #[serde(default, skip_serializing_if = "is_zero")]
    ending: u32,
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
        let fingerprint = Fingerprinter::new("").fingerprint(message);
        let keys = Self { key: fingerprint.key, text_key: fingerprint.text_key, ending: fingerprint.ending };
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
    by_both_ends: HashMap<(u64, u32), Gists>,
    by_hash: HashMap<u64, Gists>,
}

/// The replies that share a hash.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Gists {
    One(u64),
    Several,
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
        let Some(keys) = keys else { return };
        let note = |known: &mut Gists| {
            if *known != Gists::One(gist) {
                *known = Gists::Several;
            }
        };
        note(self.by_both_ends.entry((keys.key, keys.ending)).or_insert(Gists::One(gist)));
        for hash in keys.hashes() {
            note(self.by_hash.entry(hash).or_insert(Gists::One(gist)));
        }
    }

    /// Nothing if the quotation's gist is a reply's already, or if it could stand for several replies.
    pub fn quoted_in_other_form(&self, gist: u64, keys: Option<ReplyKeys>) -> Option<Quoted> {
        let keys = keys.filter(|_| !self.gists.contains(&gist))?;
        let whole = self.by_both_ends.get(&(keys.key, keys.ending));
        match whole.or_else(|| keys.hashes().find_map(|hash| self.by_hash.get(&hash)))? {
            Gists::One(gist) => Some(Quoted { gist: *gist, is_whole: whole.is_some() }),
            Gists::Several => None,
        }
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
