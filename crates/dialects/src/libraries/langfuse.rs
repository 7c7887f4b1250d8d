//! The Langfuse SDKs.

use spanloom_model::facts::{Facts, Operation, Usage};

use crate::dialect::Dialect;
use crate::dialect::Field::*;
use crate::node::{Node, Object};
use crate::usage;
use crate::vocabulary::Found;

pub(super) const DIALECT: Dialect = Dialect {
    scopes: &["langfuse"],
    keys: &[
        ("langfuse.observation.type", Marker),
        ("langfuse.user.id", User),
        ("langfuse.session.id", ThreadSession),
        ("langfuse.trace.name", Workflow),
        ("langfuse.observation.model.name", RequestModel),
        ("langfuse.observation.model", RequestModel),
        ("langfuse.observation.model.parameters", Parameters),
        ("langfuse.observation.metadata", Metadata),
        ("langfuse.trace.metadata", Metadata),
        ("langfuse.observation.input", RawInput),
        ("langfuse.trace.input", RawInput),
        ("langfuse.observation.output", RawOutput),
        ("langfuse.trace.output", RawOutput),
    ],
    metadata_prefixes: &["langfuse.trace.metadata.", "langfuse.observation.metadata."],
    kind_keys: &["langfuse.observation.type"],
    kinds: &[
        ("generation", Operation::Chat),
        ("embedding", Operation::Embeddings),
        ("agent", Operation::InvokeAgent),
        ("tool", Operation::ExecuteTool),
        ("retriever", Operation::Retrieval),
        ("guardrail", Operation::Guardrail),
        ("evaluator", Operation::Evaluation),
    ],
    content: &[
        "langfuse.experiment.item.expected_output",
        "langfuse.observation.status_message",
        "langfuse.observation.metadata.instructions",
        "langfuse.observation.metadata.tools",
    ],
    session_is_thread: true,
    named_by_span: true,
    refine,
    ..Dialect::EMPTY
};

fn refine(found: &Found<'_, '_>, facts: &mut Facts) {
    // By default it exports its own spans and those of GenAI libraries, and no others.
    facts.parents_may_be_dropped |= found.scope.starts_with("langfuse");
    // The fields of a streamed answer of the Responses API become metadata.
    if let Some(call) = &mut facts.call
        && found.kind("langfuse.observation.metadata.object") == Some("response")
    {
        call.response_id = found.text_of("langfuse.observation.metadata.id");
    }
    let details = found.attributes.get("langfuse.observation.usage_details");
    if let (Some(call), Some(counts)) = (&mut facts.call, details.and_then(|value| Node::document(value).object()))
        && !found.has(InputTokens)
    {
        call.usage = if counts.first(&["input", "output"]).is_some() {
            of_buckets(&counts)
        } else {
            usage::of_provider(&counts)
        };
    }
}

/// In Langfuse's own form each token is under one key only: `input` is what no `input_*` key counts.
fn of_buckets(counts: &Object<'_>) -> Usage {
    let sum = |belongs: &dyn Fn(&str) -> bool| {
        let entries = counts.entries.iter().filter(|(key, _)| belongs(key) && !key.contains("priority"));
        entries.filter_map(|(_, count)| usage::count(*count)).take(100).reduce(|sum, count| sum + count)
    };
    Usage {
        input: sum(&|key| key.starts_with("input") || key.ends_with("_input_tokens")),
        output: sum(&|key| key.starts_with("output")),
        cache_read: sum(&|key| key.contains("cache_read") || key.contains("cached")),
        cache_write: sum(&|key| key.contains("cache_creation") || key.contains("cache_write")),
        reasoning: sum(&|key| key.contains("reasoning")),
    }
}
