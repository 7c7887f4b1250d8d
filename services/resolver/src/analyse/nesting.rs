//! Finds the calls among spans that repeat one another up the tree. The innermost description stands for a call.

use foldhash::HashSet;
use spanloom_model::facts::{Operation, Usage};

use super::tree::Tree;
use super::{Call, TraceHistory};
use crate::hold::Held;

/// What lies beneath a span, and not beneath a tool, whose calls are its own.
#[derive(Default)]
struct Beneath {
    calls: Vec<usize>,
    /// A call that was counted in an earlier piece of the trace.
    counted_before: bool,
}

/// Returns the calls, and the missing spans that have one beneath them.
pub(super) fn calls(trace: &Held, tree: &Tree, history: &TraceHistory) -> (Vec<Call>, Vec<u64>) {
    let members = &trace.members;
    let describes_call =
        |index: usize| !members[index].is_log && members[index].facts().is_some_and(|facts| facts.call.is_some());
    if history.above_calls.is_empty() && !(0..members.len()).any(describes_call) {
        return Default::default();
    }
    let is_tool =
        |index: usize| members[index].facts().is_some_and(|facts| facts.operation() == Operation::ExecuteTool);
    let mut within_counted = vec![false; members.len()];
    for &index in tree.order.iter().filter(|index| !history.call_spans.is_empty() && !is_tool(**index)) {
        let outside = || history.call_spans.contains(&members[index].item.parent_span_id);
        within_counted[index] = tree.parent[index].map_or_else(outside, |parent| within_counted[parent]);
    }
    let lacked_usage = history.calls.iter().all(|call| call.input_tokens.is_none() && call.output_tokens.is_none());
    let (mut calls, mut above, mut cut_off) = (Vec::new(), HashSet::default(), Vec::new());
    let mut beneath: Vec<Beneath> = members.iter().map(|_| Beneath::default()).collect();
    for &index in tree.order.iter().rev().filter(|index| !members[**index].is_log) {
        let (item, mut found) = (&members[index].item, std::mem::take(&mut beneath[index]));
        found.counted_before |= history.above_calls.contains(&item.span_id);
        if describes_call(index) {
            let mut call = Call::new(trace, index);
            // Where only a late wrapper has the usage, one response too many is better than tokens lost.
            let has_only_usage = lacked_usage && call.facts.summary && call.facts.usage.is_known();
            call.counted = (!found.counted_before || has_only_usage) && !within_counted[index];
            let unfolded = if call.counted {
                fold(call, &found.calls, &mut calls)
            } else {
                Some(call).filter(|call| !call.facts.summary)
            };
            if let Some(call) = unfolded {
                found.calls.push(calls.len());
                calls.push(call);
            }
        }
        match tree.parent[index] {
            _ if is_tool(index) || (found.calls.is_empty() && !found.counted_before) => {}
            Some(parent) => beneath[parent].add(found),
            None if item.parent_span_id == 0 => {}
            None => {
                above.insert(item.parent_span_id);
                cut_off.extend(found.calls);
            }
        }
    }
    drop_summaries_of_orphans(&mut calls, &cut_off);
    let mut above: Vec<u64> = above.into_iter().collect();
    above.sort_unstable();
    (calls, above)
}

impl Beneath {
    fn add(&mut self, mut other: Self) {
        if other.calls.len() > self.calls.len() {
            std::mem::swap(&mut self.calls, &mut other.calls);
        }
        self.calls.append(&mut other.calls);
        self.counted_before |= other.counted_before;
    }
}

/// Folds a description into the calls beneath it. Hands it back if it is a call of its own.
fn fold(outer: Call, beneath: &[usize], calls: &mut [Call]) -> Option<Call> {
    /// Bounds the work on a chain of wrappers over very many calls.
    const MAX_COMPARED: usize = 1_024;
    let is_alike = |index: &usize| calls[*index].is_embeddings() == outer.is_embeddings();
    if beneath.len() > MAX_COMPARED && beneath[..MAX_COMPARED].iter().any(is_alike) {
        return None;
    }
    let inner: Vec<usize> = beneath.iter().copied().filter(is_alike).collect();
    let has_its_id =
        |call: &Call| !outer.facts.response_id.is_empty() && call.facts.response_id == outer.facts.response_id;
    let Some(&last) =
        inner.iter().max_by_key(|index| (has_its_id(&calls[**index]), calls[**index].end, calls[**index].span_id))
    else {
        // A wrapper over nothing is a call only if it says what was used, or is named as one.
        let repeats_another_kind =
            beneath.iter().any(|index| calls[*index].facts.usage.input == outer.facts.usage.input);
        let says_enough = outer.facts.usage.is_known()
            || (beneath.is_empty() && !outer.facts.model().is_empty() && outer.failure.is_some());
        return (!outer.facts.summary || (says_enough && !repeats_another_kind)).then_some(outer);
    };
    let total: Usage = inner.iter().map(|index| calls[*index].facts.usage).sum();
    let own = outer.facts.usage;
    let repeats_total = own.input == total.input && own.output == total.output;
    let repeats_usage = own.is_known() && (repeats_total || own == calls[last].facts.usage);
    let is_other = |call: &Call| call.has_other_id_than(&outer) || call.has_other_model_than(&outer);
    let is_own_call = !outer.facts.summary
        && !repeats_usage
        && !has_its_id(&calls[last])
        && inner.iter().all(|index| is_other(&calls[*index]));
    if is_own_call {
        return Some(outer);
    }
    for index in inner.iter().filter(|_| !outer.facts.summary) {
        calls[*index].take_model_from(&outer);
    }
    let adds_usage = !outer.facts.summary || !total.is_known();
    if adds_usage {
        add_surplus(&mut calls[last].facts.usage, own.subtract(&total));
    }
    match inner.len() {
        1 if !outer.facts.summary || repeats_usage || adds_usage => calls[last].absorb(outer),
        _ if !outer.facts.summary => calls[last].absorb_all_but_usage(outer),
        _ => share_messages(outer, &inner, last, calls),
    }
    None
}

/// What an outer span counts beyond the calls beneath it was used all the same, so one of those calls is given it.
fn add_surplus(usage: &mut Usage, surplus: Usage) {
    if surplus.is_empty() {
        return;
    }
    usage.add(&surplus);
    // The outer span's cache counts may also cover other calls that state none. They must not exceed this call's input.
    usage.limit_parts();
}

/// Where only the wrapper has the messages, its prompt is that of the first call and its reply that of the last.
fn share_messages(outer: Call, inner: &[usize], last: usize, calls: &mut [Call]) {
    if inner.iter().all(|index| calls[*index].prompt.is_none() && calls[*index].reply.is_none()) {
        let first = inner.iter().copied().min_by_key(|index| calls[*index].start).unwrap_or(last);
        (calls[first].prompt, calls[last].reply) = (outer.prompt, outer.reply);
    }
}

/// A wrapper whose total is just that of the calls in its time repeats them, wherever they hang in the tree.
/// `calls` are in the order in which they started.
pub(super) fn drop_totals(calls: &mut Vec<Call>) {
    if !calls.iter().any(|call| call.facts.summary) {
        return;
    }
    // `sums[n]` is the usage of the first `n` calls of `starts`.
    let mut starts = Vec::new();
    let mut sums = vec![Usage::default()];
    let mut sum = Usage::default();
    for call in calls.iter().filter(|call| !call.facts.summary && !call.is_embeddings()) {
        starts.push(call.start);
        sum.add(&call.facts.usage);
        sums.push(sum);
    }
    calls.retain(|call| {
        let first = starts.partition_point(|start| *start < call.start);
        let end = starts.partition_point(|start| *start <= call.end);
        let within = sums[end].subtract(&sums[first]).totals();
        !call.facts.summary || within.is_zero() || within != call.tokens()
    });
}

/// A call whose parent is missing may well lie beneath a wrapper that covers its time.
fn drop_summaries_of_orphans(calls: &mut Vec<Call>, cut_off: &[usize]) {
    let mut starts: Vec<u64> =
        cut_off.iter().map(|index| &calls[*index]).filter(|call| !call.facts.summary).map(|call| call.start).collect();
    starts.sort_unstable();
    let covers_one = |call: &Call| {
        starts.get(starts.partition_point(|start| *start < call.start)).is_some_and(|start| *start <= call.end)
    };
    calls.retain(|call| !call.facts.summary || !covers_one(call));
}
