//! How well a give fits a need that has the same hash.
//!
//! Equal hashes prove little, since many replies are "Sure, anything else?". So points are added up for the question
//! that the reply answers, for the replies before it, and for its own length. The more people share a scope, the more
//! points a match takes.

use spanloom_model::Millis;

use crate::{KeyKind, LinkKey, MatchContext};

/// How far the clocks of one app's replicas may differ, and so how much later than its quotation a reply may seem.
const CLOCK_SKEW: Millis = 2_000;
/// 300 days. Times further apart come from a broken clock, and say nothing for or against a match.
const BROKEN_CLOCK_GAP: Millis = 300 * 86_400_000;
/// Ten minutes. The same question after longer than that is a new start, and no retry.
const RETRY_WINDOW: Millis = 600_000;

/// The same question, word for word.
const SAME_QUESTION: i32 = 3;
/// Questions that open alike and then differ, or one that is the other wrapped in a template or in retrieved context.
const SIMILAR_QUESTION: i32 = 2;
/// A question of up to this many words, such as "yes please", is common, and earns a point less.
const FEW_WORDS: u32 = 3;
/// It counts against a match and does not rule it out, since some apps rewrite the question that they keep.
const OTHER_QUESTION: i32 = -2;
/// A word filter with more of its 128 bits set than this seems to contain most short questions, and so says nothing.
const SATURATED_FILTER_BITS: u32 = 96;

/// For each earlier reply on which the two prompts agree.
const SAME_EARLIER_REPLY: i32 = 2;
/// The histories differ. It cancels a same question and a reply of a sentence or two, which is what a common question
/// with a canned reply earns in two unrelated conversations.
const OTHER_EARLIER_REPLY: i32 = -6;
/// The reply opened its conversation, yet the prompt has replies before it. They may be a summary or a notice.
const UNEXPECTED_HISTORY: i32 = -1;

/// A reply earns a point for each of these lengths, in normalised bytes, that it reaches: a few words, a short
/// sentence, a long one, and a paragraph. The longer it is, the less likely it was said twice.
const REPLY_LENGTHS: [u32; 4] = [12, 32, 64, 160];
/// The quotation was cut short or added to, or it is another reply that opens alike.
const OTHER_ENDING: i32 = -1;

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
    /// The hash that both have. A stored key leaves it out to save space, so it is not read from them.
    pub hash: u64,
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

/// Nothing if the give cannot be what the need asks for.
pub fn score(give: &LinkKey, need: &LinkKey, lookup: Lookup) -> Option<Score> {
    let gap = need.time - give.time;
    match need.kind() {
        KeyKind::MintedId => Some(Score::CERTAIN),
        _ if give.call == need.call => None,
        KeyKind::ResponseId => Some(Score::CERTAIN),
        KeyKind::Retry => (0..=RETRY_WINDOW).contains(&gap).then_some(Score::SURE),
        KeyKind::Reply => score_reply(&give.context, &need.context, gap, lookup),
    }
}

fn score_reply(give: &MatchContext, need: &MatchContext, gap: Millis, lookup: Lookup) -> Option<Score> {
    let least = if gap.abs() > BROKEN_CLOCK_GAP {
        Score::SURE
    } else if (-CLOCK_SKEW..=lookup.retention).contains(&gap) {
        lookup.scope.least_score()
    } else {
        return None;
    };
    let for_question = question_points(give, need);
    if for_question <= 0 && is_echo(give, need, lookup.hash) {
        return None;
    }
    let score = Score(for_question + history_points(&give.earlier, &need.earlier) + reply_points(give, need));
    (score >= least).then_some(score)
}

/// The model repeated a greeting or an example from its own prompt. A prompt that has that text only once quotes the
/// original, which every conversation has, and not the repetition.
fn is_echo(give: &MatchContext, need: &MatchContext, hash: u64) -> bool {
    let reply = hash as u32;
    give.earlier.contains(&reply) && !need.earlier.contains(&reply)
}

fn question_points(give: &MatchContext, need: &MatchContext) -> i32 {
    if give.question == 0 || need.question == 0 {
        return 0;
    }
    let asked = give.words();
    let quoted = need.words();
    let (shorter, longer) = if asked.count_ones() < quoted.count_ones() { (asked, quoted) } else { (quoted, asked) };
    let discount = i32::from(shorter.count_ones() <= FEW_WORDS);
    if give.question == need.question {
        return if asked == quoted { SAME_QUESTION - discount } else { SIMILAR_QUESTION };
    }
    if longer.count_ones() > SATURATED_FILTER_BITS {
        return 0;
    }
    let is_wrapped = shorter != 0 && shorter & longer == shorter;
    if is_wrapped { SIMILAR_QUESTION - discount } else { OTHER_QUESTION }
}

/// Compares the replies before the question, latest first, up to the first difference.
fn history_points(given: &[u32], quoted: &[u32]) -> i32 {
    if given.is_empty() && !quoted.is_empty() {
        return UNEXPECTED_HISTORY;
    }
    let mut points = 0;
    for (index, (one, other)) in given.iter().zip(quoted).enumerate() {
        if one != other {
            // A message that only one of the prompts has, such as a summary or a notice, shifts the rest.
            let is_shifted = given[index..].contains(other) || quoted[index..].contains(one);
            return if is_shifted { points } else { points + OTHER_EARLIER_REPLY };
        }
        points += SAME_EARLIER_REPLY;
    }
    points
}

fn reply_points(give: &MatchContext, need: &MatchContext) -> i32 {
    let length = give.length.min(need.length);
    let for_length = REPLY_LENGTHS.iter().filter(|least| length >= **least).count() as i32;
    if give.ending == need.ending { for_length } else { for_length + OTHER_ENDING }
}
