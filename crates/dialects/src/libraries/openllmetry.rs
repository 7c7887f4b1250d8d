//! OpenLLMetry, by Traceloop. Old versions write flat `gen_ai.prompt.N` keys, and current ones follow the conventions.

use spanloom_model::facts::{Facts, Operation};

use crate::dialect::Dialect;
use crate::dialect::Field::*;
use crate::vocabulary::Found;

pub(super) const DIALECT: Dialect = Dialect {
    keys: &[
        ("llm.request.type", Marker),
        ("traceloop.span.kind", Marker),
        ("traceloop.workflow.name", Workflow),
        ("llm.vendor", Provider),
        ("llm.request.model", RequestModel),
        ("llm.response.model", ResponseModel),
        ("gen_ai.completion.0.finish_reason", FinishReason),
        ("llm.response.finish_reason", FinishReason),
        ("llm.usage.prompt_tokens", InputTokens),
        ("llm.usage.completion_tokens", OutputTokens),
        ("llm.usage.reasoning_tokens", ReasoningTokens),
        ("traceloop.entity.input", RawInput),
        ("traceloop.entity.output", RawOutput),
        ("traceloop.association.properties.user_id", User),
        ("llm.user", User),
        ("gen_ai.user", User),
    ],
    metadata_prefixes: &["traceloop.association.properties."],
    kind_keys: &["llm.request.type", "traceloop.span.kind"],
    kinds: &[
        ("chat", Operation::Chat),
        ("completion", Operation::TextCompletion),
        ("generation", Operation::GenerateContent),
        ("embedding", Operation::Embeddings),
        ("workflow", Operation::InvokeWorkflow),
        ("agent", Operation::InvokeAgent),
        ("tool", Operation::ExecuteTool),
        ("guardrail", Operation::Guardrail),
    ],
    flat_messages: &[("llm.prompts.", "llm.completions.")],
    content: &[
        "llm.request.functions.*",
        "llm.headers",
        "gen_ai.request.structured_output_schema",
        "traceloop.prompt.template*",
        "db.query.result*",
        "db.query.embeddings*",
        "db.search.result*",
        "db.chroma.*document*",
    ],
    refine,
    ..Dialect::EMPTY
};

fn refine(found: &Found<'_, '_>, facts: &mut Facts) {
    let operation = facts.operation();
    // Old versions overwrite the workflow's name with the agent's below it, so there it is left to inheritance.
    let is_current = found.attributes.get("gen_ai.operation.name").is_some() || found.has(AgentName);
    if operation != Operation::InvokeWorkflow && !is_current {
        facts.context.workflow = found.text_of("gen_ai.workflow.name");
    }
    let subject = match operation {
        Operation::InvokeAgent => &mut facts.context.agent_name,
        Operation::ExecuteTool => &mut facts.tool_name,
        Operation::InvokeWorkflow => {
            if facts.context.workflow_version.is_empty() {
                facts.context.workflow_version = found.text_of("traceloop.entity.version");
            }
            &mut facts.context.workflow
        }
        _ => return,
    };
    if subject.is_empty() {
        *subject = found.text_of("traceloop.entity.name");
    }
}
