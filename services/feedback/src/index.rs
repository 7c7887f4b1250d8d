//! Indexes what a signal may name: responses, spans, traces and conversations.

use std::time::Duration;

use foldhash::HashMap;
use prost::Message;
use spanloom_erasure::{Candidates, Provenance};
use spanloom_model::record::{Record, RecordError, RecordType};
use spanloom_model::{Digest, SpanId};
use spanloom_runner::{Input, Position};
use spanloom_store::long_list::{self, LongList};
use spanloom_store::value::versioned;
use spanloom_store::{Key, Op, StoreError};

use crate::offloaded;
use crate::stored::{Answer, Kind, NO_SPAN, Storage, Subject, TraceEntry};

/// Room for about 50,000 spans. Feedback on an older span of a longer trace joins the trace.
const MAX_TRACE_BYTES: usize = 1 << 20;
/// Bounds the memory that records take between two writes.
const MAX_UNWRITTEN_RECORDS: usize = 10_000;

/// What has been read and is yet to be written.
#[derive(Default)]
pub(crate) struct Index {
    traces: HashMap<Key, UnwrittenTrace>,
    answers: HashMap<Key, Answer>,
    conversations: HashMap<Key, Subject>,
    merges: HashMap<Key, String>,
    people: Candidates,
    records: usize,
}

struct UnwrittenTrace {
    /// Comes from the position of the entry's first record, so that a replay replaces the entry and adds no second one.
    entry_id: u64,
    entry: TraceEntry,
    /// The keys of its answers in [`Index::answers`].
    response_keys: Vec<Key>,
}

impl Index {
    pub fn is_full(&self) -> bool {
        self.records >= MAX_UNWRITTEN_RECORDS
    }

    pub fn add(&mut self, input: &Input<'_>, storage: &Storage) -> Result<(), RecordError> {
        let record = Record::parse(input.payload)?;
        self.records += 1;
        match record.record_type {
            Some(RecordType::Span | RecordType::Response) => self.add_activity(&record, input, storage),
            Some(RecordType::Merge) => {
                let key = storage.key(Kind::Merge, &record.tenant()?, record.from.or_empty().as_bytes());
                self.merges.insert(key, record.into.require("into")?);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn add_activity(&mut self, record: &Record<'_>, input: &Input<'_>, storage: &Storage) -> Result<(), RecordError> {
        let Some(trace_id) = record.trace_id.decode()? else { return Ok(()) };
        let tenant = record.tenant()?;
        let subject = Subject::of(record, Provenance::new(&tenant, input.first_ingested));
        let span_id = record.span_id.decode()?.map_or(NO_SPAN, SpanId::number);
        let parent_span_id = record.parent_span_id.decode()?.map_or(NO_SPAN, SpanId::number);
        let is_response = record.record_type == Some(RecordType::Response);
        let answer = is_response.then(|| Answer::of(record, trace_id, span_id)).transpose()?;

        let key = |kind, id: &[u8]| storage.key(kind, &tenant, id);
        self.people.add_people(&tenant, subject.people());
        let UnwrittenTrace { entry, response_keys, .. } =
            self.traces.entry(key(Kind::Trace, &trace_id.0)).or_insert_with(|| UnwrittenTrace {
                entry_id: entry_id(input.position),
                entry: TraceEntry::default(),
                response_keys: Vec::new(),
            });
        // A response knows more of its conversation than the spans around it, so those do not replace its subject.
        let follows_response =
            entry.answers.last().is_some_and(|last| last.subject.conversation == subject.conversation);
        if is_response || !follows_response {
            for id in [subject.conversation.as_str(), record.minted_conversation_id.or_empty()] {
                if !id.is_empty() {
                    self.conversations.insert(key(Kind::Conversation, id.as_bytes()), subject.clone());
                }
            }
        }
        let Some(mut answer) = answer else {
            entry.add_span(span_id, parent_span_id, subject);
            return Ok(());
        };
        answer.subject = subject;
        if !answer.response_id.is_empty() {
            let response_key = key(Kind::Response, answer.response_id.as_bytes());
            response_keys.push(response_key.clone());
            self.answers.insert(response_key, answer.clone());
        }
        entry.answers.push(answer);
        Ok(())
    }

    /// Leaves out the records whose input reached Kafka before their person was erased.
    pub fn write(&mut self, storage: &Storage) -> Result<(), StoreError> {
        let Self { traces, mut answers, conversations, merges, people, .. } = std::mem::take(self);
        let erased = people.look_up(&*storage.store, &storage.keyspace)?;
        let ttl = storage.ttl;
        let mut writes = Vec::new();
        for (key, UnwrittenTrace { entry_id, mut entry, response_keys }) in traces {
            if !erased.is_empty() {
                entry.forget_people(&erased);
            }
            writes.push(append(key, entry_id, &entry, ttl));
            // Right after their trace, so that they get into its block in Kafka, where the copies compress to little.
            for key in response_keys {
                let Some(mut answer) = answers.remove(&key) else { continue };
                let Some(subject) = answer.subject.after_erasure(&erased) else { continue };
                answer.subject = subject;
                writes.push(Op::Set { key, value: versioned(&answer), ttl });
            }
        }
        for (key, subject) in conversations {
            let Some(subject) = subject.after_erasure(&erased) else { continue };
            writes.push(Op::Set { key, value: versioned(&subject), ttl });
        }
        let movable = writes.len();
        writes.extend(merges.into_iter().map(|(key, into)| Op::Set { key, value: versioned(&into), ttl }));
        let replies = storage.store.run(&writes)?;
        for (write, reply) in writes.into_iter().zip(replies).take(movable) {
            if matches!(write, Op::Append { .. }) && long_list::is_long(&reply)? {
                shorten(write.key(), storage)?;
            }
            offloaded::offer(write, &reply, storage)?;
        }
        Ok(())
    }
}

fn shorten(trace: &Key, storage: &Storage) -> Result<(), StoreError> {
    let archive = storage.archive_key(trace);
    let long_list = LongList { archive, list: trace.clone(), max_bytes: MAX_TRACE_BYTES, ttl: storage.ttl };
    let marker = TraceEntry { marks_archive: true, ..TraceEntry::default() };
    long_list.shorten(&*storage.store, |_| marker.encode_to_vec())
}

fn entry_id(Position { topic_id, source, offset }: Position) -> u64 {
    Digest::of(&[&topic_id.to_le_bytes(), &source.to_le_bytes(), &offset.to_le_bytes()]).short()
}

pub(crate) fn append(key: Key, id: u64, entry: &TraceEntry, ttl: Duration) -> Op {
    Op::Append { key, id, value: entry.encode_to_vec(), max_bytes: MAX_TRACE_BYTES, ttl }
}
