//! What a span or log record says, whichever library wrote it. An empty string means that the value is unknown.
//!
//! The structs are generated from `schemas/traces.proto`, since they travel on the traces topic.

pub use crate::generated::{Call, Context, Facts, Operation};

impl Operation {
    /// The calls to a model that are no part of a chat.
    const BESIDE_CHAT: [Self; 5] =
        [Self::Embeddings, Self::Rerank, Self::ImageGeneration, Self::TextToSpeech, Self::SpeechToText];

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
            Self::Rerank => "rerank",
            Self::ImageGeneration => "image_generation",
            Self::TextToSpeech => "text_to_speech",
            Self::SpeechToText => "speech_to_text",
        })
    }

    /// A model writes a reply.
    pub fn is_inference(self) -> bool {
        matches!(self, Self::Chat | Self::TextCompletion | Self::GenerateContent)
    }

    /// A model runs, so the work gets a `response` record.
    pub fn calls_model(self) -> bool {
        self.is_inference() || Self::BESIDE_CHAT.contains(&self)
    }

    /// Whether a `response` record with this `operation` is part of a chat.
    pub fn is_chat_response(name: Option<&str>) -> bool {
        Self::BESIDE_CHAT.iter().all(|operation| operation.name() != name)
    }
}

impl Call {
    pub fn model(&self) -> &str {
        if self.response_model.is_empty() { &self.request_model } else { &self.response_model }
    }
}
