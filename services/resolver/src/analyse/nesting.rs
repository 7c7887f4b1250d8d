//! Finds the calls among spans that repeat one another up the tree. The innermost description stands for a call.
//!
//! A *summary* is a span that only adds up the calls beneath it, as an agent's or a wrapper's does. It counts as a call
//! only where no other accounts for its usage.

use std::collections::BTreeMap;

use spanloom_model::facts::Operation;
use spanloom_model::usage::Usage;

use super::tree::Tree;
use super::wrapper_usage::{call_without_usage, share_usage};
use super::{Call, TraceHistory};
use crate::state::values::StoredCall;
use crate::trace::{Member, Trace};

/// Once a wrapper has summed up more calls than this, those above it are taken for wrappers too, with no comparison.
/// That bounds the work on a chain of wrappers over very many calls.
const MAX_COMPARED: usize = 1_024;

#[derive(Default)]
pub(super) struct Nested {
    pub calls: Vec<Call>,
    /// The IDs of the missing spans that have a call beneath them, each with the earliest of those.
    pub above_calls: BTreeMap<u64, StoredCall>,
}

/// What lies beneath a span. A tool hides what is beneath it: those calls are the tool's own.
#[derive(Default)]
struct Beneath {
    /// Indices in the list of calls. These are the nearest, which the span may describe again.
    calls: Vec<usize>,
    /// Those beneath another call, which only a summary still covers.
    further: Vec<usize>,
    /// The earliest call that was counted in an earlier flush.
    counted_before: Option<StoredCall>,
    /// A wrapper has summed up more than [`MAX_COMPARED`] of them.
    is_summed_up: bool,
    /// A tool hides some calls, which a summary may or may not cover.
    has_hidden_calls: bool,
}

fn earliest(calls: impl IntoIterator<Item = StoredCall>) -> Option<StoredCall> {
    calls.into_iter().min_by_key(|call| (call.start, call.span_id))
}

/// Moving the shorter list keeps a deep tree from costing the square of its size.
fn join(list: &mut Vec<usize>, mut other: Vec<usize>) {
    if other.len() > list.len() {
        std::mem::swap(list, &mut other);
    }
    list.append(&mut other);
}

impl Beneath {
    fn is_empty(&self) -> bool {
        self.calls.is_empty() && self.further.is_empty() && self.counted_before.is_none()
    }

    fn add(&mut self, other: Self) {
        join(&mut self.calls, other.calls);
        join(&mut self.further, other.further);
        self.counted_before = earliest(self.counted_before.into_iter().chain(other.counted_before));
        self.is_summed_up |= other.is_summed_up;
        self.has_hidden_calls |= other.has_hidden_calls;
    }

    /// Folds a description into the calls beneath it. Hands it back if it is a call of its own.
    fn absorb(&mut self, outer: Call, calls: &mut [Call]) -> Option<Call> {
        if self.is_summed_up
            && self.calls.iter().take(MAX_COMPARED).any(|index| calls[*index].is_of_same_kind_as(&outer))
        {
            return None;
        }
        let stored = outer.to_stored();
        let later: Vec<usize> =
            self.calls.extract_if(.., |index| calls[*index].to_stored().comes_after(&stored)).collect();
        if outer.facts.summary && !self.calls.is_empty() {
            join(&mut self.calls, std::mem::take(&mut self.further));
        }
        join(&mut self.further, later);
        let Some(own) = fold(outer, self, calls) else {
            self.is_summed_up = self.calls.len() > MAX_COMPARED;
            return None;
        };
        // A wrapper above it describes this call, and not those that it made on the way.
        let made_on_the_way = self.calls.extract_if(.., |index| calls[*index].is_of_same_kind_as(&own)).collect();
        join(&mut self.further, made_on_the_way);
        Some(own)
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
    let enclosing = enclosing_counted_calls(members, tree, history);
    let history_lacks_usage = !history.calls.iter().any(StoredCall::has_usage);
    let mut calls: Vec<Call> = Vec::new();
    let mut above_calls = BTreeMap::new();
    let mut orphans = Vec::new();
    let mut beneath: Vec<Beneath> = members.iter().map(|_| Beneath::default()).collect();
    for &index in tree.order.iter().rev().filter(|index| !members[**index].is_log) {
        let member = &members[index];
        let mut found = std::mem::take(&mut beneath[index]);
        let remembered = history.above_calls.get(&member.item.span_id).copied();
        found.counted_before = earliest(found.counted_before.into_iter().chain(remembered));
        if describes_call(member) {
            let mut call = Call::new(trace, index);
            let repeats_inner = found.counted_before.is_some_and(|inner| !inner.is_apart_from(&call.to_stored()));
            let repeats_outer = enclosing[index].is_some_and(|outer| !call.to_stored().is_apart_from(outer));
            // Where only a late description has the usage, one response too many is better than tokens lost.
            let has_only_usage = history_lacks_usage && call.facts.usage.is_known();
            call.counted = !(repeats_inner || repeats_outer) || has_only_usage;
            let kept =
                if call.counted { found.absorb(call, &mut calls) } else { (!call.facts.summary).then_some(call) };
            if let Some(call) = kept {
                found.calls.push(calls.len());
                calls.push(call);
            }
        }
        if is_tool(member) {
            found = Beneath { has_hidden_calls: found.has_hidden_calls || !found.is_empty(), ..Beneath::default() };
        }
        if let Some(parent) = tree.parent[index] {
            beneath[parent].add(found);
        } else if member.item.parent_span_id != 0 {
            let own = found.calls.iter().map(|index| calls[*index].to_stored());
            let known = above_calls.get(&member.item.parent_span_id).copied();
            let first = earliest(own.chain(found.counted_before).chain(known));
            above_calls.extend(first.map(|first| (member.item.parent_span_id, first)));
            orphans.extend(found.calls);
        }
    }
    drop_summaries_of_orphans(&mut calls, &orphans);
    Nested { calls, above_calls }
}

/// For each member, the call that it lies beneath, if that was counted in an earlier flush.
fn enclosing_counted_calls<'a>(
    members: &[Member],
    tree: &Tree,
    history: &'a TraceHistory,
) -> Vec<Option<&'a StoredCall>> {
    let mut enclosing = vec![None; members.len()];
    if history.call_spans.is_empty() {
        return enclosing;
    }
    for &index in tree.order.iter().filter(|index| !is_tool(&members[**index])) {
        enclosing[index] = match tree.parent[index] {
            Some(parent) => enclosing[parent],
            None => history.call_spans.get(&members[index].item.parent_span_id),
        };
    }
    enclosing
}

/// The comparison of [`Beneath::absorb`].
fn fold(mut outer: Call, found: &Beneath, calls: &mut [Call]) -> Option<Call> {
    let beneath = &found.calls;
    let is_of_same_kind = |index: &usize| calls[*index].is_of_same_kind_as(&outer);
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
    // The inner counts may be the provider's own, which leave out the cache.
    let mut completed = total;
    completed.complete_from(&claimed);
    let repeats_total = total.is_known() && completed.totals() == claimed.totals();
    let repeats_usage = claimed.is_known() && (repeats_total || claimed == calls[last].facts.usage);
    let differs = |index: &usize| calls[*index].has_other_id_than(&outer) || calls[*index].has_other_model_than(&outer);
    let is_summary = outer.facts.summary;
    let has_same_id = calls[last].to_stored().is_same_by_id(&outer.to_stored())
        || (calls[last].has_same_id_as(&outer) && !calls[last].has_other_model_than(&outer));
    if !is_summary && !repeats_usage && !has_same_id && inner.iter().all(differs) {
        return Some(outer);
    }

    // A gateway may answer under the alias that it was asked for. Its own span names the model that it called.
    let is_by_gateway = calls[last].source.service != outer.source.service && !calls[last].facts.model().is_empty();
    if is_by_gateway && outer.facts.response_model == outer.facts.request_model {
        outer.facts.response_model.clear();
    }
    if !is_summary {
        inner.iter().for_each(|index| calls[*index].take_model_from(&outer.facts));
    }
    let gap = call_without_usage(&inner, calls, total.is_known(), found.has_hidden_calls);
    let adds_usage = gap.is_some();
    if inner.len() > 1 && (adds_usage || repeats_total) {
        share_usage(&outer, &inner, gap, calls);
    }
    if inner.len() == 1 && !is_summary && calls[last].facts.summary && calls[last].counted {
        // The inner span only reports the counts, so the outer one is the call.
        let counts = std::mem::replace(&mut calls[last], outer);
        calls[last].facts.usage = counts.facts.usage;
        calls[last].absorb(counts);
    } else if inner.len() == 1 && (repeats_usage || adds_usage || !is_summary) {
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
