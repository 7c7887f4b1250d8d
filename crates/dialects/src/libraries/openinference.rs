//! OpenInference, which Arize Phoenix uses.

use spanloom_model::facts::{Facts, Operation};

use crate::dialect::Dialect;
use crate::dialect::Field::*;
use crate::vocabulary::Found;

pub(super) const DIALECT: Dialect = Dialect {
    scopes: &["openinference.", "@arizeai/"],
    keys: &[
        ("openinference.span.kind", Marker),
        ("llm.provider", Provider),
        ("llm.system", Provider),
        ("llm.request.model_name", RequestModel),
        ("llm.response.model_name", ResponseModel),
        ("llm.model_name", ResponseModel),
        ("embedding.model_name", ResponseModel),
        ("llm.finish_reason", FinishReason),
        ("llm.token_count.prompt", InputTokens),
        ("llm.token_count.completion", OutputTokens),
        ("llm.token_count.prompt_details.cache_read", CacheReadTokens),
        ("llm.token_count.prompt_details.cache_write", CacheWriteTokens),
        ("llm.token_count.completion_details.reasoning", ReasoningTokens),
        ("llm.invocation_parameters", Parameters),
        ("embedding.invocation_parameters", Parameters),
        ("llm.input_messages", InputMessages),
        ("llm.output_messages", OutputMessages),
        ("input.value", RawInput),
        ("output.value", RawOutput),
    ],
    kind_keys: &["openinference.span.kind"],
    kinds: &[
        ("LLM", Operation::Chat),
        ("TOOL", Operation::ExecuteTool),
        ("AGENT", Operation::InvokeAgent),
        ("EMBEDDING", Operation::Embeddings),
        ("RETRIEVER", Operation::Retrieval),
        ("GUARDRAIL", Operation::Guardrail),
        ("EVALUATOR", Operation::Evaluation),
    ],
    flat_messages: &[("llm.input_messages.", "llm.output_messages."), ("llm.prompts.", "llm.choices.")],
    content: &[
        "llm.tools*",
        "llm.function_call",
        "llm.prompt_template.template",
        "llm.prompt_template.variables",
        "tool.parameters",
        "tool.json_schema",
        "embedding.embeddings*",
        "retrieval.documents*",
        "reranker.query",
        "reranker.*_documents*",
        "document.*",
        "input.images*",
        "output.images*",
        "input.audio.*",
        "output.audio.*",
    ],
    session_is_thread: true,
    named_by_span: true,
    refine,
    ..Dialect::EMPTY
};

/// `agent.name` and `tool.name` are read here, since log shippers and build tools use the same keys.
fn refine(found: &Found<'_, '_>, facts: &mut Facts) {
    if facts.operation() == Operation::None {
        return;
    }
    if facts.context.agent_name.is_empty() {
        facts.context.agent_name = found.text_of("agent.name");
    }
    let agent = &mut facts.context.agent_name;
    match Operation::try_from(facts.operation) {
        Ok(Operation::ExecuteTool) if facts.tool_name.is_empty() => facts.tool_name = found.text_of("tool.name"),
        Ok(Operation::InvokeAgent) if agent.is_empty() => {
            *agent = ["graph.node.name", "graph.node.id"]
                .iter()
                .map(|key| found.text_of(key))
                .find(|name| !name.is_empty())
                .unwrap_or_default();
            // The OpenAI Agents SDK's root is of this kind, and only coordinates agents.
            if agent.is_empty() && found.scope.ends_with("agents") && found.scope.contains("openai") {
                facts.set_operation(Operation::InvokeWorkflow);
            }
        }

        _ => {}
    }
}
