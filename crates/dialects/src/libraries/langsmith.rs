//! LangSmith's OpenTelemetry exporter. Its `gen_ai.operation.name` calls a prompt template a chat.

use spanloom_model::facts::{Facts, Operation};

use crate::dialect::Dialect;
use crate::dialect::Field::*;
use crate::node::Node;
use crate::vocabulary::Found;
use crate::{provider, usage};

/// `langsmith.trace.session_id` is left out: it is the tracing project, not a user's session.
pub(super) const DIALECT: Dialect = Dialect {
    keys: &[("langsmith.span.kind", Marker)],
    metadata_prefixes: &["langsmith.metadata."],
    kind_keys: &["langsmith.span.kind"],
    kinds: &[
        ("llm", Operation::Chat),
        ("tool", Operation::ExecuteTool),
        ("retriever", Operation::Retrieval),
        ("embedding", Operation::Embeddings),
        ("chain", Operation::Other),
        ("prompt", Operation::Other),
        ("parser", Operation::Other),
    ],
    content: &["gen_ai.request.extra_query", "langsmith.request.headers"],
    named_by_span: true,
    refine,
    ..Dialect::EMPTY
};

fn refine(found: &Found<'_, '_>, facts: &mut Facts) {
    let Some(call) = &mut facts.call else { return };
    // Its `gen_ai.system` is a guess from the model's name.
    let named = found.text_of("langsmith.metadata.ls_provider");
    if !named.is_empty() {
        call.provider = provider::standard_name(named);
    }
    let detail =
        |key, name| Node::with_python_dict(found.attributes.get(key)?, |details| usage::count(details.get(name)?));
    let counts = &mut call.usage;
    if let Some(whole) =
        found.attributes.get("langsmith.metadata.usage_metadata").and_then(|value| Node::document(value).object())
    {
        counts.fill(&usage::as_written(&whole));
    }
    counts.cache_read = counts.cache_read.or_else(|| detail("gen_ai.usage.input_token_details", "cache_read"));
    counts.cache_write = counts.cache_write.or_else(|| detail("gen_ai.usage.input_token_details", "cache_creation"));
    counts.reasoning = counts.reasoning.or_else(|| detail("gen_ai.usage.output_token_details", "reasoning"));
}
