//! Tells few-shot examples from first turns whose traces were lost.
//!
//! Within one conversation the two look the same: messages at the start of a prompt that no known call made. But the
//! same examples open many conversations. So each such opening is indexed by its hash, and is taken for examples once
//! enough other conversations have it too.

use spanloom_model::Digest;
use spanloom_model::message::Role;

use crate::content::MessageRef;
use crate::stored::Turn;

/// One other conversation may open alike by chance.
const MIN_OTHER_CONVERSATIONS: usize = 2;
/// How many conversations are kept for one opening: more than are needed, since some may be merged into one.
pub(crate) const MAX_CONVERSATIONS: usize = 16;
/// Later messages are never taken for examples, which bounds the keys that one call writes.
const MAX_MESSAGES: usize = 40;

/// The first messages of a prompt, up to and including a reply.
pub(crate) struct Opening {
    message_count: usize,
    pub hash: Digest,
}

/// One for each reply, shortest first. None if the first message is a reply, since a greeting by the app is no example.
pub(crate) fn openings<'a>(messages: impl Iterator<Item = &'a MessageRef>) -> Vec<Opening> {
    let mut openings = Vec::new();
    let mut hash = Digest::of(&[]);
    for (message_count, message) in (1..=MAX_MESSAGES).zip(messages) {
        hash = Digest::of(&[&hash.0, &message.match_hash.to_le_bytes()]);
        match message.role {
            Role::Assistant if message_count == 1 => break,
            Role::Assistant => openings.push(Opening { message_count, hash }),
            _ => {}
        }
    }
    openings
}

/// Those of a prompt that opened with messages which no call was known to have made.
pub(crate) fn openings_of(turn: &Turn) -> Vec<Opening> {
    openings(turn.recovered.iter().filter(|_| turn.call.follows.is_none()))
}

/// How many of a conversation's first messages are examples. `others` has, for each of its openings, the number of other
/// conversations that open so.
pub(crate) fn count(openings: &[Opening], others: &[usize]) -> usize {
    let shared = openings.iter().zip(others).take_while(|(_, others)| **others >= MIN_OTHER_CONVERSATIONS);
    shared.last().map_or(0, |(opening, _)| opening.message_count)
}
