//! The internal traces topic: part of one trace, as encoded OTLP beside the facts read from it.
//!
//! `schemas/traces.proto` describes the same messages. A tag is never reused.

use bytes::Bytes;
use prost::{Enumeration, Message};

use crate::Millis;
use crate::facts::Facts;

pub const VERSION: u32 = 1;

#[derive(Clone, PartialEq, Message)]
pub struct Envelope {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    /// All input older than this was written to the topic before this record.
    #[prost(int64, tag = "2")]
    pub watermark: Millis,
    /// When the input reached Kafka.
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
    #[prost(message, optional, tag = "8")]
    pub identify: Option<Identify>,
    /// It holds a log record that tells of a call and names no trace, and `trace_id` is a hash of that record.
    #[prost(bool, tag = "9")]
    pub traceless: bool,
}

/// Reads the version of an encoded envelope, which every version has as its first field. Zero if there is none.
pub fn version(encoded: &[u8]) -> u32 {
    let Some(mut rest) = encoded.strip_prefix(&[0x08]) else { return 0 };
    prost::encoding::decode_varint(&mut rest).map_or(0, |version| version.try_into().unwrap_or(0))
}

/// Reads the watermark of an encoded envelope without decoding the rest.
pub fn watermark(mut encoded: &[u8]) -> Option<Millis> {
    use prost::encoding::{WireType, decode_key, decode_varint};
    loop {
        match decode_key(&mut encoded).ok()? {
            (1, WireType::Varint) => drop(decode_varint(&mut encoded).ok()?),
            (2, WireType::Varint) => return decode_varint(&mut encoded).ok().map(|time| time as Millis),
            _ => return Some(0),
        }
    }
}

/// Spans, or log records, that share a resource and a scope.
#[derive(Clone, PartialEq, Message)]
pub struct Group {
    /// The encoded fields of the OTLP `ResourceSpans` or `ResourceLogs`, less its scopes.
    #[prost(bytes = "bytes", tag = "1")]
    pub resource: Bytes,
    /// The encoded fields of the OTLP `ScopeSpans` or `ScopeLogs`, less its items.
    #[prost(bytes = "bytes", tag = "2")]
    pub scope: Bytes,
    #[prost(string, tag = "3")]
    pub service: String,
    #[prost(string, tag = "4")]
    pub environment: String,
    #[prost(string, tag = "5")]
    pub release: String,
    #[prost(bool, tag = "6")]
    pub logs: bool,
    #[prost(message, repeated, tag = "7")]
    pub items: Vec<Item>,
}

/// A span or log record.
#[derive(Clone, PartialEq, Message)]
pub struct Item {
    #[prost(bytes = "bytes", tag = "1")]
    pub otlp: Bytes,
    #[prost(fixed64, tag = "2")]
    pub span_id: u64,
    #[prost(fixed64, tag = "3")]
    pub parent_span_id: u64,
    #[prost(fixed64, tag = "4")]
    pub start: u64,
    #[prost(fixed64, tag = "5")]
    pub end: u64,
    /// Absent when it has nothing to do with AI and names nobody.
    #[prost(message, optional, boxed, tag = "6")]
    pub facts: Option<Box<Facts>>,
    #[prost(message, optional, boxed, tag = "7")]
    pub content: Option<Box<Content>>,
    /// One bit for each standard key that the sender wrote, in the order of [`STANDARD_KEYS`].
    #[prost(uint32, tag = "8")]
    pub standard_keys: u32,
    #[prost(bool, tag = "9")]
    pub error: bool,
    #[prost(string, tag = "10")]
    pub error_type: String,
    #[prost(string, tag = "11")]
    pub error_message: String,
    #[prost(bool, tag = "12")]
    pub dropped_attributes: bool,
    /// For a log record: its hash, and how many equal records came before it in its request.
    #[prost(fixed64, tag = "13")]
    pub log_id: u64,
    /// Signals, as on the signals topic, whose target is the link of this span or of its nearest ancestor with one.
    #[prost(string, repeated, tag = "14")]
    pub evaluations: Vec<String>,
}

/// The attributes that enrichment adds where a span lacks them. New ones go at the end.
pub const STANDARD_KEYS: [&str; 15] = [
    "user.id",
    "session.id",
    "gen_ai.conversation.id",
    "gen_ai.agent.name",
    "gen_ai.agent.id",
    "gen_ai.workflow.name",
    "gen_ai.operation.name",
    "gen_ai.provider.name",
    "gen_ai.request.model",
    "gen_ai.response.model",
    "gen_ai.response.id",
    "gen_ai.usage.input_tokens",
    "gen_ai.usage.output_tokens",
    "gen_ai.input.messages",
    "gen_ai.output.messages",
];

/// The messages of a call, or those of them that one log record holds.
#[derive(Clone, PartialEq, Message)]
pub struct Content {
    /// The end of the prompt, in order.
    #[prost(message, repeated, tag = "1")]
    pub input: Vec<Utterance>,
    #[prost(message, repeated, tag = "2")]
    pub output: Vec<Utterance>,
    /// The whole prompt is here with its text, because the span cannot be read again for it.
    #[prost(bool, tag = "3")]
    pub whole: bool,
    /// An attribute limit or a size limit cut messages off.
    #[prost(bool, tag = "4")]
    pub truncated: bool,
    /// One message of a call, which the other log records of its span complete.
    #[prost(bool, tag = "5")]
    pub fragment: bool,
    /// The content policy withholds the text.
    #[prost(bool, tag = "6")]
    pub withheld: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Enumeration)]
#[repr(i32)]
pub enum Speech {
    /// A system prompt, a tool result or anything else that matching leaves out.
    Other = 0,
    Question = 1,
    Reply = 2,
    /// The model asks for a tool.
    ToolRequest = 3,
    System = 4,
}

/// One message, reduced to keyed hashes that survive a change of form.
#[derive(Clone, PartialEq, Message)]
pub struct Utterance {
    #[prost(enumeration = "Speech", tag = "1")]
    pub speech: i32,
    /// The hash of its opening; zero when there is nothing to match.
    #[prost(fixed64, tag = "2")]
    pub key: u64,
    /// The hash of its ending, when it is longer than the opening.
    #[prost(fixed32, tag = "3")]
    pub ending: u32,
    /// How much normalised text it has, in bytes, up to the length of an opening.
    #[prost(uint32, tag = "4")]
    pub weight: u32,
    /// For a question, a Bloom filter of its words: low and high half.
    #[prost(fixed64, tag = "5")]
    pub words_low: u64,
    #[prost(fixed64, tag = "6")]
    pub words_high: u64,
    /// The message as `{role, parts}` JSON; empty where it is not needed or not allowed.
    #[prost(string, tag = "7")]
    pub json: String,
    /// The hash of what may be quoted in its place: the text of a tool request, or the longest text in JSON.
    #[prost(fixed64, tag = "8")]
    pub text_key: u64,
}

/// An anonymous ID is tied to a user.
#[derive(Clone, PartialEq, Message)]
pub struct Identify {
    #[prost(string, tag = "1")]
    pub signal_id: String,
    #[prost(fixed64, tag = "2")]
    pub time: u64,
    #[prost(string, tag = "3")]
    pub service: String,
    #[prost(string, tag = "4")]
    pub user: String,
    #[prost(string, tag = "5")]
    pub anonymous: String,
    #[prost(string, tag = "6")]
    pub session: String,
    /// A JSON object.
    #[prost(string, tag = "7")]
    pub traits: String,
}
