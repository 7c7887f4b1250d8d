//! LiteLLM's span of the provider's raw request and response.
//!
//! Under a span of the app's, each call overwrites the attributes of the last. Only these children keep them apart.

use spanloom_model::facts::{Call, Facts, Operation};
use spanloom_model::text::bounded_name;
use spanloom_otlp::Attribute;

use crate::found::Found;
use crate::node::Node;
use crate::usage;
use crate::values::name_of;

pub(super) fn read_raw_request(found: &Found<'_, '_>, facts: &mut Facts) {
    if found.item.name != "raw_gen_ai_request" {
        return;
    }
    let Some(call) = found.item.attributes.iter().find_map(|attribute| call_with_usage(found, attribute)) else {
        return;
    };
    facts.set_operation(if call.usage.totals().output > 0 { Operation::Chat } else { Operation::Embeddings });
    facts.call = Some(call);
}

/// The keys are `llm.PROVIDER.usage`, `llm.PROVIDER.model` and `llm.PROVIDER.id`.
fn call_with_usage(found: &Found<'_, '_>, attribute: &Attribute<'_>) -> Option<Call> {
    let provider = attribute.key.strip_prefix("llm.")?.strip_suffix(".usage")?;
    let usage = usage::read_object(Some(Node::Value(attribute.value)), usage::of_provider)?;
    let text = |ending: &str| {
        let value = found.item.attributes.get(&format!("llm.{provider}.{ending}"));
        value.map(|value| name_of(Node::Value(value))).unwrap_or_default()
    };
    usage.is_known().then(|| Call {
        provider: found.vocabulary.providers.standard_name(bounded_name(provider)),
        response_model: text("model"),
        response_id: text("id"),
        usage,
        ..Call::default()
    })
}
