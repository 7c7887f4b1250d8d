//! The keys by which turns find one another. They are stored, so a tag is never reused.

use prost::{Enumeration, Message};
use spanloom_model::{Digest, Millis};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Enumeration)]
#[repr(i32)]
pub enum KeyKind {
    /// A reply or a tool request, which later prompts quote.
    Reply = 0,
    /// The provider's ID of a response, which a later call names as its previous one.
    ResponseId = 1,
    /// The question of a first turn that failed, which its retry asks again.
    Retry = 2,
    /// A conversation ID that a library made up. Every turn that has it both gives and needs it.
    MintedId = 3,
}

/// A key that a call gives or needs. A give and a need can meet if their `kind` and `hash` are equal.
#[derive(Clone, PartialEq, Message)]
pub struct LinkKey {
    #[prost(enumeration = "KeyKind", tag = "1")]
    pub kind: i32,
    #[prost(fixed64, tag = "2")]
    pub hash: u64,
    /// By the sender's clock: when the giving call ended, or the needing call started.
    #[prost(int64, tag = "3")]
    pub time: Millis,
    #[prost(message, required, tag = "4")]
    pub context: MatchContext,
    /// The ID of the call's `response` record.
    #[prost(bytes = "vec", tag = "5")]
    pub call: Vec<u8>,
    #[prost(string, tag = "6")]
    pub response_id: String,
    /// For a need, how many later replies the prompt quotes. The last reply of a prompt has depth 0.
    #[prost(uint32, tag = "7")]
    pub depth: u32,
}

impl LinkKey {
    pub fn minted_id(id: &str, time: Millis) -> Self {
        Self { kind: KeyKind::MintedId.into(), hash: hash_id(id), time, ..Self::default() }
    }

    /// Whether this need stands for the turn just before its own. Those are looked up first, and nearly always suffice.
    pub fn is_latest(&self) -> bool {
        self.depth == 0
    }

    /// Whether this need shows that an earlier turn exists. A first question may or may not be a retry, and a minted ID
    /// may or may not have been used before.
    pub fn implies_earlier_turn(&self) -> bool {
        matches!(self.kind(), KeyKind::Reply | KeyKind::ResponseId)
    }

    /// Whether the key stands for words, which two people may share. An ID is unique in its project.
    pub fn is_text(&self) -> bool {
        matches!(self.kind(), KeyKind::Reply | KeyKind::Retry)
    }
}

/// What stands around a reply, and so tells two replies with one hash apart.
#[derive(Clone, PartialEq, Message)]
pub struct MatchContext {
    /// The low half of the hash of the question that the reply answers. Zero if there is none.
    #[prost(fixed32, tag = "1")]
    pub(crate) question: u32,
    /// The Bloom filter of that question's words: low and high half.
    #[prost(fixed64, tag = "2")]
    pub(crate) words_low: u64,
    #[prost(fixed64, tag = "3")]
    pub(crate) words_high: u64,
    /// The low halves of the hashes of the replies before the question, latest first.
    #[prost(fixed32, repeated, tag = "4")]
    pub(crate) earlier: Vec<u32>,
    /// The hash of the reply's ending, if it is longer than the opening that the key stands for.
    #[prost(fixed32, tag = "5")]
    pub(crate) ending: u32,
    /// How many bytes of normalised text the key stands for.
    #[prost(uint32, tag = "6")]
    pub(crate) length: u32,
    #[prost(bool, tag = "7")]
    pub(crate) is_tool_request: bool,
}

impl MatchContext {
    pub(crate) fn words(&self) -> u128 {
        u128::from(self.words_high) << 64 | u128::from(self.words_low)
    }
}

/// The stored form of an ID. Zero for an empty one.
pub fn hash_id(id: &str) -> u64 {
    if id.is_empty() { 0 } else { Digest::of(&[id.as_bytes()]).short() }
}
