//! Weighs a reply that a prompt quotes as a message of the model's, exactly or not.
//!
//! Points are added up for the question that it answers, for the exchanges before it, and for how much of it is there.

use spanloom_model::record::HistoryEvidence;

use crate::containment::{Containment, Extent, containment};
use crate::context::EarlierExchange;
use crate::score::{LONG_SENTENCE_LETTERS, SENTENCE_LETTERS, length_points};
use crate::{Fit, MatchContext, Score, Sequel};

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
/// A question of more words than this is not asked twice, and so its answer is from no cache.
const MAX_CACHED_QUESTION_WORDS: u32 = 24;

/// For each earlier exchange on which the two prompts agree.
const SAME_EARLIER_EXCHANGE: i32 = 2;
/// The histories differ. It cancels a same question and a reply of a sentence or two, which is what a common question
/// with a canned reply earns in two unrelated conversations.
const OTHER_EARLIER_EXCHANGE: i32 = -6;
/// The reply opened its conversation, yet the prompt has replies before it. They may be a summary or a notice.
const UNEXPECTED_HISTORY: i32 = -1;

/// The ID of the tool call before a reply such as "Done" is the same. Some servers count them from zero, so it is no proof.
const SAME_TOOL_ROUND: i32 = 2;
/// It is another. Some libraries rename IDs, so that is no proof either.
const OTHER_TOOL_ROUND: i32 = -2;

/// So that an exact quotation comes before an edited one.
const EDITED_REPLY: i32 = -1;
/// With fewer letters known to be kept, two replies merely start or end alike.
const START_LETTERS: u32 = 9;
/// Many people ask a question of up to so many words in the same way.
const COMMON_QUESTION_WORDS: u32 = 6;

/// `hash` is the one that the two share, unless they met by an anchor.
pub(crate) fn fit(give: &MatchContext, need: &MatchContext, hash: Option<u64>) -> Option<Fit> {
    let for_question = question_points(give, need);
    // The first release stored no `opening`.
    let reply = if need.opening == 0 { hash.unwrap_or(0) as u32 } else { need.opening };
    if is_echo(give, need, reply, for_question) {
        return None;
    }
    let for_history = history_points(give, need);
    let opens_alike = hash.is_some() || give.opening == need.opening;
    let (for_reply, evidence) = if opens_alike && is_same_throughout(give, need) {
        let evidence = if need.is_tool_request { HistoryEvidence::ToolRequest } else { HistoryEvidence::Reply };
        (length_points(give.length.min(need.length)), evidence)
    } else if opens_alike && (give.sentences.is_empty() || need.sentences.is_empty()) {
        // The first release stored no sentences, and a prompt's older replies have none. The rest may differ.
        if for_question < 0 && !give.sentences.is_empty() {
            return None;
        }
        (length_points(give.length.min(need.length)) + EDITED_REPLY, HistoryEvidence::EditedReply)
    } else {
        let kept = containment(&give.sentences, &need.sentences).filter(|_| !need.is_tool_request)?;
        (edited_reply_points(kept, need, for_question, for_history)?, HistoryEvidence::EditedReply)
    };
    let score = Score(for_question + for_history + for_reply + tool_round_points(give, need));
    let may_be_cached = need.next_question != 0 && need.words().count_ones() <= MAX_CACHED_QUESTION_WORDS;
    let sequel = may_be_cached.then_some(Sequel { caller: need.instructions.into(), question: need.next_question });
    Some(Fit { sequel, ..Fit::new(score, Some(evidence)) })
}

/// For two replies that open alike. A short one has nothing but its opening.
fn is_same_throughout(give: &MatchContext, need: &MatchContext) -> bool {
    let is_tool_call = give.is_tool_request && need.is_tool_request;
    let is_short = give.ending == 0 || need.ending == 0;
    if is_tool_call || is_short {
        true
    } else if give.whole != 0 && need.whole != 0 {
        give.whole == need.whole
    } else {
        give.ending == need.ending && (give.sentences.is_empty() || question_points(give, need) >= 0)
    }
}

/// The less is left of a reply, the more has to agree around it.
fn edited_reply_points(kept: Containment, need: &MatchContext, for_question: i32, for_history: i32) -> Option<i32> {
    let is_supported = for_question > 0
        || match kept.extent {
            Extent::Overlap => false,
            Extent::Whole if kept.distinctive_letters >= LONG_SENTENCE_LETTERS => true,
            Extent::Whole | Extent::Part => {
                kept.distinctive_letters >= SENTENCE_LETTERS && (for_question == 0 || for_history > 0)
            }
        };
    let points = match kept.extent {
        // The two may share no more than a notice.
        Extent::Overlap => length_points(kept.distinctive_letters).min(1) + EDITED_REPLY,
        // So may two answers to a question that many ask.
        Extent::Part if kept.letters < START_LETTERS && need.words().count_ones() <= COMMON_QUESTION_WORDS => {
            EDITED_REPLY
        }
        Extent::Part => (length_points(kept.distinctive_letters) + EDITED_REPLY).max(0),
        Extent::Whole => (length_points(kept.letters) + EDITED_REPLY).max(0),
    };
    is_supported.then_some(points)
}

/// The model repeated a greeting or an example from its own prompt. A prompt that has that text only once quotes the
/// original, which every conversation has, and not the repetition.
fn is_echo(give: &MatchContext, need: &MatchContext, reply: u32, for_question: i32) -> bool {
    // A classifier's examples have each label several times, so there it is known by its question.
    let is_that_example = |index: usize| {
        give.earlier[index] == reply
            && give.earlier_exchange(index).question == EarlierExchange::question_of(need.question)
    };
    // A user may ask just what an example does. The repetition then comes after another reply than the example.
    let is_elsewhere = need.question != give.question || need.earlier.first() != give.earlier.first();
    let quotes_example = need.question != 0 && is_elsewhere && (0..give.earlier.len()).any(is_that_example);
    quotes_example || (for_question <= 0 && give.earlier.contains(&reply) && !need.earlier.contains(&reply))
}

fn question_points(give: &MatchContext, need: &MatchContext) -> i32 {
    if give.question == 0 || need.question == 0 {
        return 0;
    }
    let asked = give.words();
    let quoted = need.words();
    let (shorter, longer) = if asked.count_ones() < quoted.count_ones() { (asked, quoted) } else { (quoted, asked) };
    let discount = i32::from(shorter.count_ones() <= FEW_WORDS || need.is_small_question);
    let is_saturated = longer.count_ones() > SATURATED_FILTER_BITS;
    let has_sentences = !give.question_sentences.is_empty() && !need.question_sentences.is_empty();
    let is_within = |asked: &&[u32]| need.question_sentences.iter().all(|sentence| asked.contains(sentence));
    let is_contained = has_sentences && give.questions().iter().any(is_within);
    if give.question == need.question {
        if is_saturated && has_sentences && !is_contained {
            // Only a long template is known to be the same.
            return 0;
        }
        return if asked == quoted { SAME_QUESTION - discount } else { SIMILAR_QUESTION };
    }
    let has_its_words = !is_saturated && shorter != 0 && shorter & longer == shorter;
    if is_contained || has_its_words {
        SIMILAR_QUESTION - discount
    } else if is_saturated {
        0
    } else {
        OTHER_QUESTION
    }
}

/// Compares the exchanges before the question, latest first, up to the first that is clearly another.
fn history_points(give: &MatchContext, need: &MatchContext) -> i32 {
    if give.earlier.is_empty() && !need.earlier.is_empty() {
        return UNEXPECTED_HISTORY;
    }
    let differ = |one: u32, other: u32| one != 0 && other != 0 && one != other;
    let agree = |one: u32, other: u32| one != 0 && one == other;
    let mut points = 0;
    for (index, (one, other)) in give.earlier.iter().zip(&need.earlier).enumerate() {
        let given = give.earlier_exchange(index);
        let quoted = need.earlier_exchange(index);
        if one == other {
            // Where only one of the two differs, the app may have trimmed it since.
            match (differ(given.whole, quoted.whole), differ(given.question, quoted.question)) {
                (false, false) => points += SAME_EARLIER_EXCHANGE,
                (true, true) => return points + OTHER_EARLIER_EXCHANGE,
                _ => {}
            }
            continue;
        }
        // A message that only one of the prompts has, such as a summary or a notice, shifts the rest.
        if give.earlier[index..].contains(other) || need.earlier[index..].contains(one) {
            return points;
        }
        // Some apps shorten a reply, or strip its sources, once it is no longer the last.
        let is_edited_since =
            agree(given.question, quoted.question) && (given.is_question_distinctive || agree(given.head, quoted.head));
        if !is_edited_since {
            return points + OTHER_EARLIER_EXCHANGE;
        }
    }
    points
}

/// A reply of a sentence or more tells its turn from others by itself.
fn tool_round_points(give: &MatchContext, need: &MatchContext) -> i32 {
    if give.tool_round == 0 || need.tool_round == 0 || give.length >= SENTENCE_LETTERS {
        0
    } else if give.tool_round == need.tool_round {
        SAME_TOOL_ROUND
    } else {
        OTHER_TOOL_ROUND
    }
}
