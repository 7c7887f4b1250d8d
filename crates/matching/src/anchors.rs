//! Chooses the sentences under which keys are listed and looked up, so that an edited quotation finds its reply.
//!
//! A give is listed under one sentence of its reply and one of its question. A need looks up all that it has, so the
//! giver's choice is free: it avoids stock phrases, whose lists are too full to keep anything for long.

use spanloom_model::envelope::MessageFingerprint;

use crate::context::Passage;
use crate::sentence::{MIXER, Sentence, keep_ends, spoken};
use crate::{Embedding, LinkKey, ScopeKind};

/// Three words. A shorter sentence is an anchor only where there is no other.
const ANCHOR_LETTERS: u32 = 12;
/// So many sentences from each end of a question may be its anchor.
const QUESTION_CANDIDATES: usize = 4;
/// A give keeps so many sentences from each end of its reply. Text that an app adds may stand outside them.
const QUOTATION_CANDIDATES: usize = 6;
/// Bounds the look-ups for a prompt that may have history embedded.
const MAX_EMBEDDED_ANCHORS: usize = 32;

/// A sentence that so many calls have given or been asked is a stock phrase.
const STOCK_COUNT: u8 = 4;
/// A sentence that opened so many conversations is part of a template. It is more than for a stock phrase, since turns
/// that are read out of order seem to open conversations too.
const TEMPLATE_COUNT: u8 = 8;
/// 256 KiB in all.
const SLOTS: usize = 1 << 16;
/// A phrase that has gone out of use gives up its slot after so many others have asked for it.
const MAX_COUNT: u8 = 16;

/// The sentences of a question that may become its anchor, the best first.
fn candidates(question: &MessageFingerprint) -> impl Iterator<Item = u32> {
    let sentences = spoken(&question.sentences).rev();
    let has_long = sentences.clone().any(|sentence| sentence.letters() >= ANCHOR_LETTERS);
    sentences.filter(move |sentence| !has_long || sentence.letters() >= ANCHOR_LETTERS).map(Sentence::hash)
}

/// What a give has until [`Phrases`] chooses: the candidates of its question, or without one those of the reply.
pub(crate) fn of_reply(question: Option<&MessageFingerprint>, reply: &MessageFingerprint) -> Vec<u32> {
    if reply.sentences.is_empty() {
        return Vec::new();
    }
    let source = question.filter(|question| spoken(&question.sentences).next().is_some()).unwrap_or(reply);
    let mut hashes: Vec<u32> = candidates(source).collect();
    keep_ends(&mut hashes, QUESTION_CANDIDATES, QUESTION_CANDIDATES);
    hashes
}

/// All that the give of a quoted reply may be listed under.
pub(crate) fn of_quotation(question: Option<&MessageFingerprint>, reply: &MessageFingerprint) -> Vec<u32> {
    let mut anchors = Vec::with_capacity(QUESTION_CANDIDATES + 2 * QUOTATION_CANDIDATES);
    anchors.extend(question.into_iter().flat_map(candidates).take(QUESTION_CANDIDATES));
    let count = spoken(&reply.sentences).count();
    let is_at_end = |place: usize| place < QUOTATION_CANDIDATES || place + QUOTATION_CANDIDATES >= count;
    let at_ends = spoken(&reply.sentences).enumerate().filter(|(place, _)| is_at_end(*place));
    anchors.extend(at_ends.map(|(_, sentence)| sentence.hash()));
    anchors
}

/// A speaker's first and last sentences come before the others, and later ones before earlier ones.
fn of_passages(passages: &[Passage]) -> impl Iterator<Item = Sentence> {
    let sentences = move |wants_edges: bool| {
        passages.iter().rev().flat_map(move |Passage { sentences, .. }| {
            let is_border = |index: usize| sentences.get(index).is_none_or(|bits| Sentence(*bits).is_label());
            let is_edge = move |index: usize| index == 0 || is_border(index - 1) || is_border(index + 1);
            let places = (0..sentences.len()).rev().filter(move |index| is_edge(*index) == wants_edges);
            places.map(|index| Sentence(sentences[index])).filter(|sentence| !sentence.is_label())
        })
    };
    sentences(true).chain(sentences(false))
}

/// What a sentence is counted as.
#[derive(Clone, Copy)]
enum Use {
    InReply,
    AsWholeReply,
    InQuestion,
    InFirstTurn,
    BeforeEmbeddedReply,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    tag: u16,
    count: u8,
}

/// Which sentences one consumer sees again and again. Each slot holds the one that comes most often, as in the
/// Misra-Gries summary. It starts empty, and until it has filled, stock phrases cost more look-ups.
pub struct Phrases(Vec<Slot>);

impl Default for Phrases {
    fn default() -> Self {
        Self(vec![Slot::default(); SLOTS])
    }
}

impl Phrases {
    /// Notes whether other calls have given the same reply. `service` stands for a project and a service.
    pub fn count_reply(&mut self, service: u64, give: &mut LinkKey) {
        give.context.is_stock = self.count(service, Use::AsWholeReply, give.context.opening) > 1;
    }

    /// Gives a need of the kind [`crate::KeyKind::Embedded`] its anchors.
    pub fn anchor_need(&self, service: u64, need: &mut LinkKey) {
        let is_template = |hash: &u32| self.seen(service, Use::InFirstTurn, *hash) >= TEMPLATE_COUNT;
        let hashes = of_passages(&need.context.passages).map(Sentence::hash);
        need.anchors = hashes.filter(|hash| !is_template(hash)).take(MAX_EMBEDDED_ANCHORS).collect();
    }

    /// Chooses the two anchors of a give, and marks the stock phrases in its reply.
    pub fn anchor_give(&mut self, service: u64, scope: ScopeKind, give: &mut LinkKey) {
        if give.anchors.is_empty() {
            return;
        }
        for bits in &mut give.context.sentences {
            if self.count(service, Use::InReply, Sentence(*bits).hash()) >= STOCK_COUNT {
                *bits = Sentence(*bits).marked_as_stock().0;
            }
        }
        let mut question = None;
        for &hash in &give.anchors {
            // Of those that are no stock phrase, the first.
            let count = self.count(service, Use::InQuestion, hash).max(STOCK_COUNT - 1);
            if question.is_none_or(|(_, least)| count < least && count < STOCK_COUNT) {
                question = Some((hash, count));
            }
        }
        let merit = |sentence: &Sentence| {
            let is_stock = sentence.is_stock() || self.seen(service, Use::InFirstTurn, sentence.hash()) >= STOCK_COUNT;
            (!is_stock, sentence.letters().min(ANCHOR_LETTERS))
        };
        let first = spoken(&give.context.sentences).rev().max_by_key(merit);
        let last = spoken(&give.context.sentences).max_by_key(merit);
        // The key's own hash finds a long reply that is cut short, and its last sentence one that has lost its start.
        let (of_reply, of_other_end) = if give.context.ending == 0 { (first, last) } else { (last, first) };
        // One person's list keeps even a stock question for long enough.
        let question = question.filter(|(_, count)| *count < MAX_COUNT || scope != ScopeKind::Service);
        let second = question.map(|(hash, _)| hash).or(of_other_end.map(Sentence::hash));
        give.anchors = of_reply.map(Sentence::hash).into_iter().chain(second).collect();
        give.anchors.dedup();
    }

    /// Notes a need that nothing met, so that the sentences of a template are soon no longer looked up.
    pub fn note_first_turn(&mut self, service: u64, need: &LinkKey) {
        for sentence in need.context.passages.iter().flat_map(|passage| spoken(&passage.sentences)) {
            self.count(service, Use::InFirstTurn, sentence.hash());
        }
    }

    /// Notes how a service marks the replies that it embeds.
    pub fn note_embedding(&mut self, service: u64, embedding: &Embedding) {
        if let Some(label) = embedding.label {
            self.count(service, Use::BeforeEmbeddedReply, label);
        }
    }

    /// Whether the prompt has text after a label with which its service has embedded replies before.
    pub fn expects_history(&self, service: u64, need: &LinkKey) -> bool {
        let mut pairs = need.context.passages.iter().flat_map(|passage| passage.sentences.windows(2));
        pairs.any(|pair| {
            let (label, next) = (Sentence(pair[0]), Sentence(pair[1]));
            label.is_label() && !next.is_label() && self.seen(service, Use::BeforeEmbeddedReply, label.hash()) > 0
        })
    }

    fn place(service: u64, used: Use, hash: u32) -> (usize, u16) {
        let mixed = (service ^ (u64::from(hash) << 8 | used as u64)).wrapping_mul(MIXER);
        ((mixed >> 48) as usize, (mixed >> 32) as u16)
    }

    fn seen(&self, service: u64, used: Use, hash: u32) -> u8 {
        let (index, tag) = Self::place(service, used, hash);
        if self.0[index].tag == tag { self.0[index].count } else { 0 }
    }

    /// Returns how often it has now been seen.
    fn count(&mut self, service: u64, used: Use, hash: u32) -> u8 {
        let (index, tag) = Self::place(service, used, hash);
        let slot = &mut self.0[index];
        if slot.tag == tag {
            slot.count = MAX_COUNT.min(slot.count + 1);
        } else if slot.count <= 1 {
            *slot = Slot { tag, count: 1 };
        } else {
            slot.count -= 1;
            return 1;
        }
        slot.count
    }
}
