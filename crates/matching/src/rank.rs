//! Chooses among the keys that fit.

use std::cmp::Reverse;

use spanloom_model::Millis;

use crate::{Confidence, Fit, KeyKind, LinkKey, Lookup, ScopeKind, Score, fit};

/// What a match loses for each later reply in the prompt, so that an older reply overrules a later one only if it is
/// clearly the better evidence.
const DEPTH_PENALTY: i32 = 2;

/// Whether two turns name the same session. The order is that of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sessions {
    Differ,
    Unknown,
    Same,
}

impl Sessions {
    /// A reply of another session that comes without its question is a memory.
    fn allow(self, fit: &Fit) -> bool {
        self != Self::Differ || !fit.is_reply_alone()
    }

    /// Each is a hash, or zero for a turn that names none.
    pub fn of(one: u32, other: u32) -> Self {
        match (one, other) {
            (0, _) | (_, 0) => Self::Unknown,
            _ if one == other => Self::Same,
            _ => Self::Differ,
        }
    }
}

/// A give that the caller allows to meet a need.
pub struct Candidate<'a, Source> {
    pub give: &'a LinkKey,
    pub lookup: Lookup,
    /// Tells gives apart, and breaks the last tie. One give may be found in several scopes.
    pub id: u64,
    /// Nothing while the give's turn is itself waiting for its conversation.
    pub conversation: Option<&'a str>,
    /// Its conversation is the one that the needing turn names by ID.
    pub is_named: bool,
    /// No other turn is known to have continued it.
    pub is_open: bool,
    pub sessions: Sessions,
    /// Comes back in [`Best`].
    pub source: Source,
}

impl<Source> Candidate<'_, Source> {
    /// A call that wrote several replies gives each under the same ID.
    fn is_same_as(&self, other: &Self) -> bool {
        self.id == other.id && self.give.context.opening == other.give.context.opening
    }
}

pub struct Best<Source> {
    pub source: Source,
    pub fit: Fit,
    /// Nothing if the prompt seems to have a later exchange, whose turn may be on its way.
    pub confidence: Option<Confidence>,
    /// Gives of other conversations fitted too.
    pub is_contested: bool,
}

/// The fields are compared in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    is_named: bool,
    score: Score,
    sessions: Sessions,
    /// It does not rely on the allowance for clock skew.
    is_earlier: bool,
    is_open: bool,
}

struct Scored<'a, Source> {
    candidate: Candidate<'a, Source>,
    fit: Fit,
    merit: Merit,
}

impl<Source> Scored<'_, Source> {
    /// A turn that is still waiting may end up in any conversation.
    fn is_rival_of(&self, winner: &Self) -> bool {
        let own = &self.candidate;
        let winner = &winner.candidate;
        own.id != winner.id && (own.conversation.is_none() || own.conversation != winner.conversation)
    }

    /// Whether only being more recent speaks for the winner, where that is no evidence: among strangers, and among the
    /// other sessions of a user who runs the same script in each.
    fn is_tied_with(&self, winner: &Self) -> bool {
        let is_decided = self.candidate.conversation.is_some() && winner.candidate.conversation.is_some();
        let is_as_good = (self.merit.is_named, self.merit.score) == (winner.merit.is_named, winner.merit.score);
        let among_strangers = winner.candidate.lookup.scope == ScopeKind::Service && self.merit == winner.merit;
        is_decided && (among_strangers || (winner.merit.sessions == Sessions::Differ && is_as_good))
    }

    fn confidence(&self) -> Option<Confidence> {
        // The turn before may yet come in the need's own session.
        let most = if self.merit.sessions == Sessions::Differ { Confidence::Probable } else { Confidence::Sure };
        self.fit.embedding.is_none_or(|embedding| embedding.is_last).then(|| self.fit.score.confidence().min(most))
    }
}

/// The give with the most merit, and of several the latest. Of the replies that a message embeds, it is the last one
/// of that give's conversation.
pub fn best_give<'a, Source: Copy>(
    need: &LinkKey,
    candidates: impl IntoIterator<Item = Candidate<'a, Source>>,
) -> Option<Best<Source>> {
    let fitting = score_each_once(need, candidates);
    let winner = fitting.iter().max_by_key(|one| (one.merit, one.candidate.give.time, one.candidate.id))?;
    let mut rivals = fitting.iter().filter(|other| other.is_rival_of(winner)).peekable();
    let is_contested = rivals.peek().is_some();
    if rivals.any(|rival| rival.is_tied_with(winner)) {
        return None;
    }
    let last = if need.kind() == KeyKind::Embedded { last_after(winner, &fitting) } else { winner };
    let fit = Fit { score: winner.fit.score, ..last.fit };
    let confidence = last.confidence().map(|own| own.max(winner.confidence().unwrap_or(own)));
    Some(Best { source: last.candidate.source, fit, confidence, is_contested })
}

/// A give may be in several of the lists that were read.
fn score_each_once<'a, Source>(
    need: &LinkKey,
    candidates: impl IntoIterator<Item = Candidate<'a, Source>>,
) -> Vec<Scored<'a, Source>> {
    let mut fitting: Vec<Scored<'a, Source>> = Vec::new();
    for candidate in candidates {
        if let Some(index) = fitting.iter().position(|known| known.candidate.is_same_as(&candidate)) {
            // An announcement that a restart has left behind gives way to the decided entry.
            if fitting[index].candidate.conversation.is_some() || candidate.conversation.is_none() {
                // Only one of the lists is told that it has been continued.
                fitting[index].merit.is_open &= candidate.is_open;
                continue;
            }
            fitting.swap_remove(index);
        }
        if let Some(fit) = fit(candidate.give, need, candidate.lookup).filter(|fit| candidate.sessions.allow(fit)) {
            let Candidate { is_named, sessions, is_open, .. } = candidate;
            let is_earlier = candidate.give.time <= need.time;
            let merit = Merit { is_named, score: fit.score, sessions, is_earlier, is_open };
            fitting.push(Scored { candidate, fit, merit });
        }
    }
    fitting
}

/// The latest turn that a message embeds, of those that are in the winner's conversation or may yet be.
fn last_after<'s, 'a, Source>(
    winner: &'s Scored<'a, Source>,
    fitting: &'s [Scored<'a, Source>],
) -> &'s Scored<'a, Source> {
    let may_follow = |one: &&Scored<'_, Source>| {
        let is_worth_waiting_for = one.candidate.conversation.is_none() && one.fit.score >= Score::STRONG;
        one.merit.is_earlier && (!one.is_rival_of(winner) || is_worth_waiting_for)
    };
    let later = fitting.iter().filter(may_follow).filter(|one| one.candidate.give.time > winner.candidate.give.time);
    later.max_by_key(|one| (one.candidate.give.time, one.candidate.id)).unwrap_or(winner)
}

/// Orders the matches of one turn's needs. The greatest decides its conversation. The fields are compared in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Precedence {
    implies_earlier_turn: bool,
    is_response_id: bool,
    /// The turn carries on with a tool round that another trace began.
    is_open_tool_request: bool,
    points: i32,
}

impl Precedence {
    pub fn of(need: &LinkKey, score: Score) -> Self {
        let points = match need.kind() {
            // A user may paste in another chat, so a sure match of the prompt's own history comes first.
            KeyKind::Embedded => score.min(Score::STRONG).0,
            _ if need.is_latest() => score.0,
            _ => score.min(Score::SURE).0 - DEPTH_PENALTY * need.depth as i32,
        };
        Self {
            implies_earlier_turn: need.is_met_by_earlier_turn(),
            is_response_id: need.kind() == KeyKind::ResponseId,
            is_open_tool_request: need.context.is_tool_request && need.is_latest(),
            points,
        }
    }
}

/// Whether a turn gives a key or needs it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Give,
    Need,
}

/// A stored key of the other side.
pub struct Counterpart<'a, Source> {
    pub key: &'a LinkKey,
    pub sessions: Sessions,
    pub source: Source,
}

struct Pairing<Source> {
    fit: Fit,
    sessions: Sessions,
    /// Between the two calls.
    distance: Millis,
    source: Source,
}

/// Pairs a key that is being stored with those of the other side that are there already. The best comes first.
pub fn late_partners<'a, Source>(
    own: &LinkKey,
    direction: Direction,
    lookup: Lookup,
    others: impl IntoIterator<Item = Counterpart<'a, Source>>,
) -> Vec<(Source, Fit)> {
    let mut pairings = Vec::new();
    for Counterpart { key, sessions, source } in others {
        let (give, need) = if direction == Direction::Give { (own, key) } else { (key, own) };
        // A stock reply in another session is more likely another run of a script.
        let is_other_run = sessions == Sessions::Differ && give.is_stock();
        // An anchor's list has only some of a need's rivals, and a need that is met in one is still open in the others.
        let is_enough = |fit: &Fit| lookup.hash.is_some() || fit.is_safe_without_rivals(give);
        if let Some(fit) = fit(give, need, lookup).filter(|fit| !is_other_run && sessions.allow(fit) && is_enough(fit))
        {
            pairings.push(Pairing { fit, sessions, distance: (need.time - give.time).abs(), source });
        }
    }
    pairings.sort_by_key(|one| (Reverse(one.fit.score), Reverse(one.sessions), one.distance));
    // A need has one give. A give may have several needs, since the branches of a conversation quote the same reply,
    // but only strong evidence is trusted for more than one.
    let count = match direction {
        Direction::Give => pairings.iter().filter(|one| one.fit.score >= Score::STRONG).count().max(1),
        Direction::Need => 1,
    };
    if let [first, second, ..] = &pairings[..]
        && first.fit.score == second.fit.score
        && ((lookup.scope == ScopeKind::Service && count == 1) || first.sessions == Sessions::Differ)
    {
        return Vec::new();
    }
    pairings.into_iter().take(count).map(|one| (one.source, one.fit)).collect()
}
