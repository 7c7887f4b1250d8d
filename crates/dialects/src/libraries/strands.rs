//! Strands Agents. Messages are span events, in Bedrock's shape.

use spanloom_model::facts::Operation;

use crate::dialect::Dialect;
use crate::dialect::Field::*;

pub(super) const DIALECT: Dialect = Dialect {
    scopes: &["strands"],
    keys: &[("gen_ai.event.start_time", Marker), ("gen_ai.usage.cache_write_input_tokens", CacheWriteTokens)],
    kind_keys: &["gen_ai.operation.name"],
    kinds: &[("invoke_graph", Operation::InvokeWorkflow), ("invoke_swarm", Operation::InvokeWorkflow)],
    content: &["tool.result", "system_prompt", "gen_ai.agent.tools", "gen_ai.tool.json_schema", "gen_ai.choice*"],
    refine: |found, facts| {
        let is_own = found.attributes.get("gen_ai.event.start_time").is_some();
        // An agent's span has the totals of the agent's whole life, earlier traces included.
        if is_own && matches!(facts.operation(), Operation::InvokeAgent | Operation::InvokeWorkflow) {
            facts.call = None;
        }
        if is_own && let Some(call) = &mut facts.call {
            let millis = found.attributes.get("gen_ai.server.time_to_first_token").and_then(|value| value.as_number());
            call.time_to_first_chunk_seconds = millis.filter(|millis| *millis > 0.0).map(|millis| millis / 1000.0);
        }
    },
    ..Dialect::EMPTY
};
