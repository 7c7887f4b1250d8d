//! What the resolver keeps in the store: IDs and hashes, never text. A tag is never reused.

use prost::{Enumeration, Message};
use spanloom_erasure::Provenance;
use spanloom_model::Millis;
use spanloom_model::facts::Context;
pub(crate) use spanloom_store::value::{read, read_list, read_reply, versioned};

/// The records of one trace that left together. It tells work that is done again from work that came before.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct OffsetRange {
    #[prost(fixed64, tag = "1")]
    pub trace: u64,
    #[prost(uint32, tag = "2")]
    pub source: u32,
    #[prost(int64, tag = "3")]
    pub first: i64,
    #[prost(int64, tag = "4")]
    pub last: i64,
    /// See [`spanloom_runner::Position::topic_id`]. Version 1 lacks it, and is taken to mean today's topic.
    #[prost(fixed32, tag = "5")]
    pub topic_id: u32,
}

impl OffsetRange {
    pub fn is_in_topic_of(&self, other: &Self) -> bool {
        self.topic_id == other.topic_id || self.topic_id == 0 || other.topic_id == 0
    }

    /// Offsets compare only within one partition of one topic.
    pub fn is_in_partition_of(&self, other: &Self) -> bool {
        self.is_in_topic_of(other) && self.source == other.source
    }

    pub fn includes_start_of(&self, other: &Self) -> bool {
        self.is_in_partition_of(other) && (self.first..=self.last).contains(&other.first)
    }

    /// What `earlier` began, this piece has to finish, since it holds the record that `earlier` started with.
    pub fn repeats(&self, earlier: &Self) -> bool {
        self.trace == earlier.trace && self.includes_start_of(earlier)
    }
}

/// In a merge the lower kind survives, and then the lower ID. That order is total, so merges form no cycles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Enumeration)]
#[repr(i32)]
pub(crate) enum IdSource {
    Explicit = 0,
    Minted = 1,
    Derived = 2,
}

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Message)]
pub(crate) struct ConversationId {
    #[prost(enumeration = "IdSource", tag = "1")]
    pub id_source: i32,
    #[prost(string, tag = "2")]
    pub id: String,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Alias {
    #[prost(message, required, tag = "1")]
    pub into: ConversationId,
    #[prost(message, required, tag = "2")]
    pub cause: OffsetRange,
}

/// What stands around a reply.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct MatchContext {
    #[prost(fixed32, tag = "1")]
    pub question: u32,
    #[prost(fixed64, tag = "2")]
    pub words_low: u64,
    #[prost(fixed64, tag = "3")]
    pub words_high: u64,
    /// The replies before the question, latest first.
    #[prost(fixed32, repeated, tag = "4")]
    pub earlier: Vec<u32>,
    #[prost(fixed32, tag = "5")]
    pub ending: u32,
    #[prost(uint32, tag = "6")]
    pub weight: u32,
    #[prost(bool, tag = "7")]
    pub is_tool_request: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Enumeration)]
#[repr(i32)]
pub(crate) enum KeyKind {
    Reply = 0,
    ResponseId = 1,
    /// The question of a first turn that failed.
    Retry = 2,
    /// A conversation ID that a library made up.
    MintedId = 3,
}

/// A key that a call gives or needs.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct LinkKey {
    #[prost(enumeration = "KeyKind", tag = "1")]
    pub kind: i32,
    #[prost(fixed64, tag = "2")]
    pub key: u64,
    /// By the sender's clock: when the giver ended, or the needer started.
    #[prost(int64, tag = "3")]
    pub time: Millis,
    #[prost(message, required, tag = "4")]
    pub clue: MatchContext,
    /// The ID of the call's `response` record.
    #[prost(bytes = "vec", tag = "5")]
    pub call: Vec<u8>,
    #[prost(string, tag = "6")]
    pub response_id: String,
    /// For a need, how many later replies the prompt quotes.
    #[prost(uint32, tag = "7")]
    pub depth: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Enumeration)]
#[repr(i32)]
pub(crate) enum Side {
    Give = 0,
    /// A give whose turn is still waiting for its conversation.
    Pending = 1,
    Need = 2,
}

/// An entry in the list where the gives and needs of one key meet.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct IndexEntry {
    #[prost(enumeration = "Side", tag = "1")]
    pub side: i32,
    #[prost(message, required, tag = "2")]
    pub offer: LinkKey,
    #[prost(message, required, tag = "3")]
    pub conversation: ConversationId,
    /// The hash of the user whose conversation it is, or zero.
    #[prost(fixed64, tag = "4")]
    pub owner: u64,
    /// The entry that continued this give, or met this need.
    #[prost(fixed64, tag = "5")]
    pub taken_by: u64,
    /// The call is known only from a log record that names no trace.
    #[prost(bool, tag = "6")]
    pub traceless: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Enumeration)]
#[repr(i32)]
pub(crate) enum Step {
    Explicit = 0,
    PreviousResponse = 1,
    History = 2,
    New = 3,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Decision {
    #[prost(message, required, tag = "1")]
    pub conversation: ConversationId,
    #[prost(enumeration = "Step", tag = "2")]
    pub step: i32,
    #[prost(bytes = "vec", tag = "3")]
    pub linked_call: Vec<u8>,
    #[prost(string, tag = "4")]
    pub linked_response_id: String,
    #[prost(fixed64, tag = "5")]
    pub owner: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct StoredTurn {
    #[prost(string, tag = "1")]
    pub service: String,
    #[prost(message, repeated, tag = "2")]
    pub gives: Vec<LinkKey>,
    #[prost(message, repeated, tag = "3")]
    pub needs: Vec<LinkKey>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct StoredPart {
    /// The hash of the user, or zero.
    #[prost(fixed64, tag = "1")]
    pub user: u64,
    #[prost(message, required, tag = "2")]
    pub decision: Decision,
    /// Kept while the trace names nobody, so that a late root can offer the keys in its user's name.
    #[prost(message, optional, tag = "3")]
    pub turn: Option<StoredTurn>,
}

/// Enough of a call to know another description of it.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct StoredCall {
    #[prost(fixed64, tag = "1")]
    pub span_id: u64,
    #[prost(fixed64, tag = "2")]
    pub response_id: u64,
    #[prost(fixed64, tag = "3")]
    pub start: u64,
    #[prost(uint64, tag = "4")]
    pub duration: u64,
    #[prost(uint64, optional, tag = "5")]
    pub input_tokens: Option<u64>,
    #[prost(uint64, optional, tag = "6")]
    pub output_tokens: Option<u64>,
    /// The instrumentation that described it.
    #[prost(fixed32, tag = "7")]
    pub scope: u32,
    #[prost(fixed32, tag = "8")]
    pub reply: u32,
    #[prost(bool, tag = "9")]
    pub embeddings: bool,
    #[prost(bool, tag = "10")]
    pub error: bool,
    #[prost(bool, tag = "11")]
    pub from_log: bool,
}

/// What became of one piece of a trace.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct FlushRecord {
    #[prost(message, required, tag = "1")]
    pub range: OffsetRange,
    #[prost(fixed64, repeated, tag = "2")]
    pub spans: Vec<u64>,
    #[prost(fixed64, repeated, tag = "3")]
    pub logs: Vec<u64>,
    /// For each of `spans`, its place in `contexts`.
    #[prost(uint32, repeated, tag = "4")]
    pub context_of: Vec<u32>,
    #[prost(message, repeated, tag = "5")]
    pub contexts: Vec<Context>,
    #[prost(bool, tag = "6")]
    pub has_ai: bool,
    #[prost(message, repeated, tag = "7")]
    pub calls: Vec<StoredCall>,
    /// Spans yet to come that have a counted call beneath them.
    #[prost(fixed64, repeated, tag = "8")]
    pub above_calls: Vec<u64>,
    /// Spans that were folded into a counted call.
    #[prost(fixed64, repeated, tag = "9")]
    pub folded: Vec<u64>,
    #[prost(message, repeated, tag = "10")]
    pub threads: Vec<StoredPart>,
    /// Of the people in `contexts`. Its time is that of the trace's first piece.
    #[prost(message, optional, tag = "11")]
    pub provenance: Option<Provenance>,
    /// What became dead letters, and so is no repeat when they are replayed.
    #[prost(message, repeated, tag = "12")]
    pub unpublished: Vec<Unpublished>,
    /// The whole piece became dead letters, which voids every attempt at it.
    #[prost(bool, tag = "13")]
    pub set_aside: bool,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Unpublished {
    #[prost(bool, tag = "1")]
    pub is_log: bool,
    /// A span's ID, or a log record's.
    #[prost(fixed64, tag = "2")]
    pub id: u64,
    /// The bits of [`crate::hold::Outputs`].
    #[prost(uint32, tag = "3")]
    pub outputs: u32,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Identity {
    #[prost(fixed64, tag = "1")]
    pub since: u64,
    #[prost(string, tag = "2")]
    pub user: String,
    #[prost(message, required, tag = "3")]
    pub provenance: Provenance,
}

/// One call of a task, or the spans that one trace has in it.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct TaskPart {
    #[prost(fixed64, tag = "1")]
    pub trace: u64,
    #[prost(fixed64, tag = "2")]
    pub start: u64,
    #[prost(fixed64, tag = "3")]
    pub end: u64,
    #[prost(bool, tag = "4")]
    pub is_call: bool,
    #[prost(uint64, optional, tag = "5")]
    pub input_tokens: Option<u64>,
    #[prost(uint64, optional, tag = "6")]
    pub output_tokens: Option<u64>,
    #[prost(double, optional, tag = "7")]
    pub cost: Option<f64>,
}
