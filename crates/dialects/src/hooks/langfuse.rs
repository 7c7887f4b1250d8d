//! Langfuse's usage, whose keys the app may choose.

use spanloom_model::facts::Facts;
use spanloom_model::usage::Usage;

use crate::field::Field;
use crate::found::Found;
use crate::node::{Node, Object};
use crate::usage;

/// So that the sum cannot overflow.
const MAX_SUMMED_KEYS: usize = 100;

pub(super) fn read_usage(found: &Found<'_, '_>, facts: &mut Facts) {
    let Some(call) = facts.call.as_mut().filter(|_| !found.has(Field::InputTokens)) else { return };
    let details = found.item.attributes.get("langfuse.observation.usage_details");
    let Some(counts) = details.and_then(|value| Node::document(value).object()) else { return };
    let is_own_form = counts.first(&["input", "output"]).is_some();
    call.usage = if is_own_form { add_up(&counts) } else { usage::of_provider(&counts) };
}

/// In Langfuse's own form each token is under one key only: `input` is what no `input_*` key counts.
fn add_up(counts: &Object<'_>) -> Usage {
    let sum = |belongs: &dyn Fn(&str) -> bool| {
        let entries = counts.entries.iter().filter(|(key, _)| belongs(key) && !key.contains("priority"));
        entries.filter_map(|(_, count)| usage::count(*count)).take(MAX_SUMMED_KEYS).reduce(|sum, count| sum + count)
    };
    Usage {
        input: sum(&|key| key.starts_with("input") || key.ends_with("_input_tokens")),
        output: sum(&|key| key.starts_with("output")),
        cache_read: sum(&|key| key.contains("cache_read") || key.contains("cached")),
        cache_write: sum(&|key| key.contains("cache_creation") || key.contains("cache_write")),
        reasoning: sum(&|key| key.contains("reasoning")),
    }
}
