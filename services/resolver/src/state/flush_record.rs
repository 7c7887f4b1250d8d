//! What is stored of each flush of a trace. A tag is never reused.

use std::collections::BTreeMap;

use prost::Message;
use spanloom_erasure::Provenance;
use spanloom_model::facts::{self, Context};
use spanloom_model::usage::Usage;

use super::values::{CallClaim, OffsetRange, StoredPart};
use crate::trace::MemberId;

/// Enough of a call to know another description of it. Hashes and counts are zero where they are unknown.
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
    /// The hash of the scope that described it.
    #[prost(fixed32, tag = "7")]
    pub instrumentation: u32,
    /// The low half of the hash of its reply.
    #[prost(fixed32, tag = "8")]
    pub reply: u32,
    /// It is for embeddings, reranking, images or speech.
    #[prost(bool, tag = "9")]
    pub is_beside_chat: bool,
    #[prost(bool, tag = "10")]
    pub error: bool,
    #[prost(bool, tag = "11")]
    pub from_log: bool,
    #[prost(bool, tag = "12")]
    pub is_summary: bool,
    /// Its response ID is long enough that no other call has it by chance.
    #[prost(bool, tag = "13")]
    pub has_unique_id: bool,
    /// The hash of the service that described it. The times of two services are by two clocks.
    #[prost(fixed32, tag = "14")]
    pub service: u32,
    #[prost(bool, tag = "15")]
    pub is_cache_hit: bool,
    #[prost(double, optional, tag = "16")]
    pub cost: Option<f64>,
    /// Of the log record that stands for it. This and `lineage` are only in a [`FlushRecord`], for amendments.
    #[prost(fixed64, tag = "17")]
    pub log_id: u64,
    /// Its index in [`FlushRecord::lineages`].
    #[prost(uint32, optional, tag = "18")]
    pub lineage: Option<u32>,
}

#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub(crate) struct EntityName {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub entity_type: String,
}

/// What some spans have from their ancestors. The indexes are into the lists of its [`FlushRecord`].
#[derive(Clone, PartialEq, Message)]
pub(crate) struct StoredLineage {
    #[prost(uint32, tag = "1")]
    pub context: u32,
    #[prost(uint32, repeated, tag = "2")]
    pub entities: Vec<u32>,
    /// The ancestor that has not come, or zero if the root has.
    #[prost(fixed64, tag = "3")]
    pub missing_ancestor: u64,
    #[prost(uint32, optional, tag = "4")]
    pub part: Option<u32>,
    /// It takes the place of a lineage of an earlier flush, and has that one's spans.
    #[prost(message, optional, tag = "5")]
    pub replaces: Option<LineageId>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Message)]
pub(crate) struct LineageId {
    /// The ID of the flush record in its list.
    #[prost(fixed64, tag = "1")]
    pub flush: u64,
    #[prost(uint32, tag = "2")]
    pub index: u32,
}

/// What became of one *flush*: the spans and log records of a trace that left together. A late span makes another.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct FlushRecord {
    #[prost(message, required, tag = "1")]
    pub range: OffsetRange,
    #[prost(fixed64, repeated, tag = "2")]
    pub spans: Vec<u64>,
    #[prost(fixed64, repeated, tag = "3")]
    pub logs: Vec<u64>,
    /// For each of `spans`, its index in `lineages`. Where there are none, each of `contexts` stands for one.
    #[prost(uint32, repeated, tag = "4")]
    pub lineage_of: Vec<u32>,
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
    pub parts: Vec<StoredPart>,
    /// Tells whether an erasure covers the people in `contexts`. Its time is that of the trace's first flush.
    #[prost(message, optional, tag = "11")]
    pub provenance: Option<Provenance>,
    /// What became dead letters, and so is no repeat when they are replayed.
    #[prost(message, repeated, tag = "12")]
    pub unpublished: Vec<Unpublished>,
    /// The whole flush became dead letters, which voids every attempt at it.
    #[prost(bool, tag = "13")]
    pub set_aside: bool,
    #[prost(message, repeated, tag = "14")]
    pub tool_calls: Vec<StoredToolCall>,
    /// For each of `above_calls`, the earliest call beneath it.
    #[prost(message, repeated, tag = "15")]
    pub first_beneath: Vec<StoredCall>,
    /// For each of `folded`, its index in `calls`.
    #[prost(uint32, repeated, tag = "16")]
    pub folded_into: Vec<u32>,
    #[prost(message, repeated, tag = "17")]
    pub lineages: Vec<StoredLineage>,
    #[prost(message, repeated, tag = "18")]
    pub entities: Vec<EntityName>,
    /// Parents that earlier flushes published, each with its lineage here, so that they outlast their own records.
    #[prost(btree_map = "fixed64, uint32", tag = "19")]
    pub earlier_parents: BTreeMap<u64, u32>,
    /// When the last of its members started, in nanoseconds by the sender's clock.
    #[prost(fixed64, tag = "20")]
    pub latest_start: u64,
    /// This is no flush. It says that older records are in the archive, with nothing that started after `latest_start`.
    #[prost(bool, tag = "21")]
    pub marks_archive: bool,
    #[prost(message, repeated, tag = "22")]
    pub twins: Vec<StoredTwin>,
    /// The model, host and tier of its last call with no usage, for a wrapper that may yet bring that.
    #[prost(message, optional, tag = "23")]
    pub call_without_usage: Option<facts::Call>,
    /// The list that its analysis read had an analysed flush, and so may have moved to Kafka before this was added.
    #[prost(bool, tag = "24")]
    pub follows_analysis: bool,
}

/// A call that another trace has counted. What a late ancestor tells of it is passed on to that trace's records.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct StoredTwin {
    #[prost(message, required, tag = "1")]
    pub claim: CallClaim,
    /// Its index in [`FlushRecord::lineages`].
    #[prost(uint32, tag = "2")]
    pub lineage: u32,
}

/// Where a tool call that has been counted touches spans that may yet come.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct StoredToolCall {
    /// One of its own spans, or with `is_missing` the nearest ancestor that had not come.
    #[prost(fixed64, tag = "1")]
    pub span_id: u64,
    #[prost(bool, tag = "2")]
    pub is_missing: bool,
    #[prost(string, tag = "3")]
    pub name: String,
    /// The hash of the name of the span's entity, or zero.
    #[prost(fixed32, tag = "4")]
    pub entity: u32,
}

impl StoredCall {
    pub fn usage(&self) -> Usage {
        Usage { input: self.input_tokens, output: self.output_tokens, ..Usage::default() }
    }
}

impl FlushRecord {
    /// Otherwise it has only IDs: it is of a trace with nothing to enrich, or is a marker.
    pub fn is_analysed(&self) -> bool {
        !self.contexts.is_empty()
    }

    pub fn member_ids(&self) -> impl Iterator<Item = MemberId> {
        let spans = self.spans.iter().map(|&number| MemberId { is_log: false, number });
        spans.chain(self.logs.iter().map(|&number| MemberId { is_log: true, number }))
    }
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Unpublished {
    #[prost(bool, tag = "1")]
    pub is_log: bool,
    /// A span's ID, or a log record's.
    #[prost(fixed64, tag = "2")]
    pub id: u64,
    /// The bits of [`crate::trace::Outputs`].
    #[prost(uint32, tag = "3")]
    pub outputs: u32,
}
