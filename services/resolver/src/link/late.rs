//! Stores a turn's keys for later turns, and joins the turns whose keys got there first.
//!
//! An append returns what its list held before, atomically. So of a give and a need that are stored at the same time,
//! one always sees the other.

use foldhash::HashMap;
use spanloom_matching::{Counterpart, Direction, Fit, KeyKind, LinkKey, Sessions, hash_id, late_partners};
use spanloom_model::Digest;
use spanloom_store::StoreError;

use super::cache::{Encoded, EntryAddress, Listed, entry_id};
use super::{AppendResult, BatchCache, Statistics};
use crate::analyse::{Analysis, ConversationPart, ListId};
use crate::state::values::{ConversationId, IndexEntry, Side, Step};
use crate::trace::Trace;

/// How many of the replies that an unlinked turn quotes are stored as needs. It is then found even if the three turns
/// before it never come.
const STORED_REPLIES: u32 = 4;
/// A turn with an explicit ID has its conversation, so only the turn just before it is worth a write.
const STORED_REPLIES_WITH_ID: u32 = 1;

/// Stores the gives of a trace that has to wait as pending. A turn that needs one then knows that waiting will pay.
pub(crate) fn announce(analysis: &Analysis, cache: &mut BatchCache<'_>) {
    for part in &analysis.parts {
        for give in part.keys.gives.iter().filter(|give| give.kind() != KeyKind::MintedId) {
            let anchors = if part.announces_anchors_of(give) { &give.anchors[..] } else { &[] };
            let mut entry = IndexEntry { owner: part.user, ..entry(part, give, Side::Pending, anchors) };
            if part.seems_first {
                entry.key.mark_as_first_turn();
            }
            let encoded = Encoded::new(entry);
            let id = entry_id(give, Side::Pending);
            for ListId { index_key, .. } in part.scopes.to_give_in(give, anchors) {
                cache.append(EntryAddress { index_key, id }, &encoded);
            }
        }
    }
}

fn entry(part: &ConversationPart, key: &LinkKey, side: Side, anchors: &[u32]) -> IndexEntry {
    // An ID needs nothing to tell it from others.
    let session = if key.is_text() { part.scopes.session } else { 0 };
    let is_personal = side != Side::Need && session != 0 && part.user != 0;
    let key = if anchors.is_empty() { key.for_exact_quotations() } else { key.abridged() };
    IndexEntry { side: side.into(), key, session, is_personal, ..IndexEntry::default() }
}

/// Stores the gives of a decided trace, and its needs if none was met. `number` comes back in [`AppendResult::trace`].
pub(crate) fn store_keys(analysis: &Analysis, number: usize, cache: &mut BatchCache<'_>) {
    let twins: HashMap<&[u8], Digest> =
        analysis.calls.iter().filter_map(|call| Some((&call.id.0[..], call.counted_as?))).collect();
    for (index, part) in analysis.parts.iter().enumerate() {
        let is_first_turn =
            part.is_unlinked && part.decision.step() != Step::History && !cache.statistics.expects_history(part);
        let needs = unmet_needs(part).map(|need| (Side::Need, need));
        for (side, key) in needs.chain(part.keys.gives.iter().map(|give| (Side::Give, give))) {
            let anchors = anchors_to_store(part, key, side, cache.statistics);
            let lists: Vec<ListId> = match side {
                Side::Need => part.scopes.to_search(key, anchors).collect(),
                Side::Give | Side::Pending => part.scopes.to_give_in(key, anchors).collect(),
            };
            if lists.is_empty() {
                continue;
            }
            let conversation = part.decision.conversation.clone();
            // A minted ID has one entry for each conversation that it has been seen in, and not one for each turn.
            let id = if key.kind() == KeyKind::MintedId { hash_id(&conversation.id) } else { entry_id(key, side) };
            let mut entry = IndexEntry {
                conversation,
                owner: part.decision.owner,
                counted_as: twins.get(&key.call[..]).map_or(0, |record| record.short()),
                ..entry(part, key, side, anchors)
            };
            if side == Side::Give && is_first_turn {
                entry.key.mark_as_first_turn();
            }
            let encoded = Encoded::new(entry);
            for list in lists {
                let entry = encoded.entry.clone();
                let result = AppendResult { trace: number, part: index, list, id, entry, found: Vec::new() };
                cache.append_and_watch(result, &encoded);
            }
        }
    }
}

fn unmet_needs(part: &ConversationPart) -> impl Iterator<Item = &LinkKey> {
    let replies = if part.explicit.is_some() { STORED_REPLIES_WITH_ID } else { STORED_REPLIES };
    let is_stored = move |need: &&LinkKey| need.is_met_by_earlier_turn() && need.depth < replies;
    part.keys.needs.iter().filter(|_| part.is_unlinked).filter(is_stored)
}

fn anchors_to_store<'a>(part: &ConversationPart, key: &'a LinkKey, side: Side, statistics: &Statistics) -> &'a [u32] {
    let is_worth_it = match side {
        Side::Need => key.is_latest() && part.explicit.is_none() && statistics.may_be_inexact(part),
        Side::Give | Side::Pending => statistics.needs_anchors(part, key),
    };
    if is_worth_it { key.stored_anchors() } else { &[] }
}

/// Merges the conversations that the appends of a trace have shown to be one.
pub(crate) fn reconcile(
    trace: &Trace,
    analysis: &mut Analysis,
    appends: impl Iterator<Item = AppendResult>,
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    for append in appends {
        let part = &mut analysis.parts[append.part];
        if let Some(twin) = other_description(&append) {
            join(trace, part, &twin.conversation, cache)?;
        }
        for (partner, fit) in partners(&append, cache) {
            let give = if append.entry.side() == Side::Give { &append.entry } else { &partner.entry };
            if may_share_owner(trace, &append.entry, &partner.entry, cache)? && cache.claim_sequel(&give.key, &fit)? {
                join(trace, part, &partner.entry.conversation, cache)?;
                mark_need_as_met(&append, partner, cache);
                cache.statistics.note_fit(part, &fit);
            }
        }
    }
    Ok(())
}

fn join(
    trace: &Trace,
    part: &mut ConversationPart,
    other: &ConversationId,
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    part.decision.conversation = cache.merge(trace, &part.decision.conversation, other, &mut part.merges)?;
    Ok(())
}

/// Two traces that describe one call both give its response ID, and are of one conversation.
fn other_description(append: &AppendResult) -> Option<&IndexEntry> {
    let own = &append.entry;
    if own.key.kind() != KeyKind::ResponseId || own.side() != Side::Give {
        return None;
    }
    let is_counted_as = |one: &IndexEntry, other: &IndexEntry| {
        Digest::from_bytes(&other.key.call).is_some_and(|call| call.short() == one.counted_as)
    };
    let mut gives = append.found.iter().map(|listed| &*listed.entry).filter(|other| other.side() == Side::Give);
    gives.find(|other| is_counted_as(own, other) || is_counted_as(other, own))
}

/// The entries that were in the list and that the appended one meets.
fn partners<'a>(append: &'a AppendResult, cache: &BatchCache<'_>) -> Vec<(&'a Listed, Fit)> {
    let AppendResult { entry: own, list, .. } = append;
    // The search has weighed such a give against rivals that this list may lack.
    let was_passed_over = |id: u64| {
        let mut seen = cache.entries(list.index_key);
        list.hash.is_none() && seen.any(|seen| seen.id == id && seen.entry.side() == Side::Give)
    };
    let may_meet = |Listed { id, entry: other }: &&Listed| {
        let is_counterpart = match (own.side(), other.side()) {
            (Side::Give, Side::Give) => own.key.kind() == KeyKind::MintedId && *id != append.id,
            (Side::Give, Side::Need) => other.is_open_to(append.id) && own.is_given_to(other.owner, list.scope),
            (Side::Need, Side::Give) => other.is_given_to(own.owner, list.scope) && !was_passed_over(*id),
            _ => false,
        };
        is_counterpart && other.may_join_user(own.owner, own.key.kind())
    };
    let others = append.found.iter().filter(may_meet).map(|other| Counterpart {
        key: &other.entry.key,
        sessions: Sessions::of(own.session, other.entry.session),
        source: other,
    });
    let direction = if own.side() == Side::Give { Direction::Give } else { Direction::Need };
    late_partners(&own.key, direction, cache.lookup(*list), others)
}

/// Where history joins a user's turn to a conversation that names nobody, that user has to be the first to do so.
fn may_share_owner(
    trace: &Trace,
    own: &IndexEntry,
    other: &IndexEntry,
    cache: &BatchCache<'_>,
) -> Result<bool, StoreError> {
    match (own.key.is_history(), own.owner, other.owner) {
        (true, 0, user @ 1..) => cache.claim_ownership(trace, &own.conversation, user),
        (true, user @ 1.., 0) => cache.claim_ownership(trace, &other.conversation, user),
        _ => Ok(true),
    }
}

/// A need is met once, or a second give that looks the same would join its conversation too.
fn mark_need_as_met(append: &AppendResult, partner: &Listed, cache: &mut BatchCache<'_>) {
    let met = |need: &IndexEntry, give: u64| Encoded::new(IndexEntry { taken_by: give, ..need.clone() });
    if append.entry.side() == Side::Need {
        cache.append(append.address(), &met(&append.entry, partner.id));
    } else if partner.entry.side() == Side::Need {
        cache.append(EntryAddress { id: partner.id, ..append.address() }, &met(&partner.entry, append.id));
    }
}
