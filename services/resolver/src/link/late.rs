//! Stores a turn's keys for later turns, and joins the turns whose keys got there first.
//!
//! An append returns what its list held before, atomically. So of a give and a need that are stored at the same time,
//! one always sees the other.

use foldhash::HashMap;
use spanloom_matching::{Direction, KeyKind, LinkKey, hash_id, late_partners};
use spanloom_model::Digest;
use spanloom_store::StoreError;

use super::cache::{EntryAddress, Listed, entry_id};
use super::{AppendResult, BatchCache};
use crate::analyse::{Analysis, ConversationPart};
use crate::state::values::{ConversationId, IndexEntry, Side};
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
            for scope in part.scopes.to_give_in(give) {
                let address = EntryAddress { index_key: scope.index_key(give), id: entry_id(give, Side::Pending) };
                let side = Side::Pending.into();
                cache
                    .append(address, IndexEntry { side, key: give.clone(), owner: part.user, ..IndexEntry::default() });
            }
        }
    }
}

/// Stores the gives of a decided trace, and its needs if none was met. `number` comes back in [`AppendResult::trace`].
pub(crate) fn store_keys(analysis: &Analysis, number: usize, cache: &mut BatchCache<'_>) {
    let twins: HashMap<&[u8], Digest> =
        analysis.calls.iter().filter_map(|call| Some((&call.id.0[..], call.counted_as?))).collect();
    for (index, part) in analysis.parts.iter().enumerate() {
        let needs = unmet_needs(part)
            .flat_map(|need| part.scopes.to_search(need).iter().map(move |scope| (Side::Need, need, scope)));
        let gives = part.keys.gives.iter();
        let gives = gives.flat_map(|give| part.scopes.to_give_in(give).map(move |scope| (Side::Give, give, scope)));
        for (side, key, scope) in needs.chain(gives) {
            let conversation = part.decision.conversation.clone();
            // A minted ID has one entry for each conversation that it has been seen in, and not one for each turn.
            let id = if key.kind() == KeyKind::MintedId { hash_id(&conversation.id) } else { entry_id(key, side) };
            let entry = IndexEntry {
                side: side.into(),
                key: key.clone(),
                conversation,
                owner: part.decision.owner,
                taken_by: 0,
                counted_as: twins.get(&key.call[..]).map_or(0, |record| record.short()),
            };
            let address = EntryAddress { index_key: scope.index_key(key), id };
            let found = Vec::new();
            cache.append_and_watch(AppendResult {
                trace: number,
                part: index,
                scope: scope.kind,
                address,
                entry,
                found,
            });
        }
    }
}

fn unmet_needs(part: &ConversationPart) -> impl Iterator<Item = &LinkKey> {
    let replies = if part.explicit.is_some() { STORED_REPLIES_WITH_ID } else { STORED_REPLIES };
    part.keys.needs.iter().filter(move |need| part.is_unlinked && need.implies_earlier_turn() && need.depth < replies)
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
        for partner in partners(&append, cache) {
            if may_share_owner(trace, &append.entry, &partner.entry, cache)? {
                join(trace, part, &partner.entry.conversation, cache)?;
                mark_need_as_met(&append, partner, cache);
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
    let mut gives = append.found.iter().map(|listed| &listed.entry).filter(|other| other.side() == Side::Give);
    gives.find(|other| is_counted_as(own, other) || is_counted_as(other, own))
}

/// The entries that were in the list and that the appended one meets.
fn partners<'a>(append: &'a AppendResult, cache: &BatchCache<'_>) -> Vec<&'a Listed> {
    let own = &append.entry;
    let may_meet = |Listed { id, entry: other }: &&Listed| {
        let is_counterpart = match (own.side(), other.side()) {
            (Side::Give, Side::Give) => own.key.kind() == KeyKind::MintedId && *id != append.address.id,
            (Side::Give, Side::Need) => other.is_open_to(append.address.id),
            (Side::Need, Side::Give) => true,
            _ => false,
        };
        is_counterpart && other.may_join_user(own.owner, own.key.kind())
    };
    let others = append.found.iter().filter(may_meet).map(|other| (&other.entry.key, other));
    let direction = if own.side() == Side::Give { Direction::Give } else { Direction::Need };
    late_partners(&own.key, direction, cache.lookup(&own.key, append.scope), others)
}

/// Where history joins a user's turn to a conversation that names nobody, that user has to be the first to do so.
fn may_share_owner(
    trace: &Trace,
    own: &IndexEntry,
    other: &IndexEntry,
    cache: &BatchCache<'_>,
) -> Result<bool, StoreError> {
    match (own.key.kind(), own.owner, other.owner) {
        (KeyKind::Reply, 0, user @ 1..) => cache.claim_ownership(trace, &own.conversation, user),
        (KeyKind::Reply, user @ 1.., 0) => cache.claim_ownership(trace, &other.conversation, user),
        _ => Ok(true),
    }
}

/// A need is met once, or a second give that looks the same would join its conversation too.
fn mark_need_as_met(append: &AppendResult, partner: &Listed, cache: &mut BatchCache<'_>) {
    if append.entry.side() == Side::Need {
        cache.append(append.address, IndexEntry { taken_by: partner.id, ..append.entry.clone() });
    } else if partner.entry.side() == Side::Need {
        let address = EntryAddress { id: partner.id, ..append.address };
        cache.append(address, IndexEntry { taken_by: append.address.id, ..partner.entry.clone() });
    }
}
