//! The sentences under which keys may be listed and looked up, so that an edited quotation finds its reply.
//!
//! A give is listed under one sentence of its reply and one of its question. A need looks up those at the ends of
//! both, so the giver has a choice: it avoids stock phrases, whose lists are too full to keep anything for long.

use spanloom_model::envelope::MessageFingerprint;

use crate::context::Passage;
use crate::sentence::{Sentence, collect_with_capacity, keep_ends, spoken};

/// Three words. A shorter sentence is an anchor only where there is no other.
pub(crate) const ANCHOR_LETTERS: u32 = 12;
/// So many sentences from each end of a question may be its anchor.
const QUESTION_CANDIDATES: usize = 4;
/// A give keeps so many sentences from each end of its reply. Text that an app adds may stand outside them.
const QUOTATION_CANDIDATES: usize = 6;
/// From both ends of a question, and of its reply.
const MAX_QUOTATION_ANCHORS: usize = 2 * (QUESTION_CANDIDATES + QUOTATION_CANDIDATES);
/// So many sentences and labels from the end of a message reach past a question and a stock farewell.
const NEAR_END: usize = 10;

/// The sentences of a question that may become its anchor, the best first.
fn candidates(question: &MessageFingerprint) -> Vec<u32> {
    let sentences = spoken(&question.sentences).rev();
    let has_long = sentences.clone().any(|sentence| sentence.letters() >= ANCHOR_LETTERS);
    let is_eligible = |sentence: &Sentence| !has_long || sentence.letters() >= ANCHOR_LETTERS;
    let mut hashes = collect_with_capacity(MAX_QUOTATION_ANCHORS, sentences.filter(is_eligible).map(Sentence::hash));
    keep_ends(&mut hashes, QUESTION_CANDIDATES, QUESTION_CANDIDATES);
    hashes
}

/// What a give has until [`crate::Phrases`] chooses: the candidates of its question, or without one those of the reply.
pub(crate) fn of_reply(question: Option<&MessageFingerprint>, reply: &MessageFingerprint) -> Vec<u32> {
    if reply.sentences.is_empty() {
        return Vec::new();
    }
    let source = question.filter(|question| spoken(&question.sentences).next().is_some()).unwrap_or(reply);
    candidates(source)
}

/// What the give of a quoted reply may be listed under, the likeliest first.
pub(crate) fn of_quotation(question: Option<&MessageFingerprint>, reply: &MessageFingerprint) -> Vec<u32> {
    let mut anchors = question.map(candidates).unwrap_or_default();
    // The start of a long question is chosen only if a template ends it.
    let start_of_question = anchors.split_off(anchors.len().min(QUESTION_CANDIDATES));
    let count = spoken(&reply.sentences).count();
    let is_at_end = |place: usize| place < QUOTATION_CANDIDATES || place + QUOTATION_CANDIDATES >= count;
    let at_ends = spoken(&reply.sentences).enumerate().filter(|(place, _)| is_at_end(*place));
    anchors.extend(at_ends.map(|(_, sentence)| sentence.hash()).chain(start_of_question));
    anchors
}

/// A speaker's first and last sentences, and those near the end, come before the others. Later ones come first.
pub(crate) fn of_passages(passages: &[Passage]) -> impl Iterator<Item = Sentence> {
    let sentences = move |wants_edges: bool| {
        passages.iter().rev().flat_map(move |Passage { sentences, .. }| {
            let is_border = |index: usize| sentences.get(index).is_none_or(|bits| Sentence(*bits).is_label());
            let is_edge = move |index: usize| {
                index == 0 || index + NEAR_END >= sentences.len() || is_border(index - 1) || is_border(index + 1)
            };
            let places = (0..sentences.len()).rev().filter(move |index| is_edge(*index) == wants_edges);
            places.map(|index| Sentence(sentences[index])).filter(|sentence| !sentence.is_label())
        })
    };
    sentences(true).chain(sentences(false))
}
