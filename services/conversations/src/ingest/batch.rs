//! Writes a batch of changes in a few round trips. Every step is safe to repeat.

use std::collections::{BTreeMap, BTreeSet};

use spanloom_erasure::{Candidates, Erasable, Provenance};
use spanloom_model::record::JoinedBy;
use spanloom_runner::Outbox;
use spanloom_store::{Key, Op, Reply, StoreError};

use super::change::{Change, Item};
use super::entries::{self, Entries, Outcome};
use super::left_out;
use crate::keys::{ConversationRef, Field, field_name, tag};
use crate::storage::{MAX_RANKED, Storage};
use crate::stored::{ErasureIndexEntry, Turn, encode};
use crate::{examples, merges};

/// A map that has any room left accepts a whole write, so it can exceed its limit by up to this many fields.
const FIELDS_PER_WRITE: usize = 64;
/// The limit on a conversation's messages, for each entry that it may have. Beside its question and reply, a call may
/// store a system prompt, and the question as the app wrapped it for the model.
const MESSAGES_PER_ENTRY: usize = 4;

/// A conversation is written again only when another consumer wrote it meanwhile. More than a few such conflicts in a
/// row mean that something else is wrong.
const MAX_ROUNDS: usize = 16;

#[derive(Default)]
pub(super) struct Written {
    pub conversations: BTreeSet<ConversationRef>,
    pub duplicates: usize,
}

type ByConversation<'a> = BTreeMap<ConversationRef, Vec<&'a Change>>;

pub(super) fn write(storage: &Storage, mut changes: Vec<&Change>, outbox: &mut Outbox) -> Result<Written, StoreError> {
    let mut written = Written::default();
    for _ in 0..MAX_ROUNDS {
        if changes.is_empty() {
            return Ok(written);
        }
        outbox.count(left_out("erased"), drop_erased(storage, &mut changes)?);
        changes = write_round(storage, changes, &mut written, outbox)?;
    }
    Err(StoreError::Unavailable("a conversation keeps changing while it is written".into()))
}

/// Returns the changes of the conversations that someone else wrote meanwhile.
fn write_round<'a>(
    storage: &Storage,
    mut changes: Vec<&'a Change>,
    written: &mut Written,
    outbox: &mut Outbox,
) -> Result<Vec<&'a Change>, StoreError> {
    changes.sort_by_key(|change| change.common.time);
    let mut writes = Writes::default();
    let mut index_writes = Vec::new();
    let mut by_conversation = ByConversation::new();
    for change in changes {
        match (&change.item, change.conversation()) {
            (Item::Merge { from, into }, _) if from != into => {
                let from = ConversationRef::new(&change.tenant, from);
                let into = ConversationRef::new(&change.tenant, into);
                index_writes.extend(merges::link(storage, &from, &into));
                written.conversations.extend([from, into]);
            }
            (
                Item::Span(_) | Item::Event | Item::Turn { .. } | Item::Feedback(_) | Item::Amendment { .. },
                Some(conversation),
            ) => {
                by_conversation.entry(conversation).or_default().push(change);
            }
            _ => writes.add(storage, change),
        }
    }

    let mut operations = Vec::new();
    let mut outcomes = Vec::new();
    for ((conversation, changes), mut entries) in by_conversation.iter().zip(read_entries(storage, &by_conversation)?) {
        let own: Vec<Outcome> = changes.iter().map(|change| entries.add(change)).collect::<Result<_, _>>()?;
        for (change, outcome) in changes.iter().zip(&own) {
            if let Item::Turn { turn, .. } = &change.item
                && turn.call.follows.is_none()
            {
                index_writes.extend(examples::note(storage, conversation, &turn.recovered));
            }
            if matches!(outcome, Outcome::Added | Outcome::Duplicate) {
                writes.add(storage, change);
            }
        }
        operations.push(entries.into_write(storage.keys.entries(conversation), storage.ttl()));
        outcomes.push(own);
    }
    // Messages go first, so that a reader never finds a turn without them.
    writes.send(storage, outbox)?;
    operations.extend(index_writes);
    let replies = storage.store.run(&operations)?;

    let mut conflicts = Vec::new();
    for (((conversation, changes), outcomes), reply) in by_conversation.into_iter().zip(outcomes).zip(replies) {
        if reply == Reply::Nothing {
            conflicts.extend(changes);
            continue;
        }
        let count = |wanted: Outcome| outcomes.iter().filter(|outcome| **outcome == wanted).count();
        written.duplicates += count(Outcome::Duplicate);
        outbox.count(left_out("conversation_full"), count(Outcome::Full));
        written.conversations.insert(conversation);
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

/// For each map, its fields by name.
type Maps = BTreeMap<Key, BTreeMap<Vec<u8>, Vec<u8>>>;

/// Writes that need no reading first, gathered so that each is sent once.
#[derive(Default)]
struct Writes {
    messages: Maps,
    traces: Maps,
    /// The highest score of each member of each ranking.
    ranks: BTreeMap<(Key, Vec<u8>), u64>,
}

impl Writes {
    fn add(&mut self, storage: &Storage, change: &Change) {
        self.index_for_erasure(storage, change);
        let score = change.score();
        let Change { tenant, common, item, bodies, .. } = change;
        let Some(trace) = common.trace_id else { return };
        if !bodies.0.is_empty() {
            let key = storage.keys.messages_of_call(tenant, common.conversation_id.as_deref(), trace);
            self.messages
                .entry(key)
                .or_default()
                .extend(bodies.0.iter().map(|(id, body)| (id.0.to_vec(), body.clone())));
        }
        if storage.settings.max_trace_entries == 0 {
            return;
        }
        let (name, value) = match item {
            Item::Span(span) => {
                if let Some(session) = &common.session_id {
                    self.rank(storage.keys.session_traces(tenant, session), trace.0.to_vec(), score);
                }
                (field_name(tag::SPAN, &span.span_id.0), encode(&span))
            }
            Item::Turn { turn, .. } => {
                let turn = Turn { call: turn.call.clone(), recovered: Vec::new(), messages: turn.messages.clone() };
                (field_name(tag::TURN, &turn.call.id.0), encode(&turn))
            }
            Item::Prompt(span_id, prompt) => (field_name(tag::PROMPT, &span_id.0), encode(&prompt)),
            Item::Feedback(feedback) => (field_name(tag::FEEDBACK, &feedback.id.0), encode(&feedback)),
            Item::Amendment { amendment, .. } => (field_name(tag::AMENDMENT, &amendment.id.0), encode(&amendment)),
            Item::Event | Item::Merge { .. } | Item::Identify => return,
        };
        self.traces.entry(storage.keys.trace(tenant, trace)).or_default().insert(name, value);
    }

    fn index_for_erasure(&mut self, storage: &Storage, change: &Change) {
        let common = &change.common;
        let conversation = common.conversation_id.clone();
        let own = match &change.item {
            Item::Feedback(feedback) => {
                Some(ErasureIndexEntry::Feedback { id: feedback.id, trace: common.trace_id, conversation })
            }
            _ => common.trace_id.map(|id| ErasureIndexEntry::Trace { id, conversation }),
        };
        let mut note = |person: &str, entry: &ErasureIndexEntry| {
            self.rank(storage.keys.erasure_index(&change.tenant, person), encode(entry), change.score());
        };
        if let Some(own) = &own {
            change.owners().for_each(|person| note(person, own));
        }
        if let (Some(user), Some(anonymous)) = (&common.user_id, &common.anonymous_id)
            && user != anonymous
            && !change.may_name_two_people()
        {
            note(user, &ErasureIndexEntry::AnonymousId(anonymous.clone()));
            note(anonymous, &ErasureIndexEntry::UserId(user.clone()));
        }
    }

    fn rank(&mut self, key: Key, member: Vec<u8>, score: u64) {
        let highest = self.ranks.entry((key, member)).or_default();
        *highest = score.max(*highest);
    }

    fn send(self, storage: &Storage, outbox: &mut Outbox) -> Result<(), StoreError> {
        let mut operations = Vec::new();
        for ((key, member), score) in self.ranks {
            operations.push(storage.rank(key, member, score, MAX_RANKED));
        }
        let max_messages = storage.settings.max_conversation_entries.saturating_mul(MESSAGES_PER_ENTRY);
        put_in_parts(storage, self.messages, max_messages, &mut operations);
        let first_trace_write = operations.len();
        put_in_parts(storage, self.traces, storage.settings.max_trace_entries, &mut operations);

        let replies = storage.store.run(&operations)?;
        for (index, (operation, reply)) in operations.iter().zip(replies).enumerate() {
            if let (Op::PutFields { fields, .. }, Reply::Nothing) = (operation, reply) {
                let cause = if index < first_trace_write { "messages_full" } else { "trace_full" };
                outbox.count(left_out(cause), fields.len());
            }
        }
        Ok(())
    }
}

fn put_in_parts(storage: &Storage, maps: Maps, max_fields: usize, operations: &mut Vec<Op>) {
    for (key, fields) in maps {
        let mut fields = fields.into_iter().peekable();
        while fields.peek().is_some() {
            let part: Vec<Field> = fields.by_ref().take(FIELDS_PER_WRITE.min(max_fields)).collect();
            operations.push(storage.put(key.clone(), part, max_fields));
        }
    }
}
