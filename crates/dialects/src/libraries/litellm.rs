//! LiteLLM, as a library and as a proxy. Its operation may be the name of the function that was called.

use spanloom_model::facts::{Call, Facts, Operation};

use crate::dialect::Dialect;
use crate::dialect::Field::*;
use crate::node::Node;
use crate::vocabulary::Found;
use crate::{provider, usage};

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
    refine,
    ..Dialect::EMPTY
};

fn refine(found: &Found<'_, '_>, facts: &mut Facts) {
    if found.name == "raw_gen_ai_request"
        && let Some(call) = raw_call(found)
    {
        facts.set_operation(if call.usage.output.unwrap_or(0) > 0 { Operation::Chat } else { Operation::Embeddings });
        facts.call = Some(call);
    } else if let (Some(call), Some(counts)) = (&mut facts.call, found.attributes.get("metadata.usage_object")) {
        let details = Node::with_python_dict(counts, |counts| Some(usage::as_written(counts))).unwrap_or_default();
        call.usage.fill(&details);
    }
}

/// Under a span of the app's, each call overwrites the attributes of the last. Only these children keep them apart.
fn raw_call(found: &Found<'_, '_>) -> Option<Call> {
    found.attributes.iter().find_map(|attribute| {
        let name = attribute.key.strip_prefix("llm.")?.strip_suffix(".usage")?;
        let usage = Node::with_python_dict(attribute.value, |counts| Some(usage::of_provider(counts)))?;
        usage.is_known().then(|| Call {
            provider: provider::standard_name(spanloom_model::text::bounded_name(name)),
            response_model: found.text_of(&format!("llm.{name}.model")),
            response_id: found.text_of(&format!("llm.{name}.id")),
            usage,
            ..Call::default()
        })
    })
}
