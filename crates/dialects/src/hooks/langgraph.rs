//! LangGraph's prebuilt agents, whose steps have the same names in every agent.

use spanloom_model::facts::{Facts, Operation};
use spanloom_model::text::bounded_name;

use crate::field::Field;
use crate::found::Found;

const STEPS: [&str; 3] = ["agent", "call_agent", "acall_agent"];

pub(super) fn name_agent(found: &Found<'_, '_>, facts: &mut Facts) {
    let is_unnamed = facts.operation() == Operation::InvokeAgent && facts.context.agent_name.is_empty();
    if is_unnamed && STEPS.contains(&found.item.name) {
        facts.context.agent_name = enclosing_node(found).unwrap_or_default();
    }
}

/// The namespace lists the nodes from the outermost graph inwards, as in `supervisor:ID|agent:ID`.
fn enclosing_node(found: &Found<'_, '_>) -> Option<String> {
    let namespace = found.document(Field::Metadata)?.object()?.text(&["langgraph_checkpoint_ns"])?;
    let mut nodes = namespace.rsplit('|').filter_map(|level| Some(level.split_once(':')?.0));
    // An agent that a tool runs is no node.
    nodes.find(|node| !STEPS.contains(node)).filter(|node| *node != "tools").map(bounded_name)
}
