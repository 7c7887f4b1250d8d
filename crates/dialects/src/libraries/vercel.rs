//! The Vercel AI SDK. Versions 4 to 6 write `ai.*` keys; version 7 follows the conventions.

use spanloom_model::facts::{Facts, Operation};
use spanloom_model::usage::UsageKind;

use crate::dialect::Dialect;
use crate::dialect::Field::*;
use crate::node::Node;
use crate::usage;
use crate::vocabulary::Found;

pub(super) const DIALECT: Dialect = Dialect {
    keys: &[
        ("ai.operationId", Marker),
        ("ai.telemetry.functionId", AgentName),
        ("ai.toolCall.name", ToolName),
        ("ai.model.provider", Provider),
        ("ai.model.id", RequestModel),
        ("ai.response.model", ResponseModel),
        ("ai.response.id", ResponseId),
        ("ai.response.finishReason", FinishReason),
        ("ai.response.msToFirstChunk", FirstChunkMillis),
        ("ai.usage.inputTokens", InputTokens),
        ("ai.usage.promptTokens", InputTokens),
        ("ai.usage.tokens", InputTokens),
        ("ai.usage.outputTokens", OutputTokens),
        ("ai.usage.completionTokens", OutputTokens),
        ("ai.usage.inputTokenDetails.cacheReadTokens", CacheReadTokens),
        ("ai.usage.cachedInputTokens", CacheReadTokens),
        ("ai.usage.inputTokenDetails.cacheWriteTokens", CacheWriteTokens),
        ("ai.usage.outputTokenDetails.reasoningTokens", ReasoningTokens),
        ("ai.usage.reasoningTokens", ReasoningTokens),
        ("ai.prompt.messages", InputMessages),
        ("ai.prompt", RawInput),
        ("ai.response.text", OutputText),
        ("ai.response.object", OutputText),
        ("ai.result.text", OutputText),
        ("ai.result.object", OutputText),
        ("ai.response.reasoning", OutputReasoning),
        ("ai.response.toolCalls", OutputToolCalls),
        ("ai.result.toolCalls", OutputToolCalls),
    ],
    metadata_prefixes: &["ai.telemetry.metadata.", "ai.settings.context.", "ai.settings.runtimeContext."],
    kind_keys: &["ai.operationId"],
    kinds: &[
        ("ai.generateText.doGenerate", Operation::Chat),
        ("ai.streamText.doStream", Operation::Chat),
        ("ai.generateObject.doGenerate", Operation::Chat),
        ("ai.streamObject.doStream", Operation::Chat),
        ("ai.generateText", Operation::InvokeAgent),
        ("ai.streamText", Operation::InvokeAgent),
        ("ai.generateObject", Operation::InvokeAgent),
        ("ai.streamObject", Operation::InvokeAgent),
        ("ai.toolCall", Operation::ExecuteTool),
        ("ai.embed.doEmbed", Operation::Embeddings),
        ("ai.embedMany.doEmbed", Operation::Embeddings),
        ("ai.embed", Operation::Other),
        ("ai.embedMany", Operation::Other),
    ],
    content: &[
        "ai.prompt.*",
        "ai.value",
        "ai.values",
        "ai.embedding",
        "ai.embeddings",
        "ai.response.files",
        "ai.schema",
    ],
    refine: read_cache_counts,
    ..Dialect::EMPTY
};

/// Before version 6, some cache counts are only in the provider's metadata, and Anthropic's input leaves cache out.
fn read_cache_counts(found: &Found<'_, '_>, facts: &mut Facts) {
    let Some(call) = &mut facts.call else { return };
    if found.attributes.get("ai.operationId").is_none()
        || found.attributes.get("ai.usage.inputTokenDetails.noCacheTokens").is_some()
    {
        return;
    }
    let metadata =
        found.attributes.get("ai.response.providerMetadata").and_then(|value| Node::document(value).object());
    if let Some(own) = metadata.and_then(|metadata| metadata.child(&["anthropic", "bedrock", "openai"])) {
        let cached_prompt = own.get("cachedPromptTokens").and_then(usage::count);
        let (outer, inner) = (usage::as_written(&own), own.child(&["usage"]).map(|counts| usage::as_written(&counts)));
        let inner = inner.unwrap_or_default();
        call.usage.cache_read = call.usage.cache_read.or(outer.cache_read).or(inner.cache_read).or(cached_prompt);
        call.usage.cache_write = call.usage.cache_write.or(outer.cache_write).or(inner.cache_write);
    }
    if matches!(call.provider.as_str(), "anthropic" | "aws.bedrock") {
        call.usage.include_parts(UsageKind::Input);
    }
}
