//! What a span or log record says, whichever library wrote it. Empty text means "not said".
//!
//! These are stored on the traces topic, as `schemas/traces.proto` describes. A tag is never reused.

use prost::{Enumeration, Message};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Enumeration)]
#[repr(i32)]
pub enum Operation {
    /// Not AI activity.
    None = 0,
    Chat = 1,
    TextCompletion = 2,
    GenerateContent = 3,
    Embeddings = 4,
    Retrieval = 5,
    ExecuteTool = 6,
    CreateAgent = 7,
    InvokeAgent = 8,
    InvokeWorkflow = 9,
    Guardrail = 10,
    Evaluation = 11,
    /// AI activity of another kind, such as a chain, a step or a wrapper.
    Other = 12,
}

impl Operation {
    pub fn name(self) -> Option<&'static str> {
        Some(match self {
            Self::None => return None,
            Self::Chat => "chat",
            Self::TextCompletion => "text_completion",
            Self::GenerateContent => "generate_content",
            Self::Embeddings => "embeddings",
            Self::Retrieval => "retrieval",
            Self::ExecuteTool => "execute_tool",
            Self::CreateAgent => "create_agent",
            Self::InvokeAgent => "invoke_agent",
            Self::InvokeWorkflow => "invoke_workflow",
            Self::Guardrail => "guardrail",
            Self::Evaluation => "evaluation",
            Self::Other => "other",
        })
    }

    /// A model writes a reply.
    pub fn is_inference(self) -> bool {
        matches!(self, Self::Chat | Self::TextCompletion | Self::GenerateContent)
    }
}

/// What passes from a span to its descendants.
#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub struct Context {
    #[prost(string, tag = "1")]
    pub user: String,
    #[prost(string, tag = "2")]
    pub anonymous: String,
    #[prost(string, tag = "3")]
    pub session: String,
    /// The app's own conversation ID.
    #[prost(string, tag = "4")]
    pub conversation: String,
    /// A conversation ID that a library may have invented for this trace alone.
    #[prost(string, tag = "5")]
    pub minted_conversation: String,
    #[prost(string, tag = "6")]
    pub agent_name: String,
    #[prost(string, tag = "7")]
    pub agent_id: String,
    #[prost(string, tag = "8")]
    pub workflow: String,
    #[prost(string, tag = "9")]
    pub workflow_version: String,
    #[prost(string, tag = "10")]
    pub framework: String,
    #[prost(string, tag = "11")]
    pub task: String,
    #[prost(string, tag = "12")]
    pub task_type: String,
    #[prost(string, tag = "13")]
    pub capability: String,
    #[prost(string, tag = "14")]
    pub step: String,
}

/// Input includes cache reads and writes; output includes reasoning.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Usage {
    #[prost(uint64, optional, tag = "1")]
    pub input: Option<u64>,
    #[prost(uint64, optional, tag = "2")]
    pub output: Option<u64>,
    #[prost(uint64, optional, tag = "3")]
    pub cache_read: Option<u64>,
    #[prost(uint64, optional, tag = "4")]
    pub cache_write: Option<u64>,
    #[prost(uint64, optional, tag = "5")]
    pub reasoning: Option<u64>,
}

impl Usage {
    pub fn is_known(&self) -> bool {
        self.input.is_some() || self.output.is_some()
    }
}

/// One description of a call to a model. Several may describe the same call.
#[derive(Clone, PartialEq, Message)]
pub struct Call {
    /// The span only sums up the calls beneath it, as agents and wrappers do. It counts when there are none.
    #[prost(bool, tag = "1")]
    pub summary: bool,
    #[prost(string, tag = "2")]
    pub provider: String,
    #[prost(string, tag = "3")]
    pub request_model: String,
    #[prost(string, tag = "4")]
    pub response_model: String,
    #[prost(string, tag = "5")]
    pub response_id: String,
    #[prost(string, tag = "6")]
    pub previous_response_id: String,
    #[prost(message, required, tag = "7")]
    pub usage: Usage,
    #[prost(double, optional, tag = "8")]
    pub time_to_first_chunk_seconds: Option<f64>,
    #[prost(string, tag = "9")]
    pub finish_reason: String,
    /// The library sends this call's messages as log records, so they are worth a wait.
    #[prost(bool, tag = "10")]
    pub content_in_logs: bool,
}

impl Call {
    pub fn model(&self) -> &str {
        if self.response_model.is_empty() { &self.request_model } else { &self.response_model }
    }
}

#[derive(Clone, PartialEq, Message)]
pub struct Facts {
    #[prost(enumeration = "Operation", tag = "1")]
    pub operation: i32,
    #[prost(message, required, tag = "2")]
    pub context: Context,
    #[prost(message, optional, tag = "3")]
    pub call: Option<Call>,
    #[prost(string, tag = "4")]
    pub tool_name: String,
    /// The value of `app.task.outcome`.
    #[prost(string, tag = "5")]
    pub task_outcome: String,
    /// The names of events that tell of a loop or budget limit, such as `agent.budget.exhausted`.
    #[prost(string, repeated, tag = "6")]
    pub limits: Vec<String>,
    /// The library drops the app's own spans, so a missing parent is not worth a long wait.
    #[prost(bool, tag = "7")]
    pub parents_may_be_dropped: bool,
    #[prost(string, tag = "8")]
    pub entity_name: String,
    #[prost(string, tag = "9")]
    pub entity_type: String,
    /// A JSON object: title to value.
    #[prost(string, tag = "10")]
    pub highlights: String,
    #[prost(string, tag = "11")]
    pub workflow_description: String,
}
