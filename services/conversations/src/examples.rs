//! Tells few-shot examples from first turns whose traces were lost.
//!
//! Within one conversation the two look the same: messages at the start of a prompt that no known call made. But the
//! same examples open many conversations. So each such opening is indexed by its hash, and is taken for examples once
//! enough other conversations have it too.

use spanloom_model::Digest;
use spanloom_model::message::Role;
use spanloom_store::{Op, StoreError};

use crate::content::MessageRef;
use crate::keys::ConversationRef;
use crate::merges::MergeGroup;
use crate::storage::{Storage, highest};

/// One other conversation may open alike by chance.
const MIN_OTHER_CONVERSATIONS: usize = 2;
/// How many conversations are kept for one opening: more than are needed, since some may be merged into one.
const MAX_CONVERSATIONS: usize = 16;
/// Later messages are never taken for examples, which bounds the keys that one call writes.
const MAX_MESSAGES: usize = 40;

/// The first messages of a prompt, up to and including a reply.
struct Opening {
    message_count: usize,
    hash: Digest,
}

/// One for each reply, shortest first. None if the first message is a reply, since a greeting by the app is no example.
fn openings<'a>(messages: impl Iterator<Item = &'a MessageRef>) -> Vec<Opening> {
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

/// Notes that a prompt of this conversation opened with messages that no call was known to have made.
pub(crate) fn note(
    storage: &Storage,
    conversation: &ConversationRef,
    recovered: &[MessageRef],
) -> impl Iterator<Item = Op> {
    openings(recovered.iter()).into_iter().map(|opening| {
        let key = storage.keys.opening(&conversation.tenant, opening.hash);
        storage.rank(key, conversation.id.clone().into(), 0, MAX_CONVERSATIONS)
    })
}

/// How many of a conversation's first messages open other conversations too.
pub(crate) fn count<'a>(
    storage: &Storage,
    group: &MergeGroup,
    messages: impl Iterator<Item = &'a MessageRef>,
) -> Result<usize, StoreError> {
    let openings = openings(messages);
    let keys = openings.iter().map(|opening| storage.keys.opening(&group.survivor.tenant, opening.hash));
    let reads: Vec<Op> = keys.map(|key| highest(key, MAX_CONVERSATIONS)).collect();
    let is_other = |id: &[u8]| group.members().all(|member| member.id.as_bytes() != id);
    let mut shared = 0;
    for (opening, reply) in openings.iter().zip(storage.store.run(&reads)?) {
        if reply.ranked().iter().filter(|(id, _)| is_other(id)).count() < MIN_OTHER_CONVERSATIONS {
            break;
        }
        shared = opening.message_count;
    }
    Ok(shared)
}
