//! The OpenTelemetry GenAI conventions: the old, the released and the draft names.

use spanloom_model::facts::Operation;

use crate::dialect::Dialect;
use crate::dialect::Field::*;

pub(crate) const DIALECT: Dialect = Dialect {
    keys: &[
        ("gen_ai.operation.name", Marker),
        ("gen_ai.agent.name", AgentName),
        ("gen_ai.agent.id", AgentId),
        ("gen_ai.workflow.name", Workflow),
        ("gen_ai.workflow.version", WorkflowVersion),
        ("gen_ai.workflow.description", WorkflowDescription),
        ("gen_ai.framework", Framework),
        ("gen_ai.tool.name", ToolName),
        ("gen_ai.provider.name", Provider),
        ("gen_ai.system", Provider),
        ("gen_ai.request.model", RequestModel),
        ("gen_ai.response.model", ResponseModel),
        ("gen_ai.response.id", ResponseId),
        ("gen_ai.request.previous_response.id", PreviousResponseId),
        ("gen_ai.request.previous_response_id", PreviousResponseId),
        ("gen_ai.response.finish_reasons", FinishReason),
        ("gen_ai.response.time_to_first_chunk", FirstChunkSeconds),
        ("gen_ai.client.operation.time_to_first_chunk", FirstChunkSeconds),
        ("gen_ai.usage.input_tokens", InputTokens),
        ("gen_ai.usage.prompt_tokens", InputTokens),
        ("gen_ai.usage.output_tokens", OutputTokens),
        ("gen_ai.usage.completion_tokens", OutputTokens),
        ("gen_ai.usage.cache_read.input_tokens", CacheReadTokens),
        ("gen_ai.usage.cache_write.input_tokens", CacheWriteTokens),
        ("gen_ai.usage.cache_creation.input_tokens", CacheWriteTokens),
        ("gen_ai.usage.reasoning.output_tokens", ReasoningTokens),
        ("gen_ai.system_instructions", SystemInstructions),
        ("gen_ai.input.messages", InputMessages),
        ("gen_ai.output.messages", OutputMessages),
        ("gen_ai.prompt", RawInput),
        ("gen_ai.completion", RawOutput),
        // Spellings that were never in the conventions, and that several libraries share.
        ("gen_ai.usage.cache_read_input_tokens", CacheReadTokens),
        ("gen_ai.usage.cache_creation_input_tokens", CacheWriteTokens),
        ("gen_ai.usage.reasoning_tokens", ReasoningTokens),
        ("gen_ai.input_messages", InputMessages),
        ("gen_ai.output_messages", OutputMessages),
        ("gen_ai.workflow.input", RawInput),
        ("gen_ai.workflow.output", RawOutput),
    ],
    kind_keys: &["gen_ai.operation.name"],
    kinds: &[
        ("chat", Operation::Chat),
        ("execute_tool", Operation::ExecuteTool),
        ("invoke_agent", Operation::InvokeAgent),
        ("generate_content", Operation::GenerateContent),
        ("text_completion", Operation::TextCompletion),
        ("realtime_inference", Operation::Chat),
        ("embeddings", Operation::Embeddings),
        ("retrieval", Operation::Retrieval),
        ("create_agent", Operation::CreateAgent),
        ("invoke_workflow", Operation::InvokeWorkflow),
        ("workflow", Operation::InvokeWorkflow),
    ],
    flat_messages: &[("gen_ai.prompt.", "gen_ai.completion.")],
    content: &[
        "gen_ai.tool.definitions",
        "gen_ai.prompt.variable*",
        "gen_ai.memory.records",
        "gen_ai.content.*",
        // The fields of the events for one message.
        "content",
        "message",
        "tool_calls",
        "input",
        "output",
    ],
    refine: |found, facts| {
        // This operation reads a stored response again; no model runs.
        if facts.operation() == Operation::Other && found.kind("gen_ai.operation.name") == Some("fetch_response") {
            facts.call = None;
        }
    },
    ..Dialect::EMPTY
};
