//! Pydantic AI.

use spanloom_model::facts::{Facts, Operation};
use spanloom_model::message::{Exchange, Role};

use crate::dialect::Dialect;
use crate::dialect::Field::*;
use crate::messages::read_message;
use crate::node::{Ending, Node};
use crate::vocabulary::Found;

pub(super) const DIALECT: Dialect = Dialect {
    scopes: &["pydantic-ai"],
    keys: &[
        ("gen_ai.agent.call.id", Marker),
        ("model_request_parameters", Marker),
        ("pydantic_ai.all_messages", Marker),
        ("all_messages_events", Marker),
        ("gen_ai.aggregated_usage.input_tokens", InputTokens),
        ("gen_ai.aggregated_usage.output_tokens", OutputTokens),
        ("gen_ai.aggregated_usage.cache_read.input_tokens", CacheReadTokens),
        ("gen_ai.aggregated_usage.cache_creation.input_tokens", CacheWriteTokens),
        ("gen_ai.usage.details.cache_read_tokens", CacheReadTokens),
        ("gen_ai.usage.details.cache_read_input_tokens", CacheReadTokens),
        ("gen_ai.usage.details.cache_write_tokens", CacheWriteTokens),
        ("gen_ai.usage.details.cache_creation_input_tokens", CacheWriteTokens),
        ("gen_ai.usage.details.reasoning_tokens", ReasoningTokens),
        ("gen_ai.usage.details.thoughts_tokens", ReasoningTokens),
    ],
    metadata_prefixes: &["pydantic_ai.run.metadata."],
    content: &[
        "events",
        "all_messages_events",
        "final_result",
        "model_request_parameters",
        "tool_arguments",
        "tool_response",
        "pydantic_ai.tool.deferral.metadata",
    ],
    refine,
    messages: read_events,
    ..Dialect::EMPTY
};

fn refine(found: &Found<'_, '_>, facts: &mut Facts) {
    // Unless the app gives an ID, each run that starts without a history gets a new one.
    if is_uuid_v7(&facts.context.conversation) {
        facts.context.minted_conversation = std::mem::take(&mut facts.context.conversation);
    }
    // Before version 1.0 an agent's span has no operation.
    let agent = found.text_of("agent_name");
    if !agent.is_empty() && matches!(facts.operation(), Operation::None | Operation::Other) {
        facts.set_operation(Operation::InvokeAgent);
        if facts.context.agent_name.is_empty() {
            facts.context.agent_name = agent;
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

/// The first format lists a call's message events as JSON in one attribute.
pub(super) fn read_events<'a>(found: &Found<'_, 'a>, exchange: &mut Exchange<'a>) {
    let Some(events) = found.attributes.get("events").and_then(|value| Node::document(value).list()) else { return };
    if !exchange.input.is_empty() {
        return;
    }
    exchange.truncated |= events.ending == Ending::Cut;
    for event in events.items {
        let is_choice =
            event.object().and_then(|event| event.text(&["event.name"])).is_some_and(|name| name == "gen_ai.choice");
        let (side, role) =
            if is_choice { (&mut exchange.output, Role::Assistant) } else { (&mut exchange.input, Role::User) };
        side.extend(read_message(event, role).filter(|message| !message.parts.is_empty()));
    }
}
