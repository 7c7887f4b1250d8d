//! Stores a turn's keys for later turns, and joins the turns whose keys got there first.
//!
//! An append returns what its list held before, atomically. So of a give and a need that are stored at the same time,
//! one always sees the other.

use spanloom_matching::{Direction, KeyKind, LinkKey, hash_id, late_partners};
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
pub(crate) fn store_keys(trace: &Trace, analysis: &Analysis, number: usize, cache: &mut BatchCache<'_>) {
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
                traceless: trace.traceless,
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
        if let Some(first) = earlier_description(&append) {
            for call in analysis.calls.iter_mut().filter(|call| call.id.0[..] == append.entry.key.call[..]) {
                call.counted = false;
            }
            join(trace, part, &first.conversation, cache)?;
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

/// One call may be described by a span and by a log record that names no trace. Both give its response ID, and the
/// first to be stored is the one that counts.
fn earlier_description(append: &AppendResult) -> Option<&IndexEntry> {
    let own = &append.entry;
    if own.key.kind() != KeyKind::ResponseId || own.side() != Side::Give {
        return None;
    }
    // After a replay the list holds this entry too, and only those before it came first.
    let earlier = append.found.iter().take_while(|listed| listed.id != append.address.id);
    earlier.map(|listed| &listed.entry).find(|other| other.side() == Side::Give && (other.traceless || own.traceless))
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
