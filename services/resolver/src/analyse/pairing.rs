//! Finds *twins*: descriptions of one call by two instrumentations, in different branches of the tree.

use foldhash::HashMap;

use super::contexts::Contexts;
use super::same_call::{Distance, distance};
use super::{Call, TraceHistory};
use crate::state::values::StoredCall;
use crate::trace::Trace;

/// Twins start at nearly the same time, so a call is compared only with so many that start after it.
const NEIGHBOURS: usize = 128;
/// Of those, so many may be its twins. No app runs more instrumentations.
const MAX_TWINS: usize = 8;
/// Bounds how many calls of earlier flushes a call is compared with.
const MAX_REMEMBERED: usize = 1_024;

/// Ordered by distance, and then by the indices of the two calls.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Pair {
    distance: Distance,
    earlier: usize,
    later: usize,
}

/// Of two twins, the greater stands for the call. The fields are compared in order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Preference {
    is_no_summary: bool,
    /// How many of agent, workflow and step its context has.
    known_names: usize,
    names_conversation: bool,
}

/// Folds each span that tells how a call ended into the latest one of its instrumentation that tells of a start.
pub(super) fn fold_endings(calls: &mut Vec<Call>) {
    if !calls.iter().any(|call| call.facts.ends_call) {
        return;
    }
    calls.sort_by_key(|call| (call.start, call.facts.ends_call, call.id));
    let mut started: HashMap<u32, usize> = HashMap::default();
    for call in std::mem::take(calls) {
        let instrumentation = call.source.instrumentation;
        if !call.facts.ends_call {
            started.insert(instrumentation, calls.len());
            calls.push(call);
        } else if let Some(start) = started.remove(&instrumentation) {
            calls[start].absorb(call);
        } else {
            calls.push(call);
        }
    }
}

pub(super) fn fold_twins(calls: &mut Vec<Call>, trace: &Trace, contexts: &Contexts, history: &TraceHistory) {
    if calls.iter().any(|call| call.source.instrumentation != calls[0].source.instrumentation) {
        fold_within_flush(calls, trace, contexts);
    }
    if !history.calls.is_empty() {
        discount_late_twins(calls, &history.calls[history.calls.len().saturating_sub(MAX_REMEMBERED)..]);
    }
}

/// A call whose twin has its record already gets none. Each remembered call has one such twin at most.
fn discount_late_twins(calls: &mut [Call], remembered: &[StoredCall]) {
    let mut is_taken = vec![false; remembered.len()];
    for call in calls.iter_mut().filter(|call| call.counted) {
        let own = call.to_stored();
        let open = remembered.iter().enumerate().filter(|(index, _)| !is_taken[*index]);
        if let Some((_, nearest)) = open.filter_map(|(index, old)| Some((distance(&own, old)?, index))).min() {
            // Where only the late twin has the usage, one response too many is better than tokens lost.
            call.counted = own.has_usage() && !remembered[nearest].has_usage();
            is_taken[nearest] = true;
        }
    }
}

/// Folds the nearest pairs first.
fn fold_within_flush(calls: &mut Vec<Call>, trace: &Trace, contexts: &Contexts) {
    calls.sort_by_key(|call| (call.start, call.id));
    let pairs = possible_pairs(calls);
    // These three are by index in `calls`. A call that is folded leaves its slot, and points to the one that took it.
    let mut instrumentations: Vec<Vec<u32>> = calls.iter().map(|call| vec![call.source.instrumentation]).collect();
    let mut slots: Vec<Option<Call>> = calls.drain(..).map(Some).collect();
    let mut folded_into: Vec<Option<usize>> = vec![None; slots.len()];
    for pair in pairs {
        let earlier = survivor(pair.earlier, &folded_into);
        let later = survivor(pair.later, &folded_into);
        // One instrumentation describes a call once, so two of its calls that look alike stay two.
        if instrumentations[earlier].iter().any(|one| instrumentations[later].contains(one)) {
            continue;
        }
        let preference_of = |index: usize| slots[index].as_ref().map(|call| preference(call, trace, contexts));
        let (kept, folded) =
            if preference_of(later) > preference_of(earlier) { (later, earlier) } else { (earlier, later) };
        if let (Some(twin), Some(call)) = (slots[folded].take(), &mut slots[kept]) {
            call.counted &= twin.counted;
            call.absorb(twin);
        }
        let moved = std::mem::take(&mut instrumentations[folded]);
        instrumentations[kept].extend(moved);
        folded_into[folded] = Some(kept);
    }
    calls.extend(slots.into_iter().flatten());
}

fn survivor(mut index: usize, folded_into: &[Option<usize>]) -> usize {
    while let Some(next) = folded_into[index] {
        index = next;
    }
    index
}

/// The nearest come first. `calls` are in the order in which they started.
fn possible_pairs(calls: &[Call]) -> Vec<Pair> {
    let stored: Vec<StoredCall> = calls.iter().map(Call::to_stored).collect();
    let mut pairs = Vec::new();
    for earlier in 0..calls.len() {
        let pair = |later: usize| Some(Pair { distance: distance(&stored[earlier], &stored[later])?, earlier, later });
        pairs.extend((earlier + 1..calls.len()).take(NEIGHBOURS).filter_map(pair).take(MAX_TWINS));
    }
    // A model may have two names. But with only their time in common, two names are two calls side by side.
    pairs.retain(|&Pair { earlier, later, .. }| {
        let both = |has: fn(&StoredCall) -> bool| has(&stored[earlier]) && has(&stored[later]);
        !calls[earlier].has_other_model_than(&calls[later])
            || both(|call| call.response_id != 0)
            || both(|call| call.reply != 0)
            || both(|call| call.input_tokens > Some(0) || call.output_tokens > Some(0))
    });
    pairs.sort_unstable();
    pairs
}

fn preference(call: &Call, trace: &Trace, contexts: &Contexts) -> Preference {
    let context = contexts.of(call.source.member);
    let names = [&context.agent_name, &context.workflow, &context.step];
    let own_facts = trace.members[call.source.member].facts();
    Preference {
        is_no_summary: !call.facts.summary,
        known_names: names.iter().filter(|name| !name.is_empty()).count(),
        names_conversation: own_facts.is_some_and(|facts| !facts.context.conversation.is_empty()),
    }
}

/// Folds each later description that has a call's response ID into it: a stored response was polled, or read again.
/// `calls` are in the order in which they started.
pub(super) fn fold_readings(calls: &mut Vec<Call>, contexts: &Contexts, history: &TraceHistory) {
    if calls.len() < 2 && history.calls.is_empty() {
        return;
    }
    let with_usage_last =
        history.calls.iter().filter(|old| !old.has_usage()).chain(history.calls.iter().filter(|old| old.has_usage()));
    let published: HashMap<u64, &StoredCall> =
        with_usage_last.filter(|old| !old.is_cache_hit).map(|old| (old.response_id, old)).collect();
    let mut first_with_id: HashMap<u64, usize> = HashMap::default();
    for mut call in std::mem::take(calls) {
        let own = call.to_stored();
        if call.counted && own.has_unique_id && !own.is_cache_hit {
            let first = *first_with_id.entry(own.response_id).or_insert(calls.len());
            let user = &contexts.of(call.source.member).user;
            if let Some(first) = calls.get_mut(first).filter(|first| own.is_same_by_id(&first.to_stored())) {
                if contexts.of(first.source.member).user == *user {
                    first.absorb(call);
                    continue;
                }
                call.mark_as_repeated();
            } else if let Some(old) = published.get(&own.response_id).filter(|old| own.is_same_by_id(old)) {
                // Where only the later reading has the usage, one response too many is better than tokens lost.
                call.counted = own.has_usage() && !old.has_usage();
            }
        }
        calls.push(call);
    }
}
