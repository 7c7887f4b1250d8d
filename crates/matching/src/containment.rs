//! How much of a reply a quotation of it holds.

use crate::sentence::{Sentence, collect_with_capacity, keep_ends, spoken};

/// So many sentences are kept from each end of a reply. An app that cuts it keeps the first, and one that drops its
/// reasoning keeps the last.
const REPLY_END_SENTENCES: usize = 3;
/// So many more that follow a label, since each may start the field or section that an app keeps.
const REPLY_SECTION_SENTENCES: usize = 6;
/// A quotation keeps more, since what the app added may have moved the reply's own ends inwards.
const QUOTATION_END_SENTENCES: usize = 12;

/// What is stored of a reply that a call gave, in order and without labels.
pub(crate) fn sketch_of_reply(sentences: &[u64]) -> Vec<u64> {
    let count = spoken(sentences).count();
    let mut sketch = Vec::with_capacity(count.min(2 * REPLY_END_SENTENCES + REPLY_SECTION_SENTENCES));
    let mut sections = 0;
    let unlabelled = sentences.iter().enumerate().filter(|(_, bits)| !Sentence(**bits).is_label());
    for (place, (index, &bits)) in unlabelled.enumerate() {
        let is_at_end = place < REPLY_END_SENTENCES || place + REPLY_END_SENTENCES >= count;
        let starts_section =
            || sections < REPLY_SECTION_SENTENCES && index > 0 && Sentence(sentences[index - 1]).is_label();
        if is_at_end || starts_section() {
            sections += usize::from(!is_at_end);
            sketch.push(bits);
        }
    }
    sketch
}

/// What is stored of a reply as a prompt quotes it.
pub(crate) fn sketch_of_quotation(sentences: &[u64]) -> Vec<u64> {
    let mut sketch = collect_with_capacity(sentences.len(), spoken(sentences).map(|sentence| sentence.0));
    keep_ends(&mut sketch, QUOTATION_END_SENTENCES, QUOTATION_END_SENTENCES);
    sketch
}

/// From the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Extent {
    /// Each has a sentence that the other lacks. So do two replies with one stock opening.
    Overlap,
    /// The quotation is cut, edited or a piece of the reply.
    Part,
    /// Every sentence of the reply is in it, unchanged.
    Whole,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Containment {
    pub extent: Extent,
    /// How many of the reply's letters are known to be in the quotation, apart from stock phrases.
    pub distinctive_letters: u32,
    pub letters: u32,
}

/// Nothing if the two have no sentence in common, nor the start or end of one.
pub(crate) fn containment(reply: &[u64], quotation: &[u64]) -> Option<Containment> {
    let mut found = Containment { extent: Extent::Whole, distinctive_letters: 0, letters: 0 };
    let mut lacks_sentence = false;
    for sentence in spoken(reply) {
        let kept = spoken(quotation).map(|quoted| sentence.letters_kept_in(quoted)).max().unwrap_or(0);
        found.letters += kept;
        found.distinctive_letters += if sentence.is_stock() { 0 } else { kept };
        lacks_sentence |= kept == 0;
        if !spoken(quotation).any(|quoted| quoted.hash() == sentence.hash()) {
            found.extent = Extent::Part;
        }
    }
    let is_foreign = |quoted: Sentence| spoken(reply).all(|sentence| sentence.letters_kept_in(quoted) == 0);
    if lacks_sentence && spoken(quotation).any(is_foreign) {
        found.extent = Extent::Overlap;
    }
    (found.letters > 0).then_some(found)
}
