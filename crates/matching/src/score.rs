//! Whether a give can meet a need, and what its points mean.
//!
//! A shared hash proves little, since many replies are "Sure, anything else?". So points are added up: by
//! [`crate::quoted`] for a reply that a prompt has as a message, and by [`crate::embedded`] for one inside another
//! message. The more people share a scope, the more points a match takes.

use spanloom_model::Millis;
use spanloom_model::record::HistoryEvidence;

use crate::{Embedding, KeyKind, LinkKey, embedded, quoted};

/// How far the clocks of one app's replicas may differ, and so how much later than its quotation a reply may seem.
const CLOCK_SKEW: Millis = 2_000;
/// 300 days. Times further apart come from a broken clock, and say nothing for or against a match.
const BROKEN_CLOCK_GAP: Millis = 300 * 86_400_000;
/// Ten minutes. The same question after longer than that is a new start, and no retry.
const RETRY_WINDOW: Millis = 600_000;

/// A reply earns a point for each of these lengths that it reaches: a few words, a short sentence, a long one, and a
/// paragraph. The longer it is, the less likely it was said twice.
const REPLY_LENGTHS: [u32; 4] = [12, SENTENCE_LETTERS, LONG_SENTENCE_LETTERS, 160];
/// A short sentence is the least that says anything without its question.
pub(crate) const SENTENCE_LETTERS: u32 = 32;
/// A long one outweighs a question that differs.
pub(crate) const LONG_SENTENCE_LETTERS: u32 = 64;

pub(crate) fn length_points(letters: u32) -> i32 {
    REPLY_LENGTHS.iter().filter(|least| letters >= **least).count() as i32
}

/// Whose turns a key is looked for among.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ScopeKind {
    /// One user or anonymous ID.
    Person,
    Session,
    /// All the senders of a service that name nobody.
    Service,
    /// For IDs, which need no other evidence.
    Project,
}

impl ScopeKind {
    fn least_score(self) -> Score {
        match self {
            // One person has few conversations, so it is enough that nothing speaks against the match.
            Self::Person => Score(0),
            // Several people may share a session: it takes the question, or a sentence of reply.
            Self::Session => Score(2),
            // Among strangers, "Hi" answered by "Hello!" earns 2, and must join nothing.
            Self::Service | Self::Project => Score(3),
        }
    }
}

/// Where a give and a need met.
#[derive(Clone, Copy, Debug)]
pub struct Lookup {
    /// The hash that both have, or nothing if they met by an anchor. A stored key leaves it out to save space.
    pub hash: Option<u64>,
    pub scope: ScopeKind,
    /// How long a turn can be continued.
    pub retention: Millis,
}

/// The strength of the evidence that a give meets a need.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Score(pub(crate) i32);

impl Score {
    /// An ID. It is above all that text can earn, which is 13.
    const CERTAIN: Self = Self(100);
    /// What the same question and a paragraph of reply earn.
    pub(crate) const SURE: Self = Self(7);
    /// What the same question and a long sentence earn.
    pub(crate) const STRONG: Self = Self(6);
    /// What the same question and a short sentence earn.
    const PROBABLE: Self = Self(5);
    /// What the same question earns.
    const QUESTION: Self = Self(3);

    pub fn confidence(self) -> Confidence {
        if self >= Self::SURE {
            Confidence::Sure
        } else if self >= Self::PROBABLE {
            Confidence::Probable
        } else {
            Confidence::Weak
        }
    }
}

/// What a [`Score`] means for a caller that could wait, or look further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Confidence {
    /// A common question with a canned reply earns as much, so the prompt's older replies are worth looking up.
    Weak,
    /// It stands unless a better give comes.
    Probable,
    /// No better give is worth waiting for.
    Sure,
}

/// How a give meets a need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fit {
    pub score: Score,
    /// Nothing for an ID.
    pub evidence: Option<HistoryEvidence>,
    /// Set if the reply is inside a user or system message.
    pub embedding: Option<Embedding>,
    /// Set if the give may be a cached answer that other strangers have got too.
    pub sequel: Option<Sequel>,
}

/// How a prompt goes on from a reply. Of the strangers who continue a reply, only those with the first sequel are in
/// its conversation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sequel {
    /// Sequels compete only with those of the same caller, so that a call for a title takes nothing from the chat.
    pub caller: u64,
    pub question: u32,
}

impl Fit {
    pub(crate) fn new(score: Score, evidence: Option<HistoryEvidence>) -> Self {
        Self { score, evidence, embedding: None, sequel: None }
    }

    pub(crate) fn is_reply_alone(&self) -> bool {
        matches!(self.evidence, Some(HistoryEvidence::Summary | HistoryEvidence::ForwardedReply))
    }

    /// Whether it may join two conversations, though a better give may exist unseen. A first turn has no history to
    /// earn points with, and a summary no question.
    pub(crate) fn is_safe_without_rivals(&self, give: &LinkKey) -> bool {
        self.is_reply_alone()
            || self.score >= if give.context.is_first_turn { Score::QUESTION } else { Score::PROBABLE }
    }
}

/// Nothing if the give cannot be what the need asks for.
pub fn fit(give: &LinkKey, need: &LinkKey, lookup: Lookup) -> Option<Fit> {
    let gap = need.time - give.time;
    match need.kind() {
        KeyKind::MintedId => Some(Fit::new(Score::CERTAIN, None)),
        _ if give.call == need.call => None,
        KeyKind::ResponseId => Some(Fit::new(Score::CERTAIN, None)),
        KeyKind::Retry => {
            (0..=RETRY_WINDOW).contains(&gap).then_some(Fit::new(Score::SURE, Some(HistoryEvidence::Retry)))
        }
        KeyKind::Reply | KeyKind::Embedded => fit_by_history(give, need, gap, lookup),
    }
}

fn fit_by_history(give: &LinkKey, need: &LinkKey, gap: Millis, lookup: Lookup) -> Option<Fit> {
    let least = if gap.abs() > BROKEN_CLOCK_GAP {
        Score::SURE
    } else if (-CLOCK_SKEW..=lookup.retention).contains(&gap) {
        lookup.scope.least_score()
    } else {
        return None;
    };
    let mut fit = match need.kind() {
        KeyKind::Embedded => embedded::fit(&give.context, &need.context, gap)?,
        _ => quoted::fit(&give.context, &need.context, lookup.hash)?,
    };
    // A cache can answer only what does not depend on the chat so far, and only strangers are mixed up by it.
    if lookup.scope != ScopeKind::Service || !give.context.is_first_turn {
        fit.sequel = None;
    }
    (fit.score >= least).then_some(fit)
}
