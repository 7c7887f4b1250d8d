//! Makes a conversation of all that speaks for one: the turn's own ID, earlier decisions on its trace, and its best
//! match. The first of those is recorded as the reason, and the others are merged with it.

use spanloom_matching::{Confidence, KeyKind, LinkKey};
use spanloom_store::StoreError;

use super::BatchCache;
use super::cache::{Encoded, entry_id};
use super::search::Match;
use crate::analyse::{Call, ConversationPart};
use crate::state::values::{Decision, IdSource, IndexEntry, Side, Step};
use crate::trace::Trace;

/// `matches` are in order, the best first.
pub(super) fn settle(
    trace: &Trace,
    part: &mut ConversationPart,
    calls: &mut [Call],
    matches: &[Match],
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    let link = choose_link(trace, part, calls, matches, cache)?;
    part.is_unlinked = link.is_none_or(|link| link.need(part).kind() == KeyKind::MintedId);
    cache.statistics.note_turn(part);

    let mut decisions = Vec::new();
    if let Some(explicit) = &part.explicit {
        decisions.push(Decision::new(explicit.clone(), Step::Explicit));
    }
    decisions.append(&mut part.earlier_decisions);
    if let Some(link) = link {
        decisions.push(decision_by_link(link.need(part), link));
        mark_as_continued(link, link.need(part), cache);
        if let Some(embedding) = &link.fit.embedding {
            let gives = part.keys.gives.iter_mut().filter(|give| give.is_history());
            gives.for_each(|give| give.note_history(embedding));
        }
    }
    part.decision = combine(trace, part, decisions, cache)?;
    Ok(())
}

/// Returns the first match whose conversation the part may join. Each call is told which call it follows.
fn choose_link<'a>(
    trace: &Trace,
    part: &ConversationPart,
    calls: &mut [Call],
    matches: &'a [Match],
    cache: &mut BatchCache<'_>,
) -> Result<Option<&'a Match>, StoreError> {
    let mut link: Option<&Match> = None;
    for found in matches {
        let need = found.need(part);
        let give = &found.give;
        if !found.is_pending() {
            let names_other_id = part.explicit.as_ref().is_some_and(|own| *own != give.conversation);
            if names_other_id && give.conversation.is_explicit() {
                continue;
            }
            if link.is_none() {
                let takes_over = need.is_history() && part.user != 0 && give.owner == 0;
                if takes_over && !cache.claim_ownership(trace, &give.conversation, part.user)? {
                    continue;
                }
                if !cache.claim_sequel(&give.key, &found.fit)? {
                    continue;
                }
                link = Some(found);
            }
        }
        // A retry replaces the failed call, and does not follow it.
        if need.kind() == KeyKind::Retry {
            continue;
        }
        let Some(call) = calls.iter_mut().find(|call| call.id.0[..] == need.call[..]) else { continue };
        let is_of_link = link.is_some_and(|link| found.is_pending() || link.give.conversation == give.conversation);
        let is_followed = match found.fit.embedding {
            None => call.continuation.follows.is_none() || (is_of_link && call.continuation.has_skipped(need)),
            Some(_) => is_of_link && is_after_quoted_replies(found, part, matches),
        };
        if is_followed {
            call.continuation.link(need, &give.key, &found.fit);
            cache.statistics.note_fit(part, &found.fit);
        }
    }
    Ok(link)
}

/// Whether an embedded reply is the latest that the turn has. If the same call has a later one as a message, the user
/// has pasted it. If only another call has replies as messages, this one is a side call.
fn is_after_quoted_replies(embedded: &Match, part: &ConversationPart, matches: &[Match]) -> bool {
    let quoted = || matches.iter().filter(|other| other.need(part).kind() == KeyKind::Reply);
    let of_same_call = quoted().filter(|other| other.need(part).call == embedded.need(part).call);
    match of_same_call.map(|other| other.give.key.time).max() {
        Some(latest) => embedded.give.key.time > latest,
        None => quoted().next().is_none(),
    }
}

fn decision_by_link(need: &LinkKey, Match { give, fit, .. }: &Match) -> Decision {
    let (step, response_id) = match need.kind() {
        KeyKind::ResponseId => (Step::PreviousResponse, &need.response_id),
        KeyKind::Reply | KeyKind::Embedded | KeyKind::Retry => (Step::History, &give.key.response_id),
        KeyKind::MintedId => (Step::Explicit, &give.key.response_id),
    };
    let mut decision = Decision {
        linked_call: give.key.call.clone(),
        linked_response_id: response_id.clone(),
        owner: give.owner,
        ..Decision::new(give.conversation.clone(), step)
    };
    decision.set_evidence(fit.evidence);
    decision
}

/// Makes the next turn that fits several gives prefer another. It costs a write, so it is done only where a give is
/// likely to have a double.
fn mark_as_continued(link: &Match, need: &LinkKey, cache: &mut BatchCache<'_>) {
    let is_needed = match need.kind() {
        KeyKind::MintedId => false,
        KeyKind::Retry => true,
        KeyKind::Reply | KeyKind::Embedded | KeyKind::ResponseId => {
            link.is_contested || link.fit.score.confidence() == Confidence::Weak
        }
    };
    if is_needed {
        let continued = IndexEntry { taken_by: entry_id(need, Side::Need), ..IndexEntry::clone(&link.give) };
        cache.append(link.address, &Encoded::new(continued));
    }
}

fn combine(
    trace: &Trace,
    part: &mut ConversationPart,
    decisions: Vec<Decision>,
    cache: &mut BatchCache<'_>,
) -> Result<Decision, StoreError> {
    // A turn that names no user stays its conversation's owner's.
    let owners = decisions.iter().map(|decision| decision.owner).chain([part.user]);
    let owner = owners.rev().find(|owner| *owner != 0).unwrap_or(0);
    let mut decisions = decisions.into_iter();
    let first = decisions.next().unwrap_or_else(|| {
        if part.id_if_new.id_source() == IdSource::Derived {
            cache.note_unmerged(trace, &part.id_if_new);
        }
        Decision::new(part.id_if_new.clone(), Step::New)
    });
    let mut conversation = cache.current(trace, &first.conversation, &mut part.merges)?;
    for other in decisions {
        conversation = cache.merge(trace, &conversation, &other.conversation, &mut part.merges)?;
    }
    Ok(Decision { conversation, owner, ..first })
}
