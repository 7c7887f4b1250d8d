//! Decides each thread's conversation from the gives that are known, or decides to wait for more.

use foldhash::HashSet;
use spanloom_model::Digest;
use spanloom_runner::Clock;
use spanloom_store::StoreError;

use super::cache::place;
use super::evidence::{self, SURE};
use super::late::entry_id;
use super::{BatchCache, merge};
use crate::ResolverSettings;
use crate::analyse::{Analysis, Call, ConversationPart, ScopeKind};
use crate::hold::{Held, Ticket};
use crate::state::values::{Decision, IdSource, IndexEntry, KeyKind, LinkKey, Side, Step};

/// What a trace has no more reason to wait for.
#[derive(Clone, Copy)]
pub(crate) struct WaitState {
    /// Every consumer has read what came before it.
    pub all_arrived: bool,
    /// And has published or announced that, and what came a little later.
    pub all_settled: bool,
    /// Not even an announced turn is waited for.
    exhausted: bool,
}

impl WaitState {
    pub fn of(ticket: &Ticket, clock: &Clock, settings: &ResolverSettings) -> Self {
        let is_urgent = ticket.urgency.is_some();
        let all_settled = is_urgent || ticket.due.saturating_add(settings.link_slack.millis()) <= clock.group_settled;
        let has_waited = ticket.behind_since.is_some_and(|since| clock.now - since >= settings.link_wait.millis());
        Self {
            all_arrived: is_urgent || ticket.due <= clock.group_arrived,
            all_settled,
            exhausted: is_urgent || (all_settled && has_waited),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Decided,
    Waiting,
    /// The turn that it continues is itself waiting.
    BehindAnother,
}

/// A give that meets a need.
struct Match {
    need: usize,
    score: i32,
    place: Digest,
    id: u64,
    give: IndexEntry,
    /// Other gives fitted too.
    is_contested: bool,
}

fn places<'a>(thread: &'a ConversationPart, offers: impl Iterator<Item = &'a LinkKey>) -> impl Iterator<Item = Digest> {
    offers.flat_map(|offer| thread.scopes_to_search(offer).iter().map(move |scope| place(scope, offer)))
}

fn leads(thread: &ConversationPart) -> impl Iterator<Item = &LinkKey> {
    thread.turn.needs.iter().filter(|need| need.depth == 0)
}

/// Fetches what a batch is likely to look at. The last reply of a prompt nearly always settles the matter.
pub(crate) fn prefetch<'a>(
    traces: impl Iterator<Item = (WaitState, &'a Analysis)> + Clone,
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    let threads = traces.flat_map(|(patience, analysis)| analysis.threads.iter().map(move |thread| (patience, thread)));
    cache.fetch(threads.clone().flat_map(|(_, thread)| places(thread, leads(thread))))?;
    let given_here: HashSet<u64> =
        threads.clone().flat_map(|(_, thread)| &thread.turn.gives).map(|give| give.key).collect();
    let (mut deeper, mut conversations) = (Vec::new(), Vec::new());
    for (patience, thread) in threads {
        let gives = places(thread, leads(thread))
            .flat_map(|place| cache.postings(place))
            .filter(|(_, posting)| posting.side() == Side::Give);
        let known = conversations.len();
        conversations.extend(gives.map(|(_, give)| (thread.tenant(), &give.conversation)).take(8));
        if patience.all_settled
            && conversations.len() == known
            && !leads(thread).any(|need| given_here.contains(&need.key))
        {
            deeper.extend(places(thread, thread.turn.needs.iter()));
        }
        conversations
            .extend(Some((thread.tenant(), &thread.if_new)).filter(|(_, name)| name.id_source() == IdSource::Minted));
    }
    conversations.retain(|(_, conversation)| conversation.id_source() != IdSource::Explicit);
    let aliases = conversations.into_iter().map(|(tenant, conversation)| merge::key_of(tenant, conversation)).collect();
    cache.fetch_aliases(aliases)?;
    cache.fetch(deeper.into_iter())
}

pub(crate) fn decide(
    trace: &Held,
    analysis: &mut Analysis,
    patience: WaitState,
    cache: &mut BatchCache<'_>,
) -> Result<Verdict, StoreError> {
    // Other traces of a task may still be on their way to the store.
    if !analysis.outcomes.is_empty() && !patience.all_settled {
        return Ok(Verdict::Waiting);
    }
    let mut found = Vec::with_capacity(analysis.threads.len());
    for thread in &analysis.threads {
        match search(thread, patience, cache)? {
            Ok(matches) => found.push(matches),
            Err(verdict) => return Ok(verdict),
        }
    }
    for (thread, matches) in analysis.threads.iter_mut().zip(found) {
        settle(trace, thread, &mut analysis.calls, matches, cache)?;
    }
    Ok(Verdict::Decided)
}

/// The matches of a thread, the best first, or the reason to wait.
fn search(
    thread: &ConversationPart,
    patience: WaitState,
    cache: &mut BatchCache<'_>,
) -> Result<Result<Vec<Match>, Verdict>, StoreError> {
    let needs = &thread.turn.needs;
    let is_link = |need: &LinkKey| matches!(need.kind(), KeyKind::Reply | KeyKind::ResponseId);
    let mut matches: Vec<Match> = (0..needs.len())
        .filter(|need| needs[*need].depth == 0)
        .filter_map(|need| best(thread, need, patience, cache))
        .collect();
    let strongest = matches.iter().filter(|found| is_link(&needs[found.need])).map(|found| found.score).max();
    if needs.iter().any(is_link) && strongest < Some(SURE) {
        // A thread that has its conversation waits only for the sake of the order of its turns.
        let is_placed = thread.explicit.is_some() || !thread.priors.is_empty() || strongest.is_some();
        if !if is_placed { patience.all_arrived } else { patience.all_settled } {
            let is_behind = matches.iter().any(|found| found.give.side() == Side::Pending);
            return Ok(Err(if is_behind { Verdict::BehindAnother } else { Verdict::Waiting }));
        }
        if strongest < Some(SURE - 2) {
            cache.fetch(places(thread, needs.iter()))?;
            matches.extend(
                (0..needs.len())
                    .filter(|need| needs[*need].depth > 0)
                    .filter_map(|need| best(thread, need, patience, cache)),
            );
        }
    }
    // A deeper reply has to be clearly the better evidence to overrule a later one.
    let rank = |found: &Match| {
        let need = &needs[found.need];
        let score = if need.depth == 0 { found.score } else { found.score.min(SURE) - 2 * need.depth as i32 };
        (is_link(need), need.kind() == KeyKind::ResponseId, need.clue.is_tool_request && need.depth == 0, score)
    };
    matches.sort_by_key(|found| std::cmp::Reverse(rank(found)));
    if thread.explicit.is_none() && matches.first().is_some_and(|found| found.give.side() == Side::Pending) {
        return Ok(Err(Verdict::BehindAnother));
    }
    Ok(Ok(matches))
}

fn best(thread: &ConversationPart, index: usize, patience: WaitState, cache: &BatchCache<'_>) -> Option<Match> {
    let (need, window) = (&thread.turn.needs[index], cache.state.settings.retention.millis());
    let (own_id, mut fitting) = (entry_id(need, Side::Need), Vec::new());
    for scope in thread.scopes_to_search(need) {
        let place = place(scope, need);
        for (id, give) in cache.postings(place) {
            let is_open = give.taken_by == 0 || give.taken_by == own_id;
            let is_usable = match (give.side(), need.kind()) {
                (Side::Need, _) | (Side::Pending, KeyKind::MintedId) => false,
                (Side::Pending, _) if patience.exhausted => false,
                (_, KeyKind::Retry) if !is_open => false,
                _ => {
                    need.kind() == KeyKind::MintedId || thread.turn.gives.iter().all(|own| own.call != give.offer.call)
                }
            };
            let is_of_another =
                need.kind() != KeyKind::ResponseId && thread.user != 0 && give.owner != 0 && give.owner != thread.user;
            if let Some(score) =
                evidence::score(&give.offer, need, scope.kind, window).filter(|_| is_usable && !is_of_another)
            {
                let is_named = thread.explicit.as_ref() == Some(&give.conversation);
                let merit = (is_named, score, give.offer.time <= need.time, is_open);
                fitting.push((merit, give.offer.time, *id, scope.kind, place, give));
            }
        }
    }
    let &(merit, _, id, scope, place, give) =
        fitting.iter().max_by_key(|(merit, time, id, ..)| (*merit, *time, *id))?;
    let mut rivals = fitting
        .iter()
        .filter(|(.., other)| other.conversation != give.conversation || other.side() == Side::Pending)
        .filter(|rival| rival.2 != id);
    let is_contested = rivals.clone().next().is_some();
    // Among strangers, being the most recent is no evidence.
    if scope == ScopeKind::Service
        && give.side() == Side::Give
        && rivals.any(|rival| rival.0 == merit && rival.5.side() == Side::Give)
    {
        return None;
    }
    Some(Match { need: index, score: merit.1, place, id, give: give.clone(), is_contested })
}

fn settle(
    trace: &Held,
    thread: &mut ConversationPart,
    calls: &mut [Call],
    matches: Vec<Match>,
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    let mut linked = None;
    for found in &matches {
        let (need, give) = (&thread.turn.needs[found.need], &found.give);
        let is_of_other_id = give.conversation.id_source() == IdSource::Explicit
            && thread.explicit.as_ref().is_some_and(|own| *own != give.conversation);
        if is_of_other_id && give.side() == Side::Give {
            continue;
        }
        if linked.is_none() && give.side() == Side::Give {
            let is_claim = need.kind() == KeyKind::Reply && thread.user != 0 && give.owner == 0;
            if is_claim && !cache.may_own(trace, &give.conversation, thread.user)? {
                continue;
            }
            linked = Some(found);
        }
        let call = calls.iter_mut().find(|call| call.id.0[..] == need.call[..] && call.follows.is_none());
        if let Some(call) = call.filter(|_| need.kind() != KeyKind::Retry) {
            (call.follows, call.unseen_replies) = (Digest::from_bytes(&give.offer.call), need.depth as usize);
            call.follows_reply = need.kind() == KeyKind::Reply && !need.clue.is_tool_request;
        }
    }
    let mut claims = Vec::new();
    if let Some(explicit) = &thread.explicit {
        claims.push(Decision { conversation: explicit.clone(), step: Step::Explicit.into(), ..Decision::default() });
    }
    claims.append(&mut thread.priors);
    if let Some(found) = linked {
        let need = &thread.turn.needs[found.need];
        claims.push(decision(need, &found.give));
        if need.kind() != KeyKind::MintedId
            && (found.is_contested || found.score < SURE - 2 || need.kind() == KeyKind::Retry)
        {
            cache.post(
                found.place,
                found.id,
                IndexEntry { taken_by: entry_id(need, Side::Need), ..found.give.clone() },
            );
        }
    }
    thread.is_unlinked = linked.is_none_or(|found| thread.turn.needs[found.need].kind() == KeyKind::MintedId);
    let owner = claims.iter().map(|claim| claim.owner).chain([thread.user]).rfind(|owner| *owner != 0).unwrap_or(0);
    let mut claims = claims.into_iter();
    let mut decision = claims.next().unwrap_or_else(|| {
        if thread.if_new.id_source() == IdSource::Derived {
            cache.aliases.insert(merge::key_of(trace.tenant_hash, &thread.if_new), None);
        }
        Decision { conversation: thread.if_new.clone(), step: Step::New.into(), ..Decision::default() }
    });
    decision.conversation = cache.current(trace, &decision.conversation, &mut thread.merges)?;
    for claim in claims {
        decision.conversation = cache.merge(trace, &decision.conversation, &claim.conversation, &mut thread.merges)?;
    }
    thread.decision = Decision { owner, ..decision };
    Ok(())
}

fn decision(need: &LinkKey, give: &IndexEntry) -> Decision {
    let (step, response_id) = match need.kind() {
        KeyKind::ResponseId => (Step::PreviousResponse, &need.response_id),
        KeyKind::Reply | KeyKind::Retry => (Step::History, &give.offer.response_id),
        KeyKind::MintedId => (Step::Explicit, &give.offer.response_id),
    };
    let (conversation, linked_call) = (give.conversation.clone(), give.offer.call.clone());
    Decision {
        conversation,
        step: step.into(),
        linked_call,
        linked_response_id: response_id.clone(),
        owner: give.owner,
    }
}
