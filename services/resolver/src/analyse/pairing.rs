//! Finds one call that two instrumentations describe in different branches.

use super::contexts::Contexts;
use super::{Call, TraceHistory};
use crate::hold::Held;
use crate::state::values::StoredCall;

/// Twins start at nearly the same time, so only neighbours in time are compared.
const NEIGHBOURS: usize = 128;

pub(super) fn fold_twins(calls: &mut Vec<Call>, trace: &Held, contexts: &Contexts, history: &TraceHistory) {
    if calls.iter().any(|call| call.scope != calls[0].scope) {
        fold_within(calls, trace, contexts);
    }
    let recent = &history.calls[history.calls.len().saturating_sub(8 * NEIGHBOURS)..];
    let mut taken = vec![false; recent.len()];
    for call in calls.iter_mut().filter(|call| call.counted && !recent.is_empty()) {
        let own = call.to_stored();
        let twins = recent.iter().enumerate().filter(|(index, _)| !taken[*index]);
        if let Some((_, index)) = twins.filter_map(|(index, other)| Some((distance(&own, other)?, index))).min() {
            (call.counted, taken[index]) = (false, true);
        }
    }
}

fn fold_within(calls: &mut Vec<Call>, trace: &Held, contexts: &Contexts) {
    calls.sort_by_key(|call| (call.start, call.id));
    let memos: Vec<StoredCall> = calls.iter().map(Call::to_stored).collect();
    let mut pairs = Vec::new();
    for (one, memo) in memos.iter().enumerate() {
        let later = memos.iter().enumerate().skip(one + 1).take(NEIGHBOURS);
        pairs.extend(later.filter_map(|(other, later)| Some((distance(memo, later)?, one, other))).take(8));
    }
    // A model may have two names, but with nothing else in common, two names are two calls side by side.
    pairs.retain(|&(_, one, other)| {
        let both = |has: fn(&StoredCall) -> bool| has(&memos[one]) && has(&memos[other]);
        !calls[one].has_other_model_than(&calls[other])
            || both(|memo| memo.response_id != 0)
            || both(|memo| memo.reply != 0)
            || both(|memo| memo.input_tokens > Some(0) || memo.output_tokens > Some(0))
    });
    pairs.sort_unstable();
    // One instrumentation describes a call once, so two calls that look alike stay two.
    let mut scopes: Vec<Vec<u32>> = memos.iter().map(|memo| vec![memo.scope]).collect();
    let mut slots: Vec<Option<Call>> = calls.drain(..).map(Some).collect();
    let mut home: Vec<usize> = (0..slots.len()).collect();
    let knowledge = |call: &Call| {
        let context = contexts.of(call.member);
        let known =
            [&context.agent_name, &context.workflow, &context.step].iter().filter(|name| !name.is_empty()).count();
        (
            !call.facts.summary,
            known,
            trace.members[call.member].facts().is_some_and(|facts| !facts.context.conversation.is_empty()),
        )
    };
    for (_, one, other) in pairs {
        let settle = |index| {
            std::iter::successors(Some(index), |index: &usize| Some(home[*index]).filter(|next| next != index)).last()
        };
        let (Some(one), Some(other)) = (settle(one), settle(other)) else { continue };
        if scopes[one].iter().any(|scope| scopes[other].contains(scope)) {
            continue;
        }
        let (kept, folded) = if slots[other].as_ref().map(knowledge) > slots[one].as_ref().map(knowledge) {
            (other, one)
        } else {
            (one, other)
        };
        if let (Some(twin), Some(call)) = (slots[folded].take(), &mut slots[kept]) {
            call.counted &= twin.counted;
            call.absorb(twin);
        }
        let moved = std::mem::take(&mut scopes[folded]);
        scopes[kept].extend(moved);
        home[folded] = kept;
    }
    calls.extend(slots.into_iter().flatten());
}

/// How far apart two descriptions are, if they can be of one call.
pub(super) fn distance(one: &StoredCall, other: &StoredCall) -> Option<u64> {
    let has_log = one.from_log || other.from_log;
    let (ids_known, same_id) = (one.response_id != 0 && other.response_id != 0, one.response_id == other.response_id);
    if one.embeddings != other.embeddings || (one.scope == other.scope && !has_log) {
        return None;
    }
    let gap = one.start.abs_diff(other.start);
    if ids_known && same_id {
        return Some(gap >> 32);
    }
    let agree = |one: Option<u64>, other: Option<u64>| {
        Some(one.filter(|count| *count > 0)? == other.filter(|count| *count > 0)?)
    };
    let tokens = [agree(one.input_tokens, other.input_tokens), agree(one.output_tokens, other.output_tokens)];
    let same_reply = (one.reply != 0 && other.reply != 0).then_some(one.reply == other.reply);
    if tokens.contains(&Some(false)) || same_reply == Some(false) || one.error != other.error {
        return None;
    }
    let is_confirmed = tokens.contains(&Some(true)) || same_reply == Some(true);
    if has_log {
        return (!ids_known && (one.span_id == other.span_id || is_confirmed))
            .then_some(u64::from(u32::MAX).saturating_add(gap));
    }
    let end = |call: &StoredCall| call.start.saturating_add(call.duration);
    let overlap = end(one).min(end(other)).checked_sub(one.start.max(other.start))?;
    let coincide =
        overlap >= if is_confirmed { one.duration.min(other.duration) } else { one.duration.max(other.duration) } / 2;
    // Some frameworks write an ID of their own in place of the provider's. Then everything else has to agree.
    let all_agree = tokens == [Some(true); 2] && same_reply == Some(true);
    (coincide && (!ids_known || all_agree)).then_some(u64::from(u32::MAX).saturating_add(gap))
}
