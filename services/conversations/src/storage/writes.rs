//! What a batch of changes stores beside its conversations' entries: messages, traces and indexes.

use std::collections::BTreeMap;

use spanloom_model::{Millis, Tenant, TraceId};
use spanloom_store::{Key, Op, Reply, StoreError};

use super::accounts::{AccountName, Charges};
use super::append::Appended;
use super::format::{self, ErasureIndexEntry, body, prompt, span, to_json, turn};
use super::keys::{Field, NameHash, field_name, tag};
use super::rankings::{Members, Rankings};
use super::trace_head::Head;
use super::{MAX_RANKED, Storage};
use crate::change::{Change, Item};
use crate::examples;
use crate::stored::StoredPrompt;

/// A map that has any room left accepts a whole write, so it can exceed its limit by up to this many fields.
const FIELDS_PER_WRITE: usize = 64;
/// The limit on a conversation's messages, for each entry that it may have. Beside its question and reply, a call may
/// store a system prompt, and the question as the app wrapped it for the model.
const MESSAGES_PER_ENTRY: usize = 4;

/// The fields for one key.
struct NewFields {
    /// Whose bytes they count as.
    account: AccountName,
    by_name: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl NewFields {
    fn of(account: &AccountName) -> Self {
        Self { account: account.clone(), by_name: BTreeMap::new() }
    }
}

/// A write to a map, and what to make of its reply.
struct MapWrite {
    write: Op,
    account: AccountName,
    cause_if_full: &'static str,
}

/// They are gathered so that each is sent once.
pub(super) struct Writes<'a> {
    storage: &'a Storage,
    messages: BTreeMap<Key, NewFields>,
    traces: BTreeMap<(&'a Tenant, TraceId), NewFields>,
    rankings: Rankings<'a>,
    charges: Charges,
}

impl<'a> Writes<'a> {
    pub fn new(storage: &'a Storage) -> Self {
        Self {
            storage,
            messages: BTreeMap::new(),
            traces: BTreeMap::new(),
            rankings: Rankings::new(storage),
            charges: Charges::default(),
        }
    }

    pub fn add(&mut self, change: &'a Change) {
        let Storage { keys, settings, .. } = self.storage;
        let Change { tenant, common, item, bodies, .. } = change;
        self.index_for_erasure(change);
        let Some(trace) = common.trace_id else { return };
        let account = AccountName::of(change, trace);
        self.charges.add(account.clone(), 0);
        self.note_openings(change, &account);
        if !bodies.0.is_empty() {
            let key = keys.messages_of_call(tenant, common.conversation_id.as_deref(), trace);
            let fields = &mut self.messages.entry(key).or_insert_with(|| NewFields::of(&account)).by_name;
            for (digest, message) in &bodies.0 {
                fields.entry(digest.0.to_vec()).or_insert_with(|| body::encode(message));
            }
        }
        if settings.max_trace_entries == 0 {
            return;
        }
        if let (Item::Span(_), Some(session)) = (item, &common.session_id) {
            let key = keys.session_traces(NameHash::of(tenant, session));
            self.rankings.add(key, Members::Traces(tenant), trace.0.to_vec(), change.score(), MAX_RANKED);
        }
        if let Some((name, value)) = field_in_trace(change) {
            self.traces.entry((tenant, trace)).or_insert_with(|| NewFields::of(&account)).by_name.insert(name, value);
        }
    }

    fn note_openings(&mut self, change: &Change, account: &AccountName) {
        let (Item::Turn { turn, .. }, Some(id)) = (&change.item, &change.common.conversation_id) else { return };
        for opening in examples::openings_of(turn) {
            let key = self.storage.keys.opening(&change.tenant, opening.hash);
            self.rankings.add(key, Members::Few, id.clone().into(), 0, examples::MAX_CONVERSATIONS);
            self.charges.add_key(account.clone());
        }
    }

    fn index_for_erasure(&mut self, change: &'a Change) {
        let common = &change.common;
        let conversation = common.conversation_id.clone();
        let own = match &change.item {
            // Feedback that names neither is not stored.
            Item::Feedback(_) if conversation.is_none() && common.trace_id.is_none() => None,
            Item::Feedback(feedback) => {
                Some(ErasureIndexEntry::Feedback { id: feedback.id, trace: common.trace_id, conversation })
            }
            _ => common.trace_id.map(|id| ErasureIndexEntry::Trace { id, conversation }),
        };
        let mut note = |person: &str, entry: &ErasureIndexEntry| {
            let key = self.storage.keys.erasure_index(NameHash::of(&change.tenant, person));
            let score = change.ingested.max(0) as u64;
            self.rankings.add(key, Members::ErasureIndex(&change.tenant), entry.encode(), score, MAX_RANKED);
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

    /// The indexes go first, so that an erasure finds whatever is stored.
    pub fn send(self, charges: &mut Charges, appended: &mut Appended, now: Millis) -> Result<(), StoreError> {
        let Self { storage, messages, traces, rankings, .. } = self;
        charges.merge(self.charges);
        let heads: Vec<Op> = traces.keys().map(|(tenant, id)| Op::Get(storage.keys.trace_head(tenant, *id))).collect();
        let heads = storage.store.run(&heads)?;

        let mut operations = rankings.writes();
        let mut map_writes = Vec::new();
        let max_messages = storage.settings.max_conversation_entries.saturating_mul(MESSAGES_PER_ENTRY);
        for (key, fields) in messages {
            put_in_parts(storage, &key, fields, max_messages, "messages_full", &mut map_writes);
        }
        for (((tenant, id), mut fields), head) in traces.into_iter().zip(heads) {
            let mut head = Head::read(&head)?;
            let is_new = head.is_empty();
            let head_key = storage.keys.trace_head(tenant, id);
            let map_key = storage.keys.trace_map(tenant, id);
            let limit = storage.settings.max_trace_entries;
            if !is_new {
                operations.push(Op::Touch { key: map_key.clone(), ttl: storage.ttl() });
            }
            match head.take_from(&mut fields.by_name, limit) {
                Some(chunk) => {
                    charges.add_to_trace(fields.account.clone(), chunk.len(), is_new);
                    operations.push(Head::append(head_key, chunk, storage.ttl()));
                }
                None => operations.push(Op::Touch { key: head_key, ttl: storage.ttl() }),
            }
            put_in_parts(storage, &map_key, fields, limit.saturating_sub(head.len()), "trace_full", &mut map_writes);
        }

        let first_map_write = operations.len();
        let mut purposes = Vec::new();
        for MapWrite { write, account, cause_if_full } in map_writes {
            operations.push(write);
            purposes.push((account, cause_if_full));
        }
        let replies = storage.store.run(&operations)?;
        for ((account, cause), (write, reply)) in
            purposes.into_iter().zip(operations.iter().zip(replies).skip(first_map_write))
        {
            match (write, reply) {
                (Op::PutFields { fields, .. }, Reply::Nothing) => appended.leave_out(cause, fields.len()),
                (_, reply) => charges.add(account, reply.count()),
            }
        }
        rankings.prune(now)
    }
}

fn field_in_trace(change: &Change) -> Option<Field> {
    Some(match &change.item {
        Item::Span(stored) => (field_name(tag::SPAN, &stored.span_id.0), span::encode(stored)),
        Item::Turn { turn: stored, .. } => match &change.common.conversation_id {
            Some(home) => (field_name(tag::TURN_HOME, &stored.call.id.0), format::encode_id(home)),
            None => (field_name(tag::TURN, &stored.call.id.0), turn::encode(stored)),
        },
        Item::Prompt(span_id, StoredPrompt::InKafka(pointer)) => {
            (field_name(tag::PROMPT_POINTER, &span_id.0), prompt::encode_pointer(*pointer))
        }
        Item::Prompt(span_id, StoredPrompt::Copied(copy)) => {
            (field_name(tag::PROMPT, &span_id.0), prompt::encode(copy))
        }
        Item::Feedback(feedback) => (field_name(tag::FEEDBACK, &feedback.id.0), to_json(feedback)),
        Item::Amendment { amendment, .. } => (field_name(tag::AMENDMENT, &amendment.id.0), to_json(amendment)),
        Item::Event | Item::Merge { .. } | Item::Identify => return None,
    })
}

fn put_in_parts(
    storage: &Storage,
    key: &Key,
    fields: NewFields,
    max_fields: usize,
    cause_if_full: &'static str,
    writes: &mut Vec<MapWrite>,
) {
    let mut rest = fields.by_name.into_iter().peekable();
    while rest.peek().is_some() {
        let part: Vec<Field> = rest.by_ref().take(max_fields.clamp(1, FIELDS_PER_WRITE)).collect();
        writes.push(MapWrite {
            write: storage.put(key.clone(), part, max_fields),
            account: fields.account.clone(),
            cause_if_full,
        });
    }
}
