//! Writes a batch of changes in a few round trips. It is safe to repeat, though sizes may then be counted twice.

use std::collections::{BTreeMap, BTreeSet};

use spanloom_erasure::{Candidates, Erasable, Provenance};
use spanloom_model::Millis;
use spanloom_model::record::JoinedBy;
use spanloom_store::{Op, Reply, StoreError};

use super::accounts::{AccountName, Charges};
use super::entries::{self, Entries, Outcome};
use super::writes::Writes;
use super::{Storage, merges, revisions};
use crate::change::{Change, Item};
use crate::names::ConversationRef;

/// A conversation is written again only when another consumer wrote it meanwhile. More than a few such conflicts in a
/// row mean that something else is wrong.
const MAX_ROUNDS: usize = 16;

#[derive(Default)]
pub(crate) struct Appended {
    /// Those that have changed.
    pub conversations: BTreeSet<ConversationRef>,
    pub duplicates: usize,
    /// What a limit or an erasure kept out, by its cause.
    pub left_out: BTreeMap<&'static str, usize>,
    /// About how much the store has grown.
    pub bytes: u64,
}

impl Appended {
    pub(super) fn leave_out(&mut self, cause: &'static str, count: usize) {
        *self.left_out.entry(cause).or_default() += count;
    }
}

type ByConversation<'a> = BTreeMap<ConversationRef, Vec<&'a Change>>;

impl Storage {
    /// A change that comes again is stored and counted once.
    pub fn append(&self, mut changes: Vec<&mut Change>, now: Millis) -> Result<Appended, StoreError> {
        revisions::relocate(self, changes.iter_mut().map(|change| &mut **change))?;
        let mut changes: Vec<&Change> = changes.into_iter().map(|change| &*change).collect();
        let mut appended = Appended::default();
        for _ in 0..MAX_ROUNDS {
            if changes.is_empty() {
                return Ok(appended);
            }
            appended.leave_out("erased", drop_erased(self, &mut changes)?);
            changes = write_round(self, changes, &mut appended, now)?;
        }
        Err(StoreError::Unavailable("a conversation keeps changing while it is written".into()))
    }
}

/// Returns the changes of the conversations that someone else wrote meanwhile.
fn write_round<'a>(
    storage: &Storage,
    mut changes: Vec<&'a Change>,
    appended: &mut Appended,
    now: Millis,
) -> Result<Vec<&'a Change>, StoreError> {
    changes.sort_by_key(|change| change.common.time);
    let mut writes = Writes::new(storage);
    let mut charges = Charges::default();
    let mut links = Vec::new();
    let mut by_conversation = ByConversation::new();
    for change in changes {
        match (&change.item, change.conversation()) {
            (Item::Merge { from, into }, _) if from != into => {
                let from = ConversationRef::new(&change.tenant, from);
                let into = ConversationRef::new(&change.tenant, into);
                links.extend(merges::link(storage, &from, &into));
                charges.add_merge(&from);
                appended.conversations.extend([from, into]);
            }
            (
                Item::Span(_) | Item::Event | Item::Turn { .. } | Item::Feedback(_) | Item::Amendment { .. },
                Some(conversation),
            ) => {
                by_conversation.entry(conversation).or_default().push(change);
            }
            _ => writes.add(change),
        }
    }

    let mut operations = Vec::new();
    let mut outcomes = Vec::new();
    for ((conversation, changes), mut entries) in by_conversation.iter().zip(read_entries(storage, &by_conversation)?) {
        let own: Vec<Outcome> = changes.iter().map(|change| entries.add(change)).collect::<Result<_, _>>()?;
        for (change, outcome) in changes.iter().zip(&own) {
            if matches!(outcome, Outcome::Added | Outcome::Duplicate) {
                writes.add(change);
            }
        }
        charges.add(AccountName::Conversation(conversation.clone()), entries.added_bytes());
        if entries.is_new() {
            charges.add_conversation(conversation);
        }
        operations.push(entries.into_write(storage.keys.entries(conversation), storage.ttl(), now));
        outcomes.push(own);
    }
    // Messages go first, so that a reader never finds a turn without them.
    writes.send(&mut charges, appended, now)?;
    appended.bytes += charges.total();
    operations.extend(links);
    operations.extend(charges.into_writes(storage, now));
    let replies = storage.store.run(&operations)?;

    let mut conflicts = Vec::new();
    for (((conversation, changes), outcomes), reply) in by_conversation.into_iter().zip(outcomes).zip(replies) {
        if reply == Reply::Nothing {
            conflicts.extend(changes);
            continue;
        }
        let count = |wanted: Outcome| outcomes.iter().filter(|outcome| **outcome == wanted).count();
        appended.duplicates += count(Outcome::Duplicate);
        appended.leave_out("conversation_full", count(Outcome::Full));
        appended.conversations.insert(conversation);
    }
    Ok(conflicts)
}

fn read_entries(storage: &Storage, by_conversation: &ByConversation<'_>) -> Result<Vec<Entries>, StoreError> {
    let names: Vec<_> = by_conversation.values().map(|changes| entries::names_to_read(changes)).collect();
    let read = |(conversation, names): (_, &Vec<_>)| Op::GetFields {
        key: storage.keys.entries(conversation),
        names: names.clone(),
    };
    let replies = storage.store.run(&by_conversation.keys().zip(&names).map(read).collect::<Vec<_>>())?;
    let limit = storage.settings.max_conversation_entries;
    names.into_iter().zip(replies).map(|(names, reply)| Entries::new(names, reply.values(), limit)).collect()
}

/// Drops the changes whose input reached Kafka before their person or conversation was erased, and returns how many.
fn drop_erased(storage: &Storage, changes: &mut Vec<&Change>) -> Result<usize, StoreError> {
    fn subjects(change: &Change) -> impl Iterator<Item = Erasable<'_>> {
        let conversation = change.common.conversation_id.as_deref().map(Erasable::Conversation);
        change.owners().map(Erasable::Person).chain(conversation)
    }
    let mut candidates = Candidates::default();
    for change in changes.iter() {
        subjects(change).for_each(|subject| candidates.add(&change.tenant, subject));
    }
    let erased = candidates.look_up(&*storage.store, &storage.keys.keyspace)?;
    let count = changes.len();
    let is_covered = |change: &Change, subject: Erasable<'_>| {
        // A signal on an erased conversation is published as unmatched, with the ID that it named. It counts as older
        // than any erasure, or it would create the conversation again.
        let is_unmatched =
            matches!(&change.item, Item::Feedback(signal) if signal.joined_by == Some(JoinedBy::Unmatched));
        let time = if is_unmatched && matches!(subject, Erasable::Conversation(_)) { 0 } else { change.first_ingested };
        erased.covers(subject, Provenance::new(&change.tenant, time))
    };
    if !erased.is_empty() {
        changes.retain(|change| !subjects(change).any(|subject| is_covered(change, subject)));
    }
    Ok(count - changes.len())
}
