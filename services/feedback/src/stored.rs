//! What the feedback service keeps in the store. A tag is never reused.

use prost::Message;
use spanloom_model::{Digest, Tenant};
use spanloom_store::{Key, Keyspace};

/// Whom and what a span belongs to.
#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub(crate) struct Subject {
    #[prost(string, tag = "1")]
    pub conversation: String,
    #[prost(string, tag = "2")]
    pub user: String,
    #[prost(string, tag = "3")]
    pub anonymous: String,
    #[prost(string, tag = "4")]
    pub session: String,
    #[prost(string, tag = "5")]
    pub agent: String,
    #[prost(string, tag = "6")]
    pub service: String,
    #[prost(string, tag = "7")]
    pub environment: String,
    #[prost(string, tag = "8")]
    pub release: String,
    #[prost(string, tag = "9")]
    pub task_type: String,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Answer {
    #[prost(bytes = "vec", tag = "1")]
    pub record_id: Vec<u8>,
    #[prost(string, tag = "2")]
    pub response_id: String,
    #[prost(bytes = "vec", tag = "3")]
    pub trace_id: Vec<u8>,
    #[prost(fixed64, tag = "4")]
    pub span_id: u64,
    #[prost(fixed64, repeated, tag = "5")]
    pub duplicate_span_ids: Vec<u64>,
    #[prost(fixed64, tag = "6")]
    pub end: u64,
    /// It did not fail, and is not embeddings.
    #[prost(bool, tag = "7")]
    pub is_reply: bool,
    #[prost(message, required, tag = "8")]
    pub subject: Subject,
}

/// The records of one trace that were read together.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct TraceNote {
    #[prost(fixed64, repeated, tag = "1")]
    pub spans: Vec<u64>,
    #[prost(fixed64, repeated, tag = "2")]
    pub parents: Vec<u64>,
    /// For each span, its place in `subjects`.
    #[prost(uint32, repeated, tag = "3")]
    pub subject_of: Vec<u32>,
    #[prost(message, repeated, tag = "4")]
    pub subjects: Vec<Subject>,
    #[prost(message, repeated, tag = "5")]
    pub answers: Vec<Answer>,
}

/// Where the first copy of a signal stands.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Claim {
    #[prost(uint32, tag = "1")]
    pub source: u32,
    #[prost(int64, tag = "2")]
    pub offset: i64,
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// An [`Answer`], by its response ID.
    Response,
    /// A list of [`TraceNote`]s.
    Trace,
    /// A [`Subject`], by its conversation ID or by the one that a library made up.
    Conversation,
    /// The ID that a conversation was merged into.
    Merge,
    /// A [`Claim`].
    Signal,
}

pub(crate) fn key(keyspace: &Keyspace, kind: Kind, tenant: &Tenant, id: &[u8]) -> Key {
    let name = match kind {
        Kind::Response => "fb-response",
        Kind::Trace => "fb-trace",
        Kind::Conversation => "fb-conversation",
        Kind::Merge => "fb-merge",
        Kind::Signal => "fb-signal",
    };
    keyspace.key(name, Digest::of(&[tenant.organization.as_bytes(), tenant.project.as_bytes(), id]))
}
