//! Langfuse's usage, whose keys the app may choose.

use spanloom_model::facts::Facts;
use spanloom_model::usage::Usage;

use crate::field::Field;
use crate::found::Found;
use crate::node::{Node, Object};
use crate::{billing, totals, usage};

/// So that the sum cannot overflow.
const MAX_SUMMED_KEYS: usize = 100;

pub(super) fn read_usage(found: &Found<'_, '_>, facts: &mut Facts) {
    let Some(call) = facts.call.as_mut().filter(|_| !found.has(Field::InputTokens)) else { return };
    let details = found.item.attributes.get("langfuse.observation.usage_details");
    let Some(counts) = details.and_then(|value| Node::document(value).object()) else { return };
    let is_own_form = counts.first(&["input", "output"]).is_some();
    let mut usage = if is_own_form { add_up(&counts) } else { usage::of_provider(&counts) };
    usage.fill(&call.usage);
    call.usage = usage;
    billing::read_tier_from_keys(&counts, "input_", call);
    if let Some(stated) = usage::first(&counts, &["total"]) {
        // Its LangChain handler takes cache writes out of `input` twice, whole and by lifetime.
        if usage.cache_write_1h.is_some() {
            call.usage.input = usage.input.max(stated.checked_sub(usage.totals().output));
        }
        totals::agree_with_stated(call, stated, found.operation.is_inference());
    }
}

/// In Langfuse's own form each token is under one key only: `input` is what no `input_*` key counts.
fn add_up(counts: &Object<'_>) -> Usage {
    let sum = |belongs: &dyn Fn(&str) -> bool| {
        let entries = counts.entries.iter().filter(|(key, _)| belongs(key));
        entries.filter_map(|(_, count)| usage::count(*count)).take(MAX_SUMMED_KEYS).reduce(|sum, count| sum + count)
    };
    // The keys of the priority tier are the exception: they repeat tokens that other keys count.
    let is_output = |key: &str| key.starts_with("output") && !key.contains("priority");
    let is_input = |key: &str| {
        let names_input = key.starts_with("input") || key.starts_with("cached_") || key.ends_with("_input_tokens");
        names_input && !key.contains("priority")
    };
    let is_cached = |key: &str| key.contains("cache_read") || key.contains("cached");
    // Cache writes are given whole, or split by their lifetime, or both.
    let is_lifetime = |key: &str| key.contains("ephemeral_");
    let is_write = |key: &str| (key.contains("cache_creation") || key.contains("cache_write")) && !is_lifetime(key);
    let cache_write = sum(&is_write).max(sum(&is_lifetime));
    let other_input = sum(&|key| is_input(key) && !is_write(key) && !is_lifetime(key));
    let of = |side: &dyn Fn(&str) -> bool, word: &str| sum(&|key| side(key) && key.to_ascii_lowercase().contains(word));
    Usage {
        input: other_input.map(|input| input + cache_write.unwrap_or(0)),
        output: sum(&is_output),
        cache_read: sum(&is_cached),
        cache_write,
        cache_write_1h: sum(&|key| key.contains("ephemeral_1h")),
        reasoning: sum(&|key| key.contains("reasoning")),
        input_audio: of(&is_input, "audio"),
        input_image: of(&is_input, "image"),
        cache_audio_read: of(&is_cached, "audio"),
        cache_image_read: of(&is_cached, "image"),
        output_audio: of(&is_output, "audio"),
        output_image: of(&is_output, "image"),
        web_searches: sum(&|key| key.contains("web_search")),
        ..Usage::default()
    }
}
