//! Log records and span events, which a dialect knows by their name.

use schemars::JsonSchema;
use serde::Deserialize;
use spanloom_model::message::Role;

use super::words::OperationName;
use super::{Checked, Condition, FactSources, Many, MessageRule, Pattern, Source};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an event, such as {name: app.llm_call, holds: call}")]
#[schemars(rename = "Event")]
pub(crate) struct EventRule {
    /// The event's name. That of a log record is its `event_name`, or its attribute `event.name`.
    pub name: Many<Pattern>,
    /// Tests the scope, and the event's own attributes.
    #[serde(default)]
    pub when: Condition,
    pub holds: Holds,
    /// What a log record does, unless the dialect's `operation` tells. The default is `chat`.
    #[serde(default)]
    pub operation: Option<OperationName>,
    /// Sources that count for this log record only, before the dialect's other ones.
    #[serde(default)]
    #[schemars(extend("propertyNames" = {"$ref": "#/$defs/Fact"}))]
    pub facts: FactSources,
    /// The same for the messages of an event that holds a `call`, a `tool_call` or `messages`.
    #[serde(default)]
    pub messages: Checked<MessageRule>,
    /// Where the plain text of the message, prompt or reply is.
    #[serde(default)]
    pub text: Many<Source>,
    /// Where it is in any other form, such as a `{role, content}` object. The default is the body.
    #[serde(default)]
    pub from: Many<Source>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Holds {
    /// What a span would hold. Its attributes, and the entries of a body that is a map, are read like a span's.
    Call,
    /// A tool call that has ended. Under `messages`, `input` is its arguments and `output` its result.
    ToolCall,
    /// The prompt and the reply of the span that it names, and no call of its own.
    Messages,
    /// Nothing to read, since other records say it all.
    Nothing,
    /// A whole prompt.
    Input,
    /// A whole reply.
    Output,
    /// One message of the prompt.
    SystemMessage,
    /// One message of the prompt.
    UserMessage,
    /// One message of the prompt: an earlier reply.
    AssistantMessage,
    /// One message of the prompt: a tool's result.
    ToolMessage,
    /// One message of the reply.
    Choice,
}

impl Holds {
    /// Who speaks, unless a message says so itself.
    pub fn role(self) -> Role {
        match self {
            Self::Call | Self::Messages | Self::Nothing | Self::Input | Self::UserMessage => Role::User,
            Self::Output | Self::AssistantMessage | Self::Choice => Role::Assistant,
            Self::SystemMessage => Role::System,
            Self::ToolCall | Self::ToolMessage => Role::Tool,
        }
    }
}
