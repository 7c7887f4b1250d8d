//! Finds the calls among spans that repeat one another up the tree. The innermost description stands for a call.
//!
//! A *summary* is a span that only adds up the calls beneath it, as an agent's or a wrapper's does. It counts as a call
//! only where no other accounts for its usage.

use foldhash::HashSet;
use spanloom_model::facts::Operation;
use spanloom_model::usage::Usage;

use super::tree::Tree;
use super::{Call, TraceHistory};
use crate::trace::{Member, Trace};

/// A span above more calls than this is taken for their summary without a comparison. That bounds the work on a chain
/// of wrappers over very many calls.
const MAX_COMPARED: usize = 1_024;

#[derive(Default)]
pub(super) struct Nested {
    pub calls: Vec<Call>,
    /// The IDs of the missing spans that have a call beneath them.
    pub above_calls: Vec<u64>,
}

/// What lies beneath a span. A tool hides what is beneath it: those calls are the tool's own.
#[derive(Default)]
struct Beneath {
    /// Indices in the list of calls.
    calls: Vec<usize>,
    /// A call that was counted in an earlier flush.
    counted_before: bool,
}

impl Beneath {
    fn is_empty(&self) -> bool {
        self.calls.is_empty() && !self.counted_before
    }

    fn add(&mut self, mut other: Self) {
        // Moving the shorter list keeps a deep tree from costing the square of its size.
        if other.calls.len() > self.calls.len() {
            std::mem::swap(&mut self.calls, &mut other.calls);
        }
        self.calls.append(&mut other.calls);
        self.counted_before |= other.counted_before;
    }
}

fn describes_call(member: &Member) -> bool {
    !member.is_log && member.facts().is_some_and(|facts| facts.call.is_some())
}

fn is_tool(member: &Member) -> bool {
    member.facts().is_some_and(|facts| facts.operation() == Operation::ExecuteTool)
}

/// Goes up the tree from the leaves, and folds each span that describes a call into the calls beneath it.
pub(super) fn fold_nested(trace: &Trace, tree: &Tree, history: &TraceHistory) -> Nested {
    let members = &trace.members;
    if history.above_calls.is_empty() && !members.iter().any(describes_call) {
        return Nested::default();
    }
    let is_within_counted = within_counted_calls(members, tree, history);
    let history_lacks_usage = history.calls.iter().all(|old| old.input_tokens.is_none() && old.output_tokens.is_none());
    let mut calls = Vec::new();
    let mut missing_parents = HashSet::default();
    let mut orphans = Vec::new();
    let mut beneath: Vec<Beneath> = members.iter().map(|_| Beneath::default()).collect();
    for &index in tree.order.iter().rev().filter(|index| !members[**index].is_log) {
        let member = &members[index];
        let mut found = std::mem::take(&mut beneath[index]);
        found.counted_before |= history.above_calls.contains(&member.item.span_id);
        if describes_call(member) {
            let mut call = Call::new(trace, index);
            // Where only a late wrapper has the usage, one response too many is better than tokens lost.
            let has_only_usage = history_lacks_usage && call.facts.summary && call.facts.usage.is_known();
            call.counted = (!found.counted_before || has_only_usage) && !is_within_counted[index];
            let kept =
                if call.counted { fold(call, &found.calls, &mut calls) } else { (!call.facts.summary).then_some(call) };
            if let Some(call) = kept {
                found.calls.push(calls.len());
                calls.push(call);
            }
        }
        if is_tool(member) || found.is_empty() {
            continue;
        }
        if let Some(parent) = tree.parent[index] {
            beneath[parent].add(found);
        } else if member.item.parent_span_id != 0 {
            missing_parents.insert(member.item.parent_span_id);
            orphans.extend(found.calls);
        }
    }
    drop_summaries_of_orphans(&mut calls, &orphans);
    let mut above_calls: Vec<u64> = missing_parents.into_iter().collect();
    above_calls.sort_unstable();
    Nested { calls, above_calls }
}

/// For each member, whether it lies beneath a span whose call was counted in an earlier flush.
fn within_counted_calls(members: &[Member], tree: &Tree, history: &TraceHistory) -> Vec<bool> {
    let mut is_within = vec![false; members.len()];
    if history.call_spans.is_empty() {
        return is_within;
    }
    for &index in tree.order.iter().filter(|index| !is_tool(&members[**index])) {
        is_within[index] = match tree.parent[index] {
            Some(parent) => is_within[parent],
            None => history.call_spans.contains(&members[index].item.parent_span_id),
        };
    }
    is_within
}

/// Folds a description into the calls beneath it. Hands it back if it is a call of its own.
fn fold(outer: Call, beneath: &[usize], calls: &mut [Call]) -> Option<Call> {
    let is_of_same_kind = |index: &usize| calls[*index].is_of_same_kind_as(&outer);
    if beneath.len() > MAX_COMPARED && beneath[..MAX_COMPARED].iter().any(is_of_same_kind) {
        return None;
    }
    let inner: Vec<usize> = beneath.iter().copied().filter(is_of_same_kind).collect();
    // The outer span's reply is that of the call with its response ID, or else of the last.
    let finality = |index: &usize| {
        let call = &calls[*index];
        (call.has_same_id_as(&outer), call.end, call.source.span_id)
    };
    let Some(last) = inner.iter().copied().max_by_key(finality) else {
        return (!outer.facts.summary || is_lone_summary_a_call(&outer, beneath, calls)).then_some(outer);
    };

    let total: Usage = inner.iter().map(|index| calls[*index].facts.usage).sum();
    let claimed = outer.facts.usage;
    let repeats_total = claimed.input == total.input && claimed.output == total.output;
    let repeats_usage = claimed.is_known() && (repeats_total || claimed == calls[last].facts.usage);
    let differs = |index: &usize| calls[*index].has_other_id_than(&outer) || calls[*index].has_other_model_than(&outer);
    let is_summary = outer.facts.summary;
    if !is_summary && !repeats_usage && !calls[last].has_same_id_as(&outer) && inner.iter().all(differs) {
        return Some(outer);
    }

    if !is_summary {
        inner.iter().for_each(|index| calls[*index].take_model_from(&outer));
    }
    // A summary may also cover calls that are elsewhere in the trace, so it adds only where the inner ones say nothing.
    let adds_usage = !is_summary || !total.is_known();
    if adds_usage {
        add_surplus(&mut calls[last].facts.usage, claimed.subtract(&total));
    }
    if inner.len() == 1 && !is_summary && calls[last].facts.summary && calls[last].counted {
        // The inner span only reports the counts, so the outer one is the call.
        let counts = std::mem::replace(&mut calls[last], outer);
        calls[last].facts.usage = counts.facts.usage;
        calls[last].absorb(counts);
    } else if inner.len() == 1 && (repeats_usage || adds_usage) {
        calls[last].absorb(outer);
    } else if is_summary {
        share_messages(outer, &inner, last, calls);
    } else {
        calls[last].absorb_all_but_usage(outer);
    }
    None
}

/// A summary with no call of its kind beneath it is a call if it says what was used, or names a model and its outcome.
fn is_lone_summary_a_call(summary: &Call, beneath: &[usize], calls: &[Call]) -> bool {
    let usage = summary.facts.usage;
    let repeats_other_kind = beneath.iter().any(|index| calls[*index].facts.usage.input == usage.input);
    let has_outcome = summary.failure.is_some() || summary.messages.reply.is_some();
    let tells_of_call = beneath.is_empty() && !summary.facts.model().is_empty() && has_outcome;
    (usage.is_known() || tells_of_call) && !repeats_other_kind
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
    let of_chat = inner.iter().copied().filter(|index| !calls[*index].facts.side_call);
    let first = of_chat.min_by_key(|index| calls[*index].start).unwrap_or(last);
    if calls[first].facts.previous_response_id.is_empty() {
        calls[first].facts.previous_response_id = outer.facts.previous_response_id;
    }
    if inner.iter().all(|index| calls[*index].messages.prompt.is_none()) {
        calls[first].messages.prompt = outer.messages.prompt;
    }
    if inner.iter().all(|index| calls[*index].messages.reply.is_none()) {
        calls[last].messages.reply = outer.messages.reply;
    }
}

/// Drops each summary whose total is exactly that of the calls that started while it ran, anywhere in the tree.
/// `calls` are in the order in which they started.
pub(super) fn drop_totals(calls: &mut Vec<Call>) {
    if !calls.iter().any(|call| call.facts.summary) {
        return;
    }
    // `sums[n]` is the usage of the first `n` calls of `starts`.
    let mut starts = Vec::new();
    let mut sums = vec![Usage::default()];
    let mut sum = Usage::default();
    for call in calls.iter().filter(|call| !call.facts.summary && call.is_chat()) {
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

/// Drops each summary during which an orphan started: a call with a missing ancestor, which may well be beneath it.
fn drop_summaries_of_orphans(calls: &mut Vec<Call>, orphans: &[usize]) {
    let mut starts: Vec<u64> =
        orphans.iter().map(|index| &calls[*index]).filter(|call| !call.facts.summary).map(|call| call.start).collect();
    starts.sort_unstable();
    let covers_one = |call: &Call| {
        starts.get(starts.partition_point(|start| *start < call.start)).is_some_and(|start| *start <= call.end)
    };
    calls.retain(|call| !call.facts.summary || !covers_one(call));
}
