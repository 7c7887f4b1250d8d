//! Finds the gives that meet a turn's needs. This file says which gives may be considered at all, and
//! `spanloom_matching` chooses among them.

use std::cmp::Reverse;

use foldhash::HashSet;
use spanloom_matching::{Candidate, KeyKind, LinkKey, Precedence, Score, best_give};
use spanloom_model::Digest;
use spanloom_store::StoreError;

use super::cache::{EntryAddress, Listed, entry_id};
use super::{BatchCache, WaitState, merge};
use crate::analyse::{Analysis, ConversationPart};
use crate::state::values::{IdSource, IndexEntry, Side};

/// For so many of a turn's gives, the conversation's alias is fetched ahead. Any other costs a round trip if it wins.
const PREFETCHED_GIVES: usize = 8;

/// A give that meets a need.
pub(super) struct Match {
    /// The need's index among those of its part.
    need: usize,
    pub give: IndexEntry,
    pub address: EntryAddress,
    pub score: Score,
    /// Gives of other conversations fitted too.
    pub is_contested: bool,
}

impl Match {
    pub fn need<'a>(&self, part: &'a ConversationPart) -> &'a LinkKey {
        &part.keys.needs[self.need]
    }

    pub fn is_pending(&self) -> bool {
        self.give.side() == Side::Pending
    }
}

fn latest_needs(part: &ConversationPart) -> impl Iterator<Item = &LinkKey> {
    part.keys.needs.iter().filter(|need| need.is_latest())
}

fn index_keys<'a>(
    part: &'a ConversationPart,
    needs: impl Iterator<Item = &'a LinkKey>,
) -> impl Iterator<Item = Digest> {
    needs.flat_map(|need| part.scopes.to_search(need).iter().map(move |scope| scope.index_key(need)))
}

/// Fetches what a batch is likely to look at, in three round trips. [`for_latest_needs`] relies on it.
pub(crate) fn prefetch<'a>(
    traces: impl Iterator<Item = (WaitState, &'a Analysis)> + Clone,
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    let parts = traces.flat_map(|(wait, analysis)| analysis.parts.iter().map(move |part| (wait, part)));
    cache.fetch(parts.clone().flat_map(|(_, part)| index_keys(part, latest_needs(part))))?;

    let given_in_batch: HashSet<u64> =
        parts.clone().flat_map(|(_, part)| &part.keys.gives).map(|give| give.hash).collect();
    let mut alias_keys = Vec::new();
    let mut older_keys = Vec::new();
    for (wait, part) in parts {
        let entries = index_keys(part, latest_needs(part)).flat_map(|index_key| cache.entries(index_key));
        let mut gives = entries.map(|listed| &listed.entry).filter(|entry| entry.side() == Side::Give).peekable();
        let has_give = gives.peek().is_some() || latest_needs(part).any(|need| given_in_batch.contains(&need.hash));
        if wait.all_settled && !has_give {
            older_keys.extend(index_keys(part, part.keys.needs.iter()));
        }
        // An explicit ID is never merged away, and a derived one that is new cannot have been.
        let minted = Some(&part.id_if_new).filter(|id| id.id_source() == IdSource::Minted);
        let conversations = gives.take(PREFETCHED_GIVES).map(|give| &give.conversation).chain(minted);
        let mergeable = conversations.filter(|id| !id.is_explicit());
        alias_keys.extend(mergeable.map(|id| merge::key_of(part.scopes.tenant(), id)));
    }
    cache.fetch_aliases(alias_keys)?;
    cache.fetch(older_keys.into_iter())
}

/// The matches for the last reply of each prompt, and for IDs.
pub(super) fn for_latest_needs(part: &ConversationPart, wait: WaitState, cache: &BatchCache<'_>) -> Vec<Match> {
    let needs = (0..part.keys.needs.len()).filter(|need| part.keys.needs[*need].is_latest());
    needs.filter_map(|need| best_match(part, need, wait, cache)).collect()
}

/// The matches for the other replies that its prompts quote.
pub(super) fn for_older_needs(
    part: &ConversationPart,
    wait: WaitState,
    cache: &mut BatchCache<'_>,
) -> Result<Vec<Match>, StoreError> {
    cache.fetch(index_keys(part, part.keys.needs.iter()))?;
    let needs = (0..part.keys.needs.len()).filter(|need| !part.keys.needs[*need].is_latest());
    Ok(needs.filter_map(|need| best_match(part, need, wait, cache)).collect())
}

pub(super) fn sort_best_first(part: &ConversationPart, matches: &mut [Match]) {
    matches.sort_by_key(|found| Reverse(Precedence::of(found.need(part), found.score)));
}

fn best_match(part: &ConversationPart, index: usize, wait: WaitState, cache: &BatchCache<'_>) -> Option<Match> {
    let need = &part.keys.needs[index];
    let own_id = entry_id(need, Side::Need);
    let candidates = part.scopes.to_search(need).iter().flat_map(|scope| {
        let index_key = scope.index_key(need);
        let lookup = cache.lookup(need, scope.kind);
        cache.entries(index_key).filter_map(move |&Listed { id, ref entry }| {
            let is_open = entry.is_open_to(own_id);
            may_meet(part, need, entry, is_open, wait).then(|| Candidate {
                give: &entry.key,
                lookup,
                id,
                conversation: (entry.side() == Side::Give).then_some(&entry.conversation.id),
                is_named: part.explicit.as_ref() == Some(&entry.conversation),
                is_open,
                source: (EntryAddress { index_key, id }, entry),
            })
        })
    });
    let best = best_give(need, candidates)?;
    let (address, give) = best.source;
    Some(Match { need: index, give: give.clone(), address, score: best.score, is_contested: best.is_contested })
}

/// The rules that hold however well the entry fits.
fn may_meet(part: &ConversationPart, need: &LinkKey, entry: &IndexEntry, is_open: bool, wait: WaitState) -> bool {
    let is_available = match entry.side() {
        Side::Give => true,
        Side::Pending => need.kind() != KeyKind::MintedId && !wait.is_exhausted,
        Side::Need => false,
    };
    // A failed turn has one retry.
    let is_used_up = need.kind() == KeyKind::Retry && !is_open;
    // An earlier attempt at this trace may have stored its gives. Those of minted IDs name no call.
    let is_own = || need.kind() != KeyKind::MintedId && part.keys.gives.iter().any(|own| own.call == entry.key.call);
    is_available && !is_used_up && !is_own() && entry.may_join_user(part.user, need.kind())
}
