//! What a span or log record says, whichever library wrote it. An empty string means that the value is unknown.
//!
//! The structs are generated from `schemas/traces.proto`, since they travel on the traces topic.

pub use crate::generated::{Call, Context, Facts, Operation};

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

impl Call {
    pub fn model(&self) -> &str {
        if self.response_model.is_empty() { &self.request_model } else { &self.response_model }
    }
}
