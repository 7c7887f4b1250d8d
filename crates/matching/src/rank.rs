//! Chooses among the keys that fit.

use std::cmp::Reverse;

use spanloom_model::Millis;

use crate::{KeyKind, LinkKey, Lookup, ScopeKind, Score, score};

/// What a match loses for each later reply in the prompt, so that an older reply overrules a later one only if it is
/// clearly the better evidence.
const DEPTH_PENALTY: i32 = 2;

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
    /// Comes back in [`Best`].
    pub source: Source,
}

pub struct Best<Source> {
    pub source: Source,
    pub score: Score,
    /// Gives of other conversations fitted too.
    pub is_contested: bool,
}

/// The fields are compared in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Merit {
    is_named: bool,
    score: Score,
    /// It does not rely on the allowance for clock skew.
    is_earlier: bool,
    is_open: bool,
}

struct Scored<'a, Source> {
    candidate: Candidate<'a, Source>,
    merit: Merit,
}

impl<Source> Scored<'_, Source> {
    /// A turn that is still waiting may end up in any conversation.
    fn is_rival_of(&self, winner: &Self) -> bool {
        let own = &self.candidate;
        let winner = &winner.candidate;
        own.id != winner.id && (own.conversation.is_none() || own.conversation != winner.conversation)
    }

    fn is_tied_with(&self, winner: &Self) -> bool {
        self.merit == winner.merit && self.candidate.conversation.is_some() && winner.candidate.conversation.is_some()
    }
}

/// The give with the most merit, and of several the latest.
pub fn best_give<'a, Source: Copy>(
    need: &LinkKey,
    candidates: impl IntoIterator<Item = Candidate<'a, Source>>,
) -> Option<Best<Source>> {
    let mut fitting = Vec::new();
    for candidate in candidates {
        if let Some(score) = score(candidate.give, need, candidate.lookup) {
            let is_earlier = candidate.give.time <= need.time;
            let merit = Merit { is_named: candidate.is_named, score, is_earlier, is_open: candidate.is_open };
            fitting.push(Scored { candidate, merit });
        }
    }
    let winner = fitting.iter().max_by_key(|one| (one.merit, one.candidate.give.time, one.candidate.id))?;
    let mut rivals = fitting.iter().filter(|other| other.is_rival_of(winner)).peekable();
    let is_contested = rivals.peek().is_some();
    // Among strangers, being the most recent is no evidence.
    if winner.candidate.lookup.scope == ScopeKind::Service && rivals.any(|rival| rival.is_tied_with(winner)) {
        return None;
    }
    Some(Best { source: winner.candidate.source, score: winner.merit.score, is_contested })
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
        let points =
            if need.is_latest() { score.0 } else { score.min(Score::SURE).0 - DEPTH_PENALTY * need.depth as i32 };
        Self {
            implies_earlier_turn: need.implies_earlier_turn(),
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

struct Fit<Source> {
    score: Score,
    /// Between the two calls.
    distance: Millis,
    source: Source,
}

/// Pairs a key that is being stored with those of the other side that are there already. The best comes first.
pub fn late_partners<'a, Source>(
    own: &LinkKey,
    direction: Direction,
    lookup: Lookup,
    others: impl IntoIterator<Item = (&'a LinkKey, Source)>,
) -> Vec<Source> {
    let mut fits = Vec::new();
    for (other, source) in others {
        let (give, need) = if direction == Direction::Give { (own, other) } else { (other, own) };
        if let Some(score) = score(give, need, lookup) {
            fits.push(Fit { score, distance: (need.time - give.time).abs(), source });
        }
    }
    fits.sort_by_key(|fit| (Reverse(fit.score), fit.distance));
    // A need has one give. A give may have several needs, since the branches of a conversation quote the same reply,
    // but only strong evidence is trusted for more than one.
    let count = match direction {
        Direction::Give => fits.iter().filter(|fit| fit.score >= Score::STRONG).count().max(1),
        Direction::Need => 1,
    };
    let is_tied = matches!(&fits[..], [first, second, ..] if first.score == second.score);
    if lookup.scope == ScopeKind::Service && count == 1 && is_tied {
        return Vec::new();
    }
    fits.into_iter().take(count).map(|fit| fit.source).collect()
}
