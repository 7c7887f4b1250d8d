//! OpenLIT: the conventions, with further operations and keys.

use spanloom_model::facts::Operation;

use crate::dialect::Dialect;
use crate::dialect::Field::*;

pub(super) const DIALECT: Dialect = Dialect {
    scopes: &["openlit"],
    keys: &[
        ("gen_ai.sdk.version", Marker),
        ("gen_ai.user.id", User),
        ("gen_ai.request.user", User),
        ("gen_ai.session.id", Session),
        ("gen_ai.agent.session_id", Session),
        ("gen_ai.usage.prompt_tokens_details.cached_tokens", CacheReadTokens),
        ("gen_ai.usage.prompt_tokens_details.cache_creation_tokens", CacheWriteTokens),
        ("gen_ai.usage.completion_tokens_details.reasoning_tokens", ReasoningTokens),
        ("gen_ai.content.prompt", RawInput),
        ("gen_ai.content.completion", RawOutput),
    ],
    kind_keys: &["gen_ai.operation.name"],
    kinds: &[
        ("embedding", Operation::Embeddings),
        ("retrieve", Operation::Retrieval),
        ("vectordb", Operation::Retrieval),
        ("agent", Operation::InvokeAgent),
    ],
    content: &[
        "gen_ai.response.tool_calls",
        "gen_ai.response.image*",
        "gen_ai.serialized.doc",
        "gen_ai.memory.metadata",
        "mcp.completion.argument.value",
        "db.where_document",
    ],
    refine: |found, facts| {
        // It repeats the whole duration here for a call that is not streamed.
        if let Some(call) = &mut facts.call
            && found.attributes.get("gen_ai.request.stream") == Some(spanloom_otlp::Value::Bool(true))
        {
            let seconds = found.attributes.get("gen_ai.server.time_to_first_token").and_then(|value| value.as_number());
            call.time_to_first_chunk_seconds = call.time_to_first_chunk_seconds.or(seconds.filter(|time| *time > 0.0));
        }
    },
    ..Dialect::EMPTY
};
