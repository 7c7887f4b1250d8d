//! The few fields of an [`Envelope`](crate::envelope::Envelope) that say how long to wait for the rest of its trace.
//!
//! Each has the tag of the field that it stands for.

use bytes::Bytes;
use prost::Message;

use crate::Millis;
use crate::envelope::Identify;
use crate::facts::Operation;

#[derive(Message)]
pub struct Envelope {
    #[prost(int64, tag = "3")]
    pub ingested: Millis,
    #[prost(string, tag = "4")]
    pub organization: String,
    #[prost(string, tag = "5")]
    pub project: String,
    #[prost(bytes = "bytes", tag = "6")]
    pub trace_id: Bytes,
    #[prost(message, repeated, tag = "7")]
    pub groups: Vec<Group>,
    #[prost(message, optional, boxed, tag = "8")]
    pub identify: Option<Box<Identify>>,
    #[prost(bool, tag = "9")]
    pub traceless: bool,
}

#[derive(Message)]
pub struct Group {
    #[prost(bytes = "bytes", tag = "3")]
    pub service: Bytes,
    #[prost(bool, tag = "6")]
    pub logs: bool,
    #[prost(message, repeated, tag = "7")]
    pub items: Vec<Item>,
}

#[derive(Message)]
pub struct Item {
    #[prost(bytes = "bytes", tag = "1")]
    pub otlp: Bytes,
    #[prost(fixed64, tag = "2")]
    pub span_id: u64,
    #[prost(fixed64, tag = "3")]
    pub parent_span_id: u64,
    #[prost(fixed64, tag = "4")]
    pub start: u64,
    #[prost(message, optional, tag = "6")]
    pub facts: Option<Facts>,
    #[prost(message, optional, tag = "7")]
    pub content: Option<Content>,
    #[prost(fixed64, tag = "13")]
    pub log_id: u64,
    #[prost(bytes = "bytes", repeated, tag = "14")]
    pub evaluations: Vec<Bytes>,
}

#[derive(Message)]
pub struct Facts {
    #[prost(enumeration = "Operation", tag = "1")]
    pub operation: i32,
    #[prost(message, required, tag = "2")]
    pub context: Context,
    #[prost(message, optional, tag = "3")]
    pub call: Option<Call>,
    #[prost(bool, tag = "7")]
    pub parents_may_be_dropped: bool,
    #[prost(bytes = "bytes", tag = "8")]
    pub entity_name: Bytes,
}

#[derive(Message)]
pub struct Context {
    #[prost(bytes = "bytes", tag = "4")]
    pub conversation: Bytes,
    #[prost(bytes = "bytes", tag = "11")]
    pub task: Bytes,
}

#[derive(Message)]
pub struct Call {
    #[prost(bool, tag = "1")]
    pub summary: bool,
    #[prost(bool, tag = "10")]
    pub content_in_logs: bool,
}

/// The messages are only counted.
#[derive(Message)]
pub struct Content {
    #[prost(message, repeated, tag = "1")]
    pub input: Vec<()>,
    #[prost(message, repeated, tag = "2")]
    pub output: Vec<()>,
}
