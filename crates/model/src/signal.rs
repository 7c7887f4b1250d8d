//! The internal signals topic: feedback, events and evaluations that are yet to be joined.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{Millis, Nanos, SpanId, Tenant, TraceId};

pub const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SignalKind {
    #[default]
    Feedback,
    Event,
    Evaluation,
}

/// What an evaluation rests on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Evidence {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub criterion: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub explanation: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evaluator: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evaluator_version: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rubric_version: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub evidence_refs: Vec<String>,
}

/// Empty text means "not said".
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Signal {
    pub version: u32,
    pub tenant: Tenant,
    /// When the input reached Kafka.
    pub ingested: Millis,
    /// The sender's ID for it, or else a hash of what was sent.
    pub id: String,
    pub time: Nanos,
    pub service: String,
    pub environment: String,
    pub release: String,
    pub kind: SignalKind,
    pub name: String,
    pub value: Value,
    pub comment: String,
    pub properties: Map<String, Value>,
    pub evidence: Evidence,
    pub response_id: String,
    pub trace_id: Option<TraceId>,
    pub span_id: Option<SpanId>,
    pub conversation_id: String,
    pub user_id: String,
    pub anonymous_id: String,
    pub session_id: String,
    pub agent_name: String,
    pub task_type: String,
}
