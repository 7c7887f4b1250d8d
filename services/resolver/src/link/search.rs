//! Finds the gives that meet a turn's needs. This file says which gives may be considered at all, and
//! `spanloom_matching` chooses among them.

use std::cmp::Reverse;
use std::rc::Rc;

use foldhash::HashSet;
use spanloom_matching::{Candidate, Confidence, Fit, KeyKind, LinkKey, Precedence, ScopeKind, Sessions, best_give};
use spanloom_store::StoreError;

use super::cache::{EntryAddress, Listed, entry_id};
use super::{BatchCache, WaitState, merge};
use crate::analyse::{Analysis, ConversationPart, ListId};
use crate::state::values::{IdSource, IndexEntry, Side};

/// For so many of a turn's gives, the conversation's alias is fetched ahead. Any other costs a round trip if it wins.
const PREFETCHED_GIVES: usize = 8;
/// A list with so many entries may have dropped the one that is looked for.
const CROWDED_LIST: usize = 8;

/// A give that meets a need.
pub(super) struct Match {
    /// The need's index among those of its part.
    need: usize,
    pub give: Rc<IndexEntry>,
    pub address: EntryAddress,
    pub fit: Fit,
    pub confidence: Option<Confidence>,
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

/// How far a search goes. Each step costs more look-ups than the one before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// IDs, and the last reply of each prompt by its hash. That is all for an app that quotes exactly.
    Exact,
    /// Those by their anchors too, and what the last messages may have embedded.
    Latest,
    /// The prompts' older replies as well.
    All,
}

impl Reach {
    /// How far to search if the exact search finds nothing. Where a service quotes exactly, the turn before is only
    /// late, so anchors are not looked up again at each attempt.
    pub fn on_miss(part: &ConversationPart, wait: WaitState, cache: &BatchCache<'_>) -> Self {
        let is_crowded = |list: ListId| cache.entries(list.index_key).nth(CROWDED_LIST - 1).is_some();
        let is_late = part.keys.needs.iter().any(LinkKey::implies_earlier_turn)
            && !cache.statistics.is_inexact(part)
            && !Self::Exact.all_lists(part).any(is_crowded);
        match (wait.all_settled, is_late) {
            (true, _) => Self::All,
            (false, true) => Self::Exact,
            (false, false) => Self::Latest,
        }
    }

    fn lists<'a>(self, part: &'a ConversationPart, need: &'a LinkKey) -> impl Iterator<Item = ListId> + 'a {
        let is_wanted = self == Self::All || need.is_latest();
        // Other agents may have spoken since the reply that the prompt quotes.
        let by_anchors = self != Self::Exact || need.has_several_messages();
        let anchors = if by_anchors { &need.anchors[..] } else { &[] };
        is_wanted.then(|| part.scopes.to_search(need, anchors)).into_iter().flatten()
    }

    fn all_lists(self, part: &ConversationPart) -> impl Iterator<Item = ListId> + '_ {
        part.keys.needs.iter().flat_map(move |need| self.lists(part, need))
    }
}

/// Fetches what a batch is likely to look at, in three round trips.
pub(crate) fn prefetch<'a>(
    traces: impl Iterator<Item = (WaitState, &'a Analysis)> + Clone,
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    let parts = traces.flat_map(|(wait, analysis)| analysis.parts.iter().map(move |part| (wait, part)));
    let mut lists: Vec<Vec<ListId>> = parts.clone().map(|(_, part)| Reach::Exact.all_lists(part).collect()).collect();
    cache.fetch(lists.iter().flatten().copied())?;
    cache.fetch_offloaded(parts.clone().flat_map(|(_, part)| lists_of_previous_responses(part)))?;

    let given_in_batch: HashSet<u64> =
        parts.clone().flat_map(|(_, part)| &part.keys.gives).map(|give| give.hash).collect();
    for ((wait, part), lists) in parts.clone().zip(&mut lists) {
        let has_give = (1..CROWDED_LIST).contains(&gives_in(lists, cache).count())
            || lists.iter().any(|list| list.hash.is_some_and(|hash| given_in_batch.contains(&hash)));
        if !has_give {
            *lists = Reach::on_miss(part, wait, cache).all_lists(part).collect();
        }
    }
    cache.fetch(lists.iter().flatten().copied())?;

    let mut alias_keys = Vec::new();
    for ((_, part), lists) in parts.zip(&lists) {
        // An explicit ID is never merged away, and a derived one that is new cannot have been.
        let minted = Some(&part.id_if_new).filter(|id| id.id_source() == IdSource::Minted);
        let conversations = gives_in(lists, cache).take(PREFETCHED_GIVES).map(|give| &give.conversation).chain(minted);
        let mergeable = conversations.filter(|id| !id.is_explicit());
        alias_keys.extend(mergeable.map(|id| merge::key_of(part.scopes.tenant(), id)));
    }
    cache.fetch_aliases(alias_keys)
}

fn lists_of_previous_responses(part: &ConversationPart) -> impl Iterator<Item = ListId> + '_ {
    let needs = part.keys.needs.iter().filter(|need| need.kind() == KeyKind::ResponseId);
    needs.flat_map(|need| Reach::Exact.lists(part, need))
}

fn gives_in<'a>(lists: &'a [ListId], cache: &'a BatchCache<'_>) -> impl Iterator<Item = &'a IndexEntry> {
    let entries = lists.iter().flat_map(|list| cache.entries(list.index_key));
    entries.map(|listed| &*listed.entry).filter(|entry| entry.side() == Side::Give)
}

/// The best give for each need within reach. [`prefetch`] has to come first.
pub(super) fn matches(
    part: &ConversationPart,
    reach: Reach,
    wait: WaitState,
    cache: &mut BatchCache<'_>,
) -> Result<Vec<Match>, StoreError> {
    if reach != Reach::Exact {
        cache.fetch(reach.all_lists(part))?;
    }
    Ok((0..part.keys.needs.len()).filter_map(|need| best_match(part, need, reach, wait, cache)).collect())
}

pub(super) fn sort_best_first(part: &ConversationPart, matches: &mut [Match]) {
    matches.sort_by_key(|found| Reverse(Precedence::of(found.need(part), found.fit.score)));
}

fn best_match(
    part: &ConversationPart,
    index: usize,
    reach: Reach,
    wait: WaitState,
    cache: &BatchCache<'_>,
) -> Option<Match> {
    let need = &part.keys.needs[index];
    let mut lists = reach.lists(part, need).peekable();
    lists.peek()?;
    let own_id = entry_id(need, Side::Need);
    let candidates = lists.flat_map(|list| {
        let lookup = cache.lookup(list);
        cache.entries(list.index_key).filter_map(move |&Listed { id, ref entry }| {
            let is_open = entry.is_open_to(own_id);
            may_meet(part, need, entry, list.scope, is_open, wait).then(|| Candidate {
                give: &entry.key,
                lookup,
                id,
                conversation: (entry.side() == Side::Give).then_some(&entry.conversation.id),
                is_named: part.explicit.as_ref() == Some(&entry.conversation),
                is_open,
                sessions: Sessions::of(part.scopes.session, entry.session),
                source: (EntryAddress { index_key: list.index_key, id }, entry),
            })
        })
    });
    let best = best_give(need, candidates)?;
    let (address, give) = best.source;
    Some(Match {
        need: index,
        give: give.clone(),
        address,
        fit: best.fit,
        confidence: best.confidence,
        is_contested: best.is_contested,
    })
}

/// The rules that hold however well the entry fits.
fn may_meet(
    part: &ConversationPart,
    need: &LinkKey,
    entry: &IndexEntry,
    scope: ScopeKind,
    is_open: bool,
    wait: WaitState,
) -> bool {
    let is_available = match entry.side() {
        Side::Give => true,
        Side::Pending => need.kind() != KeyKind::MintedId && !wait.is_exhausted,
        Side::Need => false,
    };
    // A failed turn has one retry.
    let is_used_up = need.kind() == KeyKind::Retry && !is_open;
    // An earlier attempt at this trace may have stored its gives. Those of minted IDs name no call.
    let is_own = || need.kind() != KeyKind::MintedId && part.keys.gives.iter().any(|own| own.call == entry.key.call);
    let is_allowed = entry.may_join_user(part.user, need.kind()) && entry.is_given_to(part.user, scope);
    is_available && is_allowed && !is_used_up && !is_own()
}
