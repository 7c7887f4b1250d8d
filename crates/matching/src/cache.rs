//! Remembers the fingerprints of recent messages, since each prompt of a chat has most of the one before.
//!
//! It holds hashes and no text, and changes no result.

use std::cell::RefCell;
use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use spanloom_model::envelope::MessageFingerprint;
use spanloom_model::message::{Message, Part};

use crate::split::Ends;

/// Some 3 MiB. A message can take only one slot, and evicts what is there, so this suits a few hundred open chats.
const SLOTS: usize = 1 << 14;
/// The sentences of a message with more are not cached, so that all slots together hold at most 16 MiB of them.
const MAX_SENTENCES: usize = 128;

/// Stands for the role and the text of a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CacheKey(u64);

/// What splitting a message adds to its fingerprint.
#[derive(Clone)]
pub(crate) struct SentenceHashes {
    pub all: Vec<u64>,
    /// The hash of all their text, where the fingerprint has one.
    pub whole: Option<u32>,
}

#[derive(Clone)]
struct Slot {
    key: CacheKey,
    without_sentences: MessageFingerprint,
    /// With how much of the message was read for them.
    sentences: Option<(Ends, SentenceHashes)>,
}

/// The default has no slots, and so remembers nothing.
#[derive(Default)]
pub(crate) struct FingerprintCache {
    slots: RefCell<Vec<Option<Slot>>>,
    hasher: RandomState,
}

impl FingerprintCache {
    pub fn with_slots() -> Self {
        Self { slots: vec![None; SLOTS].into(), ..Self::default() }
    }

    /// Nothing if the message is not cached: it is more than one text, or there are no slots.
    pub fn key_of(&self, message: &Message<'_>) -> Option<CacheKey> {
        let [Part::Text { content }] = &message.parts[..] else { return None };
        (!self.slots.borrow().is_empty()).then(|| CacheKey(self.hasher.hash_one((message.role, content))))
    }

    /// The fingerprint has no sentences.
    pub fn fingerprint_or_insert_with(
        &self,
        key: Option<CacheKey>,
        make: impl FnOnce() -> MessageFingerprint,
    ) -> MessageFingerprint {
        let mut slots = self.slots.borrow_mut();
        let Some((key, slot)) = key.and_then(|key| Some((key, slots.get_mut(key.index())?))) else { return make() };
        slot.take_if(|other| other.key != key);
        slot.get_or_insert_with(|| Slot { key, without_sentences: make(), sentences: None }).without_sentences.clone()
    }

    pub fn sentences_or_insert_with(
        &self,
        key: Option<CacheKey>,
        read: Ends,
        make: impl FnOnce() -> SentenceHashes,
    ) -> SentenceHashes {
        let mut slots = self.slots.borrow_mut();
        let slot = key.and_then(|key| slots.get_mut(key.index())?.as_mut().filter(|slot| slot.key == key));
        let Some(slot) = slot else { return make() };
        if let Some((_, known)) = slot.sentences.as_ref().filter(|(known, _)| *known == read) {
            return known.clone();
        }
        let sentences = make();
        slot.sentences = (sentences.all.len() <= MAX_SENTENCES).then(|| (read, sentences.clone()));
        sentences
    }
}

impl CacheKey {
    fn index(self) -> usize {
        self.0 as usize % SLOTS
    }
}
