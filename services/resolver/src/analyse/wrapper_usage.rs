//! Passes what only a wrapper has counted on to the calls beneath it.
//!
//! The inner counts are nearer to the provider, so the wrapper's only stand in for those that are missing. Calls are
//! named by their indices in `calls`.

use std::cmp::Reverse;

use spanloom_model::usage::{Usage, UsageKind};
use spanloom_prices::CountedFor;

use super::Call;

/// The call that is given the tokens which no inner call accounts for: the last one that states none.
///
/// Where others state theirs, the rest of the wrapper's total may be that of a tool's calls, and not of a failed one.
pub(super) fn call_without_usage(
    inner: &[usize],
    calls: &[Call],
    others_have_usage: bool,
    has_hidden_calls: bool,
) -> Option<usize> {
    let without_usage = inner.iter().copied().filter(|index| calls[*index].tokens().is_zero());
    let last = without_usage
        .max_by_key(|index| (calls[*index].failure.is_none(), calls[*index].end, calls[*index].source.span_id))?;
    (!others_have_usage || (calls[last].failure.is_none() && !has_hidden_calls)).then_some(last)
}

/// What the tokens that `gap` is given were counted for.
fn counted_for(gap: usize, inner: &[usize], calls: &[Call]) -> CountedFor {
    let others = inner.iter().filter(|index| **index != gap).map(|index| &calls[*index]);
    let mut without_usage = others.filter(|call| call.tokens().is_zero()).peekable();
    if without_usage.peek().is_none() {
        CountedFor::OneCall
    } else if without_usage.any(|call| call.failure.is_none() && call.has_other_model_than(&calls[gap])) {
        CountedFor::SeveralModels
    } else {
        CountedFor::SeveralCalls
    }
}

/// For a wrapper above several calls. `gap` is from [`call_without_usage`].
pub(super) fn share_usage(wrapper: &Call, inner: &[usize], gap: Option<usize>, calls: &mut [Call]) {
    let claimed = wrapper.facts.usage;
    let stated: Usage = inner.iter().map(|index| calls[*index].facts.usage).sum();
    if let Some(gap) = gap {
        let counted_for = counted_for(gap, inner, calls);
        let has_only_cost = !stated.is_known() && inner.iter().all(|index| calls[*index].facts.reported_cost.is_none());
        let left = claimed.subtract(&stated);
        let call = &mut calls[gap];
        call.facts.usage.add(&Usage { input: left.input, output: left.output, ..Usage::default() });
        call.facts.usage_is_inferred = wrapper.facts.usage_is_inferred;
        call.counted_for = counted_for;
        call.take_model_from(&wrapper.facts);
        if has_only_cost {
            call.facts.reported_cost = wrapper.facts.reported_cost;
        }
    }
    let mut parts_left = Usage::from_fn(|kind| {
        let left = claimed.get(kind)?.checked_sub(stated.get(kind).unwrap_or(0))?;
        (left > 0 && !UsageKind::TOTALS.contains(&kind)).then_some(left)
    });
    // Cache reads and the like go to the calls that state none, as far as each has room for them. A later call is the
    // likelier to have read the cache.
    let mut latest_first = inner.to_vec();
    latest_first.sort_by_key(|index| Reverse((Some(*index) == gap, calls[*index].start, calls[*index].source.span_id)));
    for index in latest_first {
        let usage = &mut calls[index].facts.usage;
        if parts_left.is_empty() || !usage.is_known() {
            continue;
        }
        let before = *usage;
        usage.fill(&parts_left);
        usage.limit_parts();
        let taken = |kind| usage.get(kind).filter(|_| before.get(kind).is_none()).unwrap_or(0);
        parts_left = Usage::from_fn(|kind| Some(parts_left.get(kind)? - taken(kind)).filter(|left| *left > 0));
    }
}
