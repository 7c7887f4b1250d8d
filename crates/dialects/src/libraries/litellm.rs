//! LiteLLM, as a library and as a proxy. Its operation may be the name of the function that was called.

use spanloom_model::facts::Operation;

use crate::dialect::Dialect;
use crate::dialect::Field::*;

pub(super) const DIALECT: Dialect = Dialect {
    scopes: &["litellm"],
    keys: &[
        ("litellm.call_id", Marker),
        ("litellm.call_type", Marker),
        ("metadata.user_api_key_hash", Marker),
        ("litellm.end_user.id", User),
        ("metadata.user_api_key_end_user_id", User),
    ],
    kind_keys: &["gen_ai.operation.name", "llm.request.type", "litellm.call_type"],
    kinds: &[
        ("completion", Operation::Chat),
        ("acompletion", Operation::Chat),
        ("responses", Operation::Chat),
        ("aresponses", Operation::Chat),
        ("anthropic_messages", Operation::Chat),
        ("atext_completion", Operation::TextCompletion),
        ("agenerate_content", Operation::GenerateContent),
        ("embedding", Operation::Embeddings),
        ("aembedding", Operation::Embeddings),
        ("call_mcp_tool", Operation::ExecuteTool),
    ],
    // The span `raw_gen_ai_request` has each field of the request and response as `llm.PROVIDER.FIELD`.
    content: &["llm.*.system", "llm.*.tools", "gen_ai.tool.*.parameters", "guardrail_response", "hidden_params"],
    ..Dialect::EMPTY
};
