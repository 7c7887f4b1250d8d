//! How well a give fits a need.

use spanloom_model::Millis;

use crate::analyse::ScopeKind;
use crate::state::values::{KeyKind, LinkKey, MatchContext};

/// How far the clocks of one app's replicas may differ.
const CLOCK_SKEW: Millis = 2_000;
/// Times further apart than this come from a broken clock, and say nothing.
const ABSURD_GAP: Millis = 300 * 86_400_000;
const RETRY_WINDOW: Millis = 600_000;
const CERTAIN: i32 = 100;
/// From here on, no better give is worth waiting for.
pub(super) const SURE: i32 = 7;
const CONTRADICTION: i32 = -6;

/// Nothing if the give cannot be what the need asks for. The wider the scope, the more evidence it takes.
pub(super) fn score(give: &LinkKey, need: &LinkKey, scope: ScopeKind, window: Millis) -> Option<i32> {
    let gap = need.time - give.time;
    let is_within = |window: Millis| (-CLOCK_SKEW..=window).contains(&gap);
    match need.kind() {
        KeyKind::MintedId => Some(CERTAIN),
        _ if give.call == need.call => None,
        KeyKind::ResponseId => Some(CERTAIN),
        KeyKind::Retry => (0..=RETRY_WINDOW).contains(&gap).then_some(SURE),
        KeyKind::Reply if is_stock_phrase(give, need) => None,
        KeyKind::Reply => {
            let score = question(&give.clue, &need.clue)
                + earlier(&give.clue.earlier, &need.clue.earlier)
                + reply(&give.clue, &need.clue);
            let least = match scope {
                _ if gap.abs() > ABSURD_GAP => SURE,
                _ if !is_within(window) => return None,
                ScopeKind::Person => 0,
                ScopeKind::Session => 2,
                ScopeKind::Service | ScopeKind::Project => 3,
            };
            (score >= least).then_some(score)
        }
    }
}

/// The model once repeated a greeting or an example from its own prompt, and the need quotes only that original.
fn is_stock_phrase(give: &LinkKey, need: &LinkKey) -> bool {
    // The side that was stored has lost its key.
    let key = (give.key | need.key) as u32;
    give.clue.earlier.contains(&key) && !need.clue.earlier.contains(&key) && question(&give.clue, &need.clue) <= 0
}

fn question(give: &MatchContext, need: &MatchContext) -> i32 {
    let words = |clue: &MatchContext| u128::from(clue.words_high) << 64 | u128::from(clue.words_low);
    let (asked, quoted) = (words(give), words(need));
    let (fewer, more) = if asked.count_ones() < quoted.count_ones() { (asked, quoted) } else { (quoted, asked) };
    if give.question == 0 || need.question == 0 {
        0
    } else if give.question == need.question && asked == quoted {
        if fewer.count_ones() > 3 { 3 } else { 2 }
    } else if give.question == need.question {
        2
    } else if more.count_ones() > 96 {
        0
    } else if fewer != 0 && fewer & more == fewer {
        // One is the other wrapped in retrieved context or a template.
        if fewer.count_ones() > 3 { 2 } else { 1 }
    } else {
        -2
    }
}

fn earlier(given: &[u32], quoted: &[u32]) -> i32 {
    let mut score = if given.is_empty() && !quoted.is_empty() { -1 } else { 0 };
    for (place, (one, other)) in given.iter().zip(quoted).enumerate() {
        if one != other {
            // A message that only one of the prompts has, such as a summary or a notice, shifts the rest.
            let is_shifted = given[place..].contains(other) || quoted[place..].contains(one);
            return score + if is_shifted { 0 } else { CONTRADICTION };
        }
        score += 2;
    }
    score
}

fn reply(give: &MatchContext, need: &MatchContext) -> i32 {
    let by_length = match give.weight.min(need.weight) {
        ..12 => 0,
        12..32 => 1,
        32..64 => 2,
        64..160 => 3,
        160.. => 4,
    };
    by_length - i32::from(give.ending != need.ending)
}
