//! The keys that the calls of one thread give and need, and how those calls follow one another.

use foldhash::HashMap;
use spanloom_model::envelope::{MessageFingerprint, MessageKind};
use spanloom_model::{Digest, Nanos};

use super::Call;
use crate::state::hash_of;
use crate::state::values::{KeyKind, LinkKey, MatchContext, StoredTurn};

const EARLIER_REPLIES: usize = 3;
const NEEDS_OF_CALL: usize = 6;
/// Bounds what one turn stores and asks for, however many calls it makes.
const MAX_NEEDS: usize = 24;
const MAX_REPLY_GIVES: usize = 32;
const MAX_ID_GIVES: usize = 256;

fn is_quotable(message: &MessageFingerprint) -> bool {
    matches!(message.kind(), MessageKind::Reply | MessageKind::ToolRequest) && message.key != 0
}

fn keys(message: &MessageFingerprint) -> impl Iterator<Item = u64> {
    [message.key, message.text_key].into_iter().filter(|key| *key != 0)
}

fn offer(call: &Call, kind: KeyKind, key: u64, time: u64) -> LinkKey {
    LinkKey { kind: kind.into(), key, time: Nanos(time).as_millis(), call: call.id.0.to_vec(), ..LinkKey::default() }
}

/// `own` are the places of the thread's calls, in the order in which they started.
pub(super) fn read(calls: &mut [Call], own: &[usize]) -> StoredTurn {
    let (mut turn, mut replies, mut ids) = (StoredTurn::default(), Vec::new(), Vec::new());
    // What the calls so far have given, and who gave it.
    let mut given: HashMap<u64, Digest> = HashMap::default();
    let mut previous: Option<usize> = None;
    for &index in own {
        if let Some(previous) = previous {
            trim_repeated_input(calls, previous, index);
        }
        let call = &mut calls[index];
        add_needs(call, &given, &mut turn.needs);
        // A tool request that was answered within the trace is never the last thing that a later turn quotes.
        replies.retain(|(is_request, give): &(bool, LinkKey)| {
            !is_request || call.follows.is_none_or(|follows| give.call != follows.0)
        });
        for message in call.output().iter().filter(|message| is_quotable(message)) {
            for key in keys(message) {
                given.insert(key, call.id);
                let give = LinkKey {
                    clue: clue(call.input(), message),
                    response_id: call.facts.response_id.clone(),
                    ..offer(call, KeyKind::Reply, key, call.end)
                };
                replies.push((message.kind() == MessageKind::ToolRequest && key == message.key, give));
            }
        }
        replies.drain(..replies.len().saturating_sub(MAX_REPLY_GIVES));
        if let id @ 1.. = hash_of(&call.facts.response_id) {
            given.insert(id, call.id);
            ids.extend(call.counted.then(|| offer(call, KeyKind::ResponseId, id, call.end)));
        }
        previous = Some(index);
    }
    turn.gives =
        replies.into_iter().map(|(_, give)| give).chain(ids.drain(ids.len().saturating_sub(MAX_ID_GIVES)..)).collect();
    if let Some(first) = own.first() {
        add_retry(&calls[*first], &mut turn);
    }
    turn
}

fn add_needs(call: &mut Call, given: &HashMap<u64, Digest>, needs: &mut Vec<LinkKey>) {
    let giver = |message: &MessageFingerprint| keys(message).find_map(|key| given.get(&key)).copied();
    let previous_id = hash_of(&call.facts.previous_response_id);
    let quoted_last = || giver(call.input().iter().rfind(|message| is_quotable(message))?);
    call.follows = given.get(&previous_id).copied().or_else(quoted_last).or(call.follows);
    let last_quoted = call.input().iter().rfind(|message| is_quotable(message));
    let mut own = Vec::new();
    if previous_id != 0 && !given.contains_key(&previous_id) {
        own.push(LinkKey {
            response_id: call.facts.previous_response_id.clone(),
            ..offer(call, KeyKind::ResponseId, previous_id, call.start)
        });
    }
    let input = call.input();
    let last_question =
        input.iter().rposition(|message| message.kind() == MessageKind::Question).unwrap_or(input.len());
    // Tool rounds of earlier turns are passed over. Those of this turn may have begun in an earlier trace.
    let is_needed = |(place, message): &(usize, &MessageFingerprint)| {
        is_quotable(message)
            && (message.kind() == MessageKind::Reply || *place > last_question || Some(*message) == last_quoted)
    };
    let is_given_here = |place: usize, message: &MessageFingerprint| {
        giver(message).is_some() && (place > last_question || call.follows.is_some())
    };
    let quoted =
        input.iter().enumerate().rev().filter(is_needed).filter(|(place, message)| !is_given_here(*place, message));
    let mut depth = 0;
    for (place, message) in quoted.take(NEEDS_OF_CALL) {
        let needs_of = keys(message).map(|key| LinkKey {
            clue: clue(&input[..place], message),
            depth,
            ..offer(call, KeyKind::Reply, key, call.start)
        });
        own.extend(needs_of);
        // A span that folds its tool rounds quotes requests that no call gave, so they do not make the reply deeper.
        depth += u32::from(message.kind() == MessageKind::Reply);
    }
    if call.follows.is_none() && depth > 0 {
        call.unseen_replies = usize::MAX;
    }
    own.retain(|need| call.follows.is_none() || !needs.iter().any(|known| known.key == need.key));
    needs.extend(own.into_iter().take(MAX_NEEDS.saturating_sub(needs.len())));
}

/// The question that a reply answers, and the replies before that.
fn clue(before: &[MessageFingerprint], reply: &MessageFingerprint) -> MatchContext {
    let mut clue = MatchContext { ending: reply.ending, weight: reply.weight, ..MatchContext::default() };
    let asked = before.iter().rposition(|message| message.kind() == MessageKind::Question);
    if let Some(question) = asked.map(|place| &before[place]) {
        (clue.question, clue.words_low, clue.words_high) =
            (question.key as u32, question.words_low, question.words_high);
    }
    let earlier = before[..asked.unwrap_or(0)]
        .iter()
        .rev()
        .filter(|message| message.kind() == MessageKind::Reply && message.key != 0);
    clue.earlier = earlier.take(EARLIER_REPLIES).map(|message| message.key as u32).collect();
    // The ID of a tool call is as good as a long text.
    if reply.kind() == MessageKind::ToolRequest {
        (clue.weight, clue.is_tool_request) = (clue.weight.max(64), true);
    }
    clue
}

/// A first turn that failed has no reply to be quoted, so its retry finds it by the question.
fn add_retry(first: &Call, turn: &mut StoredTurn) {
    let question = first.input().iter().rfind(|message| message.kind() == MessageKind::Question && message.key != 0);
    let Some(question) = question.filter(|_| turn.needs.is_empty()) else { return };
    turn.needs.push(offer(first, KeyKind::Retry, question.key, first.start));
    if first.failure.is_some() && turn.gives.iter().all(|give| give.kind() != KeyKind::Reply) {
        turn.gives.push(offer(first, KeyKind::Retry, question.key, first.end));
    }
}

/// The part of a prompt after the last message of the model's.
fn new_input(input: &[MessageFingerprint]) -> impl Iterator<Item = &MessageFingerprint> + Clone {
    let first = input
        .iter()
        .rposition(|message| matches!(message.kind(), MessageKind::Reply | MessageKind::ToolRequest))
        .map_or(0, |last| last + 1);
    input[first..].iter().filter(|message| message.kind() != MessageKind::System)
}

/// Some libraries leave the model's tool request out of the next prompt, which then seems to ask the question again.
fn trim_repeated_input(calls: &mut [Call], previous: usize, index: usize) {
    let (before, call) = (&calls[previous], &calls[index]);
    let (old, new) =
        (new_input(before.input()).map(|message| message.key), new_input(call.input()).map(|message| message.key));
    let asked_for_tool = before.output().iter().any(|message| message.kind() == MessageKind::ToolRequest);
    let count = old.clone().count();
    let quotes_request =
        call.input().iter().any(|message| before.output().iter().any(|request| request.key == message.key));
    if asked_for_tool && !quotes_request && count > 0 && new.take(count).eq(old) {
        (calls[index].follows, calls[index].repeated_input) = (Some(before.id), count);
    }
}
