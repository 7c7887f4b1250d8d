//! Remembers the fingerprints of recent messages, since each prompt of a chat has most of the one before.
//!
//! It holds hashes and no text, and changes no result.

use std::cell::RefCell;
use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use spanloom_model::envelope::MessageFingerprint;
use spanloom_model::message::{Message, Part};

use crate::split::Ends;

/// Some 3 MiB, which is enough for the last messages of a thousand chats. Each message has one slot that it can take.
const SLOTS: usize = 1 << 14;
/// So the sentences take at most 16 MiB.
const MAX_SENTENCES: usize = 128;

/// Stands for the role and the text of a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct MessageId(u64);

/// What splitting a message adds to its fingerprint.
#[derive(Clone)]
pub(crate) struct Sentences {
    pub all: Vec<u64>,
    /// The hash of all their text, where the fingerprint has one.
    pub whole: Option<u32>,
}

#[derive(Clone)]
struct Slot {
    id: MessageId,
    without_sentences: MessageFingerprint,
    /// With how much of the message was read for them.
    sentences: Option<(Ends, Sentences)>,
}

/// The default has no slots, and so remembers nothing.
#[derive(Default)]
pub(crate) struct Recent {
    slots: RefCell<Vec<Option<Slot>>>,
    hasher: RandomState,
}

impl Recent {
    pub fn with_slots() -> Self {
        Self { slots: vec![None; SLOTS].into(), ..Self::default() }
    }

    /// Only a message that is one text is remembered.
    pub fn id_of(&self, message: &Message<'_>) -> Option<MessageId> {
        let [Part::Text { content }] = &message.parts[..] else { return None };
        Some(MessageId(self.hasher.hash_one((message.role, content))))
    }

    /// The fingerprint has no sentences.
    pub fn fingerprint_or_insert_with(
        &self,
        id: Option<MessageId>,
        make: impl FnOnce() -> MessageFingerprint,
    ) -> MessageFingerprint {
        let mut slots = self.slots.borrow_mut();
        let Some((id, slot)) = id.and_then(|id| Some((id, slots.get_mut(id.index())?))) else { return make() };
        slot.take_if(|other| other.id != id);
        slot.get_or_insert_with(|| Slot { id, without_sentences: make(), sentences: None }).without_sentences.clone()
    }

    pub fn sentences_or_insert_with(
        &self,
        id: Option<MessageId>,
        read: Ends,
        make: impl FnOnce() -> Sentences,
    ) -> Sentences {
        let mut slots = self.slots.borrow_mut();
        let slot = id.and_then(|id| slots.get_mut(id.index())?.as_mut().filter(|slot| slot.id == id));
        let Some(slot) = slot else { return make() };
        if let Some((_, known)) = slot.sentences.as_ref().filter(|(known, _)| *known == read) {
            return known.clone();
        }
        let sentences = make();
        slot.sentences = (sentences.all.len() <= MAX_SENTENCES).then(|| (read, sentences.clone()));
        sentences
    }
}

impl MessageId {
    fn index(self) -> usize {
        self.0 as usize % SLOTS
    }
}
