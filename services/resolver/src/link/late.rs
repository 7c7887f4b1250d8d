//! Leaves a turn's keys for later turns, and deals with those that got there first.

use spanloom_model::Digest;
use spanloom_store::StoreError;

use super::BatchCache;
use super::cache::{AppendResult, place};
use super::evidence::{self, SURE};
use crate::analyse::{Analysis, ConversationPart};
use crate::hold::Held;
use crate::state::values::{IndexEntry, KeyKind, LinkKey, Side};

/// So that a turn is found even if the few before it were lost.
const RECORDED_DEPTH: u32 = 4;

/// A give replaces its own announcement, and work that is done again replaces itself.
pub(super) fn entry_id(offer: &LinkKey, side: Side) -> u64 {
    Digest::of(&[&offer.call, &[u8::from(side == Side::Need)], &offer.depth.to_le_bytes()]).short()
}

/// Tells the turns that need this one that it is worth waiting for.
pub(crate) fn announce(analysis: &Analysis, cache: &mut BatchCache<'_>) {
    for thread in &analysis.threads {
        for give in thread.turn.gives.iter().filter(|give| give.kind() != KeyKind::MintedId) {
            for scope in thread.scopes_to_give_in(give) {
                let posting = IndexEntry {
                    side: Side::Pending.into(),
                    offer: give.clone(),
                    owner: thread.user,
                    ..IndexEntry::default()
                };
                cache.post(place(scope, give), entry_id(give, Side::Pending), posting);
            }
        }
    }
}

/// `number` comes back in the trace's encounters.
pub(crate) fn post(trace: &Held, analysis: &Analysis, number: usize, cache: &mut BatchCache<'_>) {
    for (index, thread) in analysis.threads.iter().enumerate() {
        let depth = if thread.explicit.is_some() { 1 } else { RECORDED_DEPTH };
        let is_recorded = |need: &&LinkKey| {
            thread.is_unlinked
                && need.depth < depth
                && need.kind() != KeyKind::MintedId
                && need.kind() != KeyKind::Retry
        };
        let needs = thread
            .turn
            .needs
            .iter()
            .filter(is_recorded)
            .flat_map(|need| thread.scopes_to_search(need).iter().map(move |scope| (Side::Need, need, scope)));
        let gives = thread
            .turn
            .gives
            .iter()
            .flat_map(|give| thread.scopes_to_give_in(give).map(move |scope| (Side::Give, give, scope)));
        for (side, offer, scope) in needs.chain(gives) {
            let (conversation, owner) = (thread.decision.conversation.clone(), thread.decision.owner);
            let id = if offer.kind() == KeyKind::MintedId {
                crate::state::hash_of(&conversation.id)
            } else {
                entry_id(offer, side)
            };
            let own = IndexEntry {
                side: side.into(),
                offer: offer.clone(),
                conversation,
                owner,
                taken_by: 0,
                traceless: trace.traceless,
            };
            cache.post_and_watch(AppendResult {
                trace: number,
                thread: index,
                scope: scope.kind,
                place: place(scope, offer),
                id,
                own,
                found: Vec::new(),
            });
        }
    }
}

/// Merges the conversations that the postings of a trace have shown to be one.
pub(crate) fn reconcile(
    trace: &Held,
    analysis: &mut Analysis,
    encounters: impl Iterator<Item = AppendResult>,
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    for encounter in encounters {
        let (own, thread) = (&encounter.own, &mut analysis.threads[encounter.thread]);
        if let Some(first) = first_description(&encounter) {
            analysis
                .calls
                .iter_mut()
                .filter(|call| call.id.0[..] == own.offer.call[..])
                .for_each(|call| call.counted = false);
            join(trace, thread, first, cache)?;
        }
        for (id, other) in partners(&encounter, cache) {
            let claim = match (own.owner, other.owner) {
                _ if own.offer.kind() != KeyKind::Reply => None,
                (0, user @ 1..) => Some((&own.conversation, user)),
                (user @ 1.., 0) => Some((&other.conversation, user)),
                _ => None,
            };
            if claim.map_or(Ok(true), |(conversation, user)| cache.may_own(trace, conversation, user))? {
                join(trace, thread, other, cache)?;
                // A need is met once, or a second give that looks the same would join its conversation too.
                match (own.side(), other.side()) {
                    (Side::Need, _) => {
                        cache.post(encounter.place, encounter.id, IndexEntry { taken_by: *id, ..own.clone() })
                    }
                    (_, Side::Need) => {
                        cache.post(encounter.place, *id, IndexEntry { taken_by: encounter.id, ..other.clone() })
                    }
                    _ => {}
                }
            }
        }
    }
    Ok(())
}

fn join(
    trace: &Held,
    thread: &mut ConversationPart,
    other: &IndexEntry,
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    thread.decision.conversation =
        cache.merge(trace, &thread.decision.conversation, &other.conversation, &mut thread.merges)?;
    Ok(())
}

/// A call may be told of by a span and by a log record that names no trace. The first to get here is counted.
fn first_description(AppendResult { own, id, found, .. }: &AppendResult) -> Option<&IndexEntry> {
    let earlier = found.iter().take_while(|(other, _)| other != id).map(|(_, other)| other);
    let is_id = own.offer.kind() == KeyKind::ResponseId && own.side() == Side::Give;
    earlier.filter(|other| is_id && other.side() == Side::Give).find(|other| other.traceless || own.traceless)
}

/// The postings on the other side that this one meets.
fn partners<'a>(encounter: &'a AppendResult, cache: &BatchCache<'_>) -> Vec<&'a (u64, IndexEntry)> {
    let (own, window) = (&encounter.own, cache.state.settings.retention.millis());
    let mut fitting = Vec::new();
    for entry @ (id, other) in &encounter.found {
        let (give, need) = match (own.side(), other.side()) {
            (Side::Give, Side::Give) if own.offer.kind() == KeyKind::MintedId && *id != encounter.id => (own, other),
            (Side::Give, Side::Need) if other.taken_by == 0 || other.taken_by == encounter.id => (own, other),
            (Side::Need, Side::Give) => (other, own),
            _ => continue,
        };
        let are_two_users =
            own.offer.kind() != KeyKind::ResponseId && own.owner != 0 && other.owner != 0 && own.owner != other.owner;
        let score = evidence::score(&give.offer, &need.offer, encounter.scope, window).filter(|_| !are_two_users);
        fitting.extend(score.map(|score| (score, -(need.offer.time - give.offer.time).abs(), entry)));
    }
    fitting.sort_by_key(|(score, nearness, _)| std::cmp::Reverse((*score, *nearness)));
    // Branches of one conversation all need the same reply, but only strong evidence is trusted for more than one.
    let most = if own.side() == Side::Give {
        fitting.iter().filter(|(score, ..)| *score >= SURE - 1).count().max(1)
    } else {
        1
    };
    let is_in_doubt = encounter.scope == crate::analyse::ScopeKind::Service
        && fitting.len() > 1
        && fitting[0].0 == fitting[1].0
        && most == 1;
    fitting.into_iter().take(if is_in_doubt { 0 } else { most }).map(|(.., entry)| entry).collect()
}
