//! The records that add to earlier ones, or take their place.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::{Entity, FeedbackRecord, Header, Work};
use crate::message::Message;
use crate::{Digest, SpanId, TraceId};

/// What earlier records of a trace lacked, since they were published before its root or another description came.
///
/// The records of these spans take each value that they lack, dimensions name by name. A value that they have stays,
/// unless `replaces` names it.
#[derive(Debug, Serialize, JsonSchema)]
pub struct AmendRecord<'a> {
    #[serde(flatten)]
    pub header: Header<'a>,
    pub trace_id: TraceId,
    /// At most 1,000. More spans get further records.
    pub span_ids: &'a [SpanId],
    #[serde(flatten)]
    pub work: Work<'a>,
    /// Values of this record that hold even where the earlier ones have another, since that was only a key's owner or a
    /// default: `user_id`, or `dimensions.NAME`.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub replaces: &'a [String],
    /// Entities that the spans are beneath, and that the `entities` of their responses lack.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub entities: &'a [Entity<'a>],
    pub totals: AmendedTotals,
    /// Where another trace describes one call of this one: the `id` of that call's `response` record.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response_record_id: Option<Digest>,
    /// The `id` that the other description would have had. The `follows` of a later call may name it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duplicate_record_id: Option<Digest>,
    /// As on a `response` record, from the other description.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub follows: Option<Digest>,
    /// As on a `response` record, from the other description.
    #[schemars(with = "Option<Vec<Message<'static>>>")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub messages: Option<&'a RawValue>,
}

/// What the responses of the amended spans add up to. They have been counted already.
#[derive(Clone, Copy, Debug, Default, Serialize, serde::Deserialize, JsonSchema)]
pub struct AmendedTotals {
    pub responses: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input_tokens: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub output_tokens: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cost_usd: Option<f64>,
}

/// A piece of feedback has a new value, or was withdrawn. It takes the place of the `feedback` record.
#[derive(Debug, Serialize, JsonSchema)]
pub struct FeedbackChangeRecord<'a> {
    #[serde(flatten)]
    pub feedback: FeedbackRecord<'a>,
    /// The `id` of the `feedback` record.
    pub feedback_id: Digest,
    /// From 1. The highest holds, in whatever order they are read.
    pub revision: u32,
    /// The feedback no longer counts.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub withdrawn: bool,
    /// The name that it had until now. Absent if it was withdrawn, or is not known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub previous_name: Option<&'a str>,
    /// The value that it had until now, if that was a number or a boolean.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub previous_value: Option<&'a Value>,
}
