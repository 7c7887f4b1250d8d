//! Within one conversation, few-shot examples look like lost first turns. But they open many conversations.

use spanloom_model::Digest;
use spanloom_model::message::Role;
use spanloom_store::{Op, StoreError};

use crate::content::MessageRef;
use crate::group::Group;
use crate::shelf::{Handle, Shelf, highest};

const OTHER_CONVERSATIONS: usize = 2;
const MAX_WITNESSES: usize = 16;
const MAX_MESSAGES: usize = 40;

/// For each reply, how many messages lead up to it, and a hash of them. A greeting by the app is no example.
fn openings<'a>(messages: impl Iterator<Item = &'a MessageRef>) -> Vec<(usize, Digest)> {
    let (mut hash, mut openings) = (Digest::of(&[]), Vec::new());
    for (count, message) in (1..=MAX_MESSAGES).zip(messages) {
        hash = Digest::of(&[&hash.0, &message.likeness.to_le_bytes()]);
        match message.role {
            Role::Assistant if count == 1 => break,
            Role::Assistant => openings.push((count, hash)),
            _ => {}
        }
    }
    openings
}

/// Notes that a prompt of this conversation opened with messages that no call was known to have made.
pub(crate) fn note(shelf: &Shelf, handle: &Handle, recovered: &[MessageRef]) -> impl Iterator<Item = Op> {
    openings(recovered.iter())
        .into_iter()
        .map(|(_, hash)| shelf.rank(shelf.opening(&handle.tenant, hash), handle.id.clone().into(), 0, MAX_WITNESSES))
}

/// How many of a conversation's first messages open other conversations too.
pub(crate) fn count<'a>(
    shelf: &Shelf,
    group: &Group,
    messages: impl Iterator<Item = &'a MessageRef>,
) -> Result<usize, StoreError> {
    let openings = openings(messages);
    let read = |(_, hash): &(usize, Digest)| highest(shelf.opening(&group.root.tenant, *hash), MAX_WITNESSES);
    let replies = shelf.store.run(&openings.iter().map(read).collect::<Vec<_>>())?;
    let is_other = |(id, _): &(Vec<u8>, u64)| group.members().all(|member| member.id.as_bytes() != id);
    let others = replies.into_iter().map(|reply| reply.ranked().into_iter().filter(is_other).count());
    let shared = openings.iter().zip(others).take_while(|(_, others)| *others >= OTHER_CONVERSATIONS);
    Ok(shared.last().map_or(0, |((count, _), _)| *count))
}
