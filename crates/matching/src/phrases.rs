//! Counts the sentences that come again and again, and chooses anchors that do not.

use crate::anchors::{ANCHOR_LETTERS, of_passages};
use crate::sentence::{MIXER, Sentence, spoken};
use crate::{Embedding, LinkKey, ScopeKind};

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
    /// Notes whether another call has given a reply with the same hash. `service` stands for a project and a service.
    pub fn count_reply(&mut self, service: u64, give: &mut LinkKey) {
        give.context.is_stock = self.count(service, Use::AsWholeReply, give.hash as u32) > 1;
    }

    /// Gives a need of the kind [`crate::KeyKind::Embedded`] its anchors, and marks the sentences of its template.
    pub fn anchor_need(&self, service: u64, need: &mut LinkKey) {
        for bits in need.context.passages.iter_mut().flat_map(|passage| &mut passage.sentences) {
            if self.seen(service, Use::InFirstTurn, Sentence(*bits).hash()) >= TEMPLATE_COUNT {
                *bits = Sentence(*bits).marked_as_stock().0;
            }
        }
        let distinctive = of_passages(&need.context.passages).filter(|sentence| !sentence.is_stock());
        need.anchors = distinctive.map(Sentence::hash).filter(|hash| *hash != 0).take(MAX_EMBEDDED_ANCHORS).collect();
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
        let question = self.question_anchor(service, scope, &give.anchors);
        let merit = |sentence: &Sentence| {
            let is_stock = sentence.is_stock() || self.seen(service, Use::InFirstTurn, sentence.hash()) >= STOCK_COUNT;
            (!is_stock, sentence.letters().min(ANCHOR_LETTERS))
        };
        // Of equals, `max_by_key` takes the last that it meets.
        let first = spoken(&give.context.sentences).rev().max_by_key(merit).map(Sentence::hash);
        let last = spoken(&give.context.sentences).max_by_key(merit).map(Sentence::hash);
        // The key's own hash finds a long reply that is cut short, and its last sentence one that has lost its start.
        let (of_reply, of_other_end) = if give.context.ending == 0 { (first, last) } else { (last, first) };
        give.anchors = of_reply.into_iter().chain(question.or(of_other_end)).collect();
        give.anchors.dedup();
    }

    /// The first candidate that is no stock phrase, or else the very first.
    fn question_anchor(&mut self, service: u64, scope: ScopeKind, candidates: &[u32]) -> Option<u32> {
        let counts: Vec<u8> = candidates.iter().map(|hash| self.count(service, Use::InQuestion, *hash)).collect();
        let chosen = counts.iter().position(|count| *count < STOCK_COUNT).unwrap_or(0);
        // One person's list keeps even the commonest question for long enough. That of all strangers does not.
        (*counts.get(chosen)? < MAX_COUNT || scope != ScopeKind::Service).then(|| candidates[chosen])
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
        need.context.labels_with_text().any(|label| self.seen(service, Use::BeforeEmbeddedReply, label.hash()) > 0)
    }

    fn slot(service: u64, used: Use, hash: u32) -> (usize, u16) {
        let mixed = (service ^ (u64::from(hash) << 8 | used as u64)).wrapping_mul(MIXER);
        ((mixed >> 48) as usize, (mixed >> 32) as u16)
    }

    fn seen(&self, service: u64, used: Use, hash: u32) -> u8 {
        let (index, tag) = Self::slot(service, used, hash);
        if self.0[index].tag == tag { self.0[index].count } else { 0 }
    }

    /// Returns how often it has now been seen.
    fn count(&mut self, service: u64, used: Use, hash: u32) -> u8 {
        let (index, tag) = Self::slot(service, used, hash);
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
