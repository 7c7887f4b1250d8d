//! Google's Agent Development Kit. Its `call_llm` span and the `generate_content` span below describe one call.

use spanloom_model::facts::{Facts, Operation};

use crate::dialect::Dialect;
use crate::dialect::Field::*;
use crate::vocabulary::Found;

pub(super) const DIALECT: Dialect = Dialect {
    scopes: &["gcp.vertex.agent"],
    keys: &[
        ("gcp.vertex.agent.session_id", ThreadSession),
        ("gcp.vertex.agent.llm_request", RawInput),
        ("gcp.vertex.agent.llm_response", RawOutput),
        ("gcp.vertex.agent.invocation_id", Marker),
    ],
    content: &[
        "gcp.vertex.agent.tool_call_args",
        "gcp.vertex.agent.tool_response",
        "gcp.vertex.agent.data",
        "adk.experimental.grounding.web_search_queries",
        "http.request.body.content",
        "http.response.body.content",
    ],
    refine,
    ..Dialect::EMPTY
};

fn refine(found: &Found<'_, '_>, facts: &mut Facts) {
    if found.name == "call_llm" && facts.operation() == Operation::Chat {
        facts.set_operation(Operation::GenerateContent);
    }
    // Old versions name the agent only in the span's name.
    if let Some(agent) = found.name.strip_prefix("agent_run [").and_then(|rest| rest.strip_suffix(']')) {
        facts.set_operation(Operation::InvokeAgent);
        facts.context.agent_name = spanloom_model::text::bounded_name(agent);
    }
}
