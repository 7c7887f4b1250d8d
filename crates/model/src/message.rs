//! Messages in the `{role, parts}` form of the OpenTelemetry conventions.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    System,
    User,
    Assistant,
    Tool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Message<'a> {
    pub role: Role,
    pub parts: Vec<Part<'a>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Part<'a> {
    Text {
        content: Cow<'a, str>,
    },
    Reasoning {
        content: Cow<'a, str>,
    },
    ToolCall {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        id: Option<Cow<'a, str>>,
        name: Cow<'a, str>,
        #[serde(default, skip_serializing_if = "Value::is_null")]
        arguments: Value,
    },
    ToolCallResponse {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        id: Option<Cow<'a, str>>,
        #[serde(default)]
        response: Value,
    },
    /// Inline media. Only its size and SHA-256 are kept.
    Blob {
        modality: Cow<'a, str>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        mime_type: Option<Cow<'a, str>>,
        sha256: String,
        bytes: u64,
    },
    Uri {
        modality: Cow<'a, str>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        mime_type: Option<Cow<'a, str>>,
        uri: Cow<'a, str>,
    },
    File {
        modality: Cow<'a, str>,
        file_id: Cow<'a, str>,
    },
}

impl<'a> Message<'a> {
    pub fn text(role: Role, content: impl Into<Cow<'a, str>>) -> Self {
        Self { role, parts: vec![Part::Text { content: content.into() }] }
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().filter_map(|part| match part {
            Part::Text { content } => Some(content.as_ref()),
            _ => None,
        })
    }
}

/// What a model was sent and what it answered.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Exchange<'a> {
    /// In the order sent, system instructions first.
    pub input: Vec<Message<'a>>,
    /// One message for each choice.
    pub output: Vec<Message<'a>>,
    /// The JSON was cut off; only its whole messages are here.
    pub truncated: bool,
    /// Something that should hold messages could not be read as any.
    pub malformed: bool,
}
