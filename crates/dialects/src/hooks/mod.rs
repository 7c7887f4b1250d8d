//! Code for what a dialect file cannot say. A file asks for a hook by its name, and it then runs on that dialect's
//! spans, after their facts have been read. It asks for a [`Shape`] of messages in the same way.

mod adot;
mod dspy;
mod langfuse;
mod langgraph;
mod litellm;
mod monocle;
mod printed_calls;
mod shape;
mod smolagents;

use schemars::JsonSchema;
use serde::Deserialize;
use spanloom_model::facts::Facts;
use spanloom_model::message::Exchange;
use spanloom_otlp::Value;

pub(crate) use self::printed_calls::read_printed_tool_calls;
pub(crate) use self::shape::Shape;
use crate::found::Found;

/// Takes off the templates that no file can describe. Like those in files, they count on the spans of every dialect.
pub(crate) fn strip_templates(exchange: &mut Exchange<'_>) {
    dspy::strip(exchange);
    smolagents::strip(exchange);
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Hook {
    /// A conversation ID that equals `crewai.task.id` names only that task.
    CrewaiTaskId,
    /// Adds up `langfuse.observation.usage_details`, where each token is under one key only.
    LangfuseUsage,
    /// Names a step of a prebuilt agent after the node that the agent is in its graph.
    LanggraphAgentName,
    /// Reads the span `raw_gen_ai_request`, whose keys have the provider's name in them.
    LitellmRawRequest,
    /// A conversation ID that is a UUID of version 7 may have been invented for one trace.
    UuidV7IsMinted,
}

impl Hook {
    pub fn name(self) -> &'static str {
        match self {
            Self::CrewaiTaskId => "crewai_task_id",
            Self::LanggraphAgentName => "langgraph_agent_name",
            Self::LangfuseUsage => "langfuse_usage",
            Self::LitellmRawRequest => "litellm_raw_request",
            Self::UuidV7IsMinted => "uuid_v7_is_minted",
        }
    }

    pub fn run(self, found: &Found<'_, '_>, facts: &mut Facts) {
        match self {
            Self::CrewaiTaskId => {
                let task = found.item.attributes.get("crewai.task.id").and_then(Value::as_str);
                if task == Some(&facts.context.conversation) {
                    facts.context.conversation.clear();
                }
            }
            Self::LanggraphAgentName => langgraph::name_agent(found, facts),
            Self::LangfuseUsage => langfuse::read_usage(found, facts),
            Self::LitellmRawRequest => litellm::read_raw_request(found, facts),
            Self::UuidV7IsMinted if is_uuid_v7(&facts.context.conversation) => {
                facts.context.minted_conversation = std::mem::take(&mut facts.context.conversation);
            }
            Self::UuidV7IsMinted => {}
        }
    }
}

fn is_uuid_v7(id: &str) -> bool {
    id.len() == 36
        && id.bytes().enumerate().all(|(index, byte)| match index {
            8 | 13 | 18 | 23 => byte == b'-',
            14 => byte == b'7',
            _ => byte.is_ascii_hexdigit(),
        })
}
