//! What the resolver keeps in the store: IDs and hashes, never text. A tag is never reused.

use std::collections::BTreeMap;

use prost::{Enumeration, Message};
use spanloom_erasure::Provenance;
use spanloom_matching::{KeyKind, LinkKey, ScopeKind};
use spanloom_model::record::HistoryEvidence;
use spanloom_model::usage::Usage;
pub(crate) use spanloom_store::value::{read, read_list, read_reply, versioned};

pub(crate) use super::flush_record::{
    EntityName, FlushRecord, LineageId, StoredCall, StoredLineage, StoredToolCall, StoredTwin, Unpublished,
};

/// The Kafka records of one flush of a trace.
///
/// The store is written before the Kafka transaction commits. So whatever must be published once is stored with its
/// range, and a replay knows it as its own unfinished work.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct OffsetRange {
    /// The short hash of the trace. Zero where the key says it, and for an `identify`.
    #[prost(fixed64, tag = "1")]
    pub trace: u64,
    /// The partition.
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

    pub fn is_in_other_partition_than(&self, other: &Self) -> bool {
        self.is_in_topic_of(other) && self.source != other.source
    }

    pub fn includes_start_of(&self, other: &Self) -> bool {
        self.is_in_partition_of(other) && (self.first..=self.last).contains(&other.first)
    }

    /// Whether this is a replay of `earlier`. A committed record is never read again, so if the first record of
    /// `earlier` is in this range, that attempt was not committed.
    pub fn repeats(&self, earlier: &Self) -> bool {
        self.trace == earlier.trace && self.includes_start_of(earlier)
    }
}

/// Who made a conversation ID. In a merge the lower source survives, and then the lower ID.
///
/// That order is total, so merges form no cycles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Enumeration)]
#[repr(i32)]
pub(crate) enum IdSource {
    /// The app.
    Explicit = 0,
    /// A library, which may make a new one for every trace.
    Minted = 1,
    /// The resolver.
    Derived = 2,
}

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Message)]
pub(crate) struct ConversationId {
    #[prost(enumeration = "IdSource", tag = "1")]
    pub id_source: i32,
    #[prost(string, tag = "2")]
    pub id: String,
}

impl ConversationId {
    /// Nothing for an empty ID.
    pub fn new(source: IdSource, id: &str) -> Option<Self> {
        (!id.is_empty()).then(|| Self { id_source: source.into(), id: id.to_owned() })
    }

    pub fn is_explicit(&self) -> bool {
        self.id_source() == IdSource::Explicit
    }
}

/// Stored under the ID that a merge gave up.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Alias {
    #[prost(message, required, tag = "1")]
    pub into: ConversationId,
    /// The flush that made the merge, and has to publish it.
    #[prost(message, required, tag = "2")]
    pub cause: OffsetRange,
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
    /// Its `hash` and `anchors` are left out, to save space: the list's key is derived from one of them.
    #[prost(message, required, tag = "2")]
    pub key: LinkKey,
    /// Empty while it is pending.
    #[prost(message, required, tag = "3")]
    pub conversation: ConversationId,
    /// The hash of the user whose conversation it is, or zero.
    #[prost(fixed64, tag = "4")]
    pub owner: u64,
    /// The ID of the entry that continued this give, or met this need. Zero if none is known to have.
    #[prost(fixed64, tag = "5")]
    pub taken_by: u64,
    // Tag 6 is retired.
    /// Another trace describes the same call and has counted it, under a record ID of which this is the short form.
    #[prost(fixed64, tag = "7")]
    pub counted_as: u64,
    /// The hash of its turn's session, or zero.
    #[prost(fixed32, tag = "8")]
    pub session: u32,
    /// It is a give of a turn that names its user.
    #[prost(bool, tag = "9")]
    pub is_personal: bool,
}

impl IndexEntry {
    /// No other entry than the one with that ID has taken it.
    pub fn is_open_to(&self, entry_id: u64) -> bool {
        self.taken_by == 0 || self.taken_by == entry_id
    }

    /// Only a response ID joins the turns of two users. `user` is a hash, or zero.
    pub fn may_join_user(&self, user: u64, kind: KeyKind) -> bool {
        kind == KeyKind::ResponseId || user == 0 || self.owner == 0 || self.owner == user
    }

    /// A user's give is in the list of a session only for that user, and not for others who share the session.
    pub fn is_given_to(&self, user: u64, scope: ScopeKind) -> bool {
        !self.is_personal || scope != ScopeKind::Session || self.owner == user
    }
}

/// How a conversation was found: a record's `resolved_by`.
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
    /// The ID of the `response` record that the turn was linked to, or empty.
    #[prost(bytes = "vec", tag = "3")]
    pub linked_call: Vec<u8>,
    #[prost(string, tag = "4")]
    pub linked_response_id: String,
    /// The hash of the user whose conversation it is, or zero.
    #[prost(fixed64, tag = "5")]
    pub owner: u64,
    /// One more than its index in [`EVIDENCE`], or zero.
    #[prost(uint32, tag = "6")]
    pub evidence_number: u32,
}

/// New kinds go at the end, since the index is stored.
const EVIDENCE: [HistoryEvidence; 7] = [
    HistoryEvidence::Reply,
    HistoryEvidence::EditedReply,
    HistoryEvidence::ToolRequest,
    HistoryEvidence::EmbeddedExchange,
    HistoryEvidence::ForwardedReply,
    HistoryEvidence::Summary,
    HistoryEvidence::Retry,
];

impl Decision {
    pub fn evidence(&self) -> Option<HistoryEvidence> {
        EVIDENCE.get(self.evidence_number.checked_sub(1)? as usize).copied()
    }

    pub fn set_evidence(&mut self, evidence: Option<HistoryEvidence>) {
        self.evidence_number =
            EVIDENCE.iter().position(|known| Some(*known) == evidence).map_or(0, |index| index as u32 + 1);
    }

    pub fn new(conversation: ConversationId, step: Step) -> Self {
        Self { conversation, step: step.into(), ..Self::default() }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct TurnKeys {
    #[prost(string, tag = "1")]
    pub service: String,
    #[prost(message, repeated, tag = "2")]
    pub gives: Vec<LinkKey>,
    #[prost(message, repeated, tag = "3")]
    pub needs: Vec<LinkKey>,
}

impl TurnKeys {
    pub fn abridged(&self) -> Self {
        let needs = self.needs.iter().map(LinkKey::abridged).collect();
        Self { service: self.service.clone(), gives: self.gives.clone(), needs }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct StoredPart {
    /// The hash of the user, or zero.
    #[prost(fixed64, tag = "1")]
    pub user: u64,
    #[prost(message, required, tag = "2")]
    pub decision: Decision,
    /// Kept while the trace names nobody, so that a late root can store them again under its user.
    #[prost(message, optional, tag = "3")]
    pub keys: Option<TurnKeys>,
    /// A chat call of it has been published, in this flush or an earlier one.
    #[prost(bool, tag = "4")]
    pub has_turn: bool,
}

/// Stored under a response ID by the trace that counts its call. See [`crate::across_traces`].
#[derive(Clone, PartialEq, Message)]
pub(crate) struct CallClaim {
    #[prost(bytes = "vec", tag = "1")]
    pub trace_id: Vec<u8>,
    /// Its `response_id` is stored as zero, to save space: the key is derived from it.
    #[prost(message, required, tag = "2")]
    pub call: StoredCall,
    /// The ID of its record.
    #[prost(bytes = "vec", tag = "3")]
    pub record: Vec<u8>,
    /// This and the rest are hashes, or zero. The user and dimensions are only those that spans have stated.
    #[prost(fixed32, tag = "4")]
    pub user: u32,
    #[prost(fixed32, tag = "5")]
    pub conversation: u32,
    #[prost(fixed32, tag = "6")]
    pub task: u32,
    #[prost(btree_map = "fixed32, fixed32", tag = "7")]
    pub dimensions: BTreeMap<u32, u32>,
    #[prost(fixed32, repeated, tag = "8")]
    pub entities: Vec<u32>,
}

/// Which kind of telemetry is counted, where a library sends both. See [`crate::spans_or_logs`].
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct CountedKind {
    #[prost(bool, tag = "1")]
    pub is_log: bool,
}

/// The user that an anonymous ID stands for, until its next `identify`.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Identity {
    /// In nanoseconds, by the sender's clock.
    #[prost(fixed64, tag = "1")]
    pub since: u64,
    /// Empty once the user is erased.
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

impl TaskPart {
    /// Only the totals are stored, since a `task` record has no other counts.
    pub fn with_usage(self, usage: Usage) -> Self {
        Self { input_tokens: usage.input, output_tokens: usage.output, ..self }
    }

    pub fn usage(&self) -> Usage {
        Usage { input: self.input_tokens, output: self.output_tokens, ..Usage::default() }
    }
}
