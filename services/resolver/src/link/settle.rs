//! Makes a conversation of all that speaks for one: the turn's own ID, earlier decisions on its trace, and its best
//! match. The first of those is recorded as the reason, and the others are merged with it.

use spanloom_matching::{Confidence, KeyKind, LinkKey};
use spanloom_store::StoreError;

use super::BatchCache;
use super::cache::entry_id;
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

    let mut decisions = Vec::new();
    if let Some(explicit) = &part.explicit {
        decisions.push(Decision::new(explicit.clone(), Step::Explicit));
    }
    decisions.append(&mut part.earlier_decisions);
    if let Some(link) = link {
        decisions.push(decision_by_link(link.need(part), &link.give));
        mark_as_continued(link, link.need(part), cache);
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
    cache: &BatchCache<'_>,
) -> Result<Option<&'a Match>, StoreError> {
    let mut link = None;
    for found in matches {
        let need = found.need(part);
        let give = &found.give;
        if !found.is_pending() {
            let names_other_id = part.explicit.as_ref().is_some_and(|own| *own != give.conversation);
            if names_other_id && give.conversation.is_explicit() {
                continue;
            }
            if link.is_none() {
                let takes_over = need.kind() == KeyKind::Reply && part.user != 0 && give.owner == 0;
                if takes_over && !cache.claim_ownership(trace, &give.conversation, part.user)? {
                    continue;
                }
                link = Some(found);
            }
        }
        // A retry replaces the failed call, and does not follow it.
        if need.kind() != KeyKind::Retry {
            let needs_it = |call: &&mut Call| call.id.0[..] == need.call[..] && call.continuation.follows.is_none();
            if let Some(call) = calls.iter_mut().find(needs_it) {
                call.continuation.link(need, &give.key);
            }
        }
    }
    Ok(link)
}

fn decision_by_link(need: &LinkKey, give: &IndexEntry) -> Decision {
    let (step, response_id) = match need.kind() {
        KeyKind::ResponseId => (Step::PreviousResponse, &need.response_id),
        KeyKind::Reply | KeyKind::Retry => (Step::History, &give.key.response_id),
        KeyKind::MintedId => (Step::Explicit, &give.key.response_id),
    };
    Decision {
        linked_call: give.key.call.clone(),
        linked_response_id: response_id.clone(),
        owner: give.owner,
        ..Decision::new(give.conversation.clone(), step)
    }
}

/// Makes the next turn that fits several gives prefer another. It costs a write, so it is done only where a give is
/// likely to have a double.
fn mark_as_continued(link: &Match, need: &LinkKey, cache: &mut BatchCache<'_>) {
    let is_needed = match need.kind() {
        KeyKind::MintedId => false,
        KeyKind::Retry => true,
        KeyKind::Reply | KeyKind::ResponseId => link.is_contested || link.score.confidence() == Confidence::Weak,
    };
    if is_needed {
        cache.append(link.address, IndexEntry { taken_by: entry_id(need, Side::Need), ..link.give.clone() });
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
