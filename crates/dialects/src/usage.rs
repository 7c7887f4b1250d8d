//! Token counts.

use spanloom_model::usage::{Usage, UsageKind};

use crate::field::Field;
use crate::node::{Node, Object};

/// Beyond any real call, and small enough that sums cannot overflow.
const MAX_TOKENS: f64 = 1e12;

pub(crate) fn field_of(kind: UsageKind) -> Field {
    match kind {
        UsageKind::Input => Field::InputTokens,
        UsageKind::Output => Field::OutputTokens,
        UsageKind::CacheRead => Field::CacheReadTokens,
        UsageKind::CacheWrite => Field::CacheWriteTokens,
        UsageKind::Reasoning => Field::ReasoningTokens,
    }
}

/// The name of the kind in dialect files and records.
pub(crate) fn fact_name(kind: UsageKind) -> &'static str {
    if kind == UsageKind::Reasoning { "reasoning_tokens" } else { kind.name() }
}

/// Reads an object of counts, which may be JSON, a map or Python's text for a dict.
#[inline]
pub(crate) fn read_object(counts: Option<Node<'_>>, read: fn(&Object<'_>) -> Usage) -> Option<Usage> {
    let value = counts?.to_value();
    match Node::python_as_json(value) {
        Some(json) => Some(read(&Node::Json(&json).object()?)),
        None => Some(read(&Node::document(value).object()?)),
    }
}

pub(crate) fn count(node: Node<'_>) -> Option<u64> {
    node.number().filter(|number| (0.0..=MAX_TOKENS).contains(number)).map(|number| number.round() as u64)
}

fn first(counts: &Object<'_>, keys: &[&str]) -> Option<u64> {
    keys.iter().find_map(|key| count(counts.get(key)?))
}

/// Reads a usage object under any provider's names, with its totals as they stand.
pub(crate) fn as_written(counts: &Object<'_>) -> Usage {
    let input_details = counts.child(&["prompt_tokens_details", "input_tokens_details", "input_token_details"]);
    let output_details = counts.child(&["completion_tokens_details", "output_tokens_details", "output_token_details"]);
    let detail = |details: &Option<Object<'_>>, keys| first(details.as_ref()?, keys);
    Usage {
        input: first(
            counts,
            &["input_tokens", "prompt_tokens", "inputTokens", "promptTokens", "prompt_token_count", "promptTokenCount"],
        ),
        output: first(counts, &["output_tokens", "completion_tokens", "outputTokens", "completionTokens"])
            .or_else(|| first(counts, &["candidates_token_count", "candidatesTokenCount"])),
        cache_read: detail(&input_details, &["cached_tokens", "cache_read"])
            .or_else(|| first(counts, &["cache_read_input_tokens", "cacheReadInputTokens", "cache_read_tokens"]))
            .or_else(|| first(counts, &["cached_content_token_count", "cachedContentTokenCount"])),
        cache_write: detail(&input_details, &["cache_write_tokens", "cache_creation"]).or_else(|| {
            first(counts, &["cache_creation_input_tokens", "cacheCreationInputTokens", "cacheWriteInputTokens"])
                .or_else(|| first(counts, &["cache_write_tokens"]))
        }),
        reasoning: detail(&output_details, &["reasoning_tokens", "reasoning"])
            .or_else(|| thoughts(counts))
            .or_else(|| first(counts, &["reasoning_tokens"])),
    }
}

fn thoughts(counts: &Object<'_>) -> Option<u64> {
    first(counts, &["thoughts_token_count", "thoughtsTokenCount"])
}

/// Reads a provider's own usage object. Anthropic and Bedrock count cache apart, and Gemini counts thoughts apart.
pub(crate) fn of_provider(counts: &Object<'_>) -> Usage {
    let mut usage = as_written(counts);
    if counts.first(&["prompt_tokens", "input_tokens_details", "input_token_details"]).is_none() {
        let apart =
            ["cache_read_input_tokens", "cache_creation_input_tokens", "cacheReadInputTokens", "cacheWriteInputTokens"];
        let cached: u64 = apart.iter().filter_map(|key| first(counts, &[key])).sum();
        usage.input = usage.input.map(|input| input + cached);
    }
    usage.output = usage.output.map(|output| output + thoughts(counts).unwrap_or(0));
    usage
}
