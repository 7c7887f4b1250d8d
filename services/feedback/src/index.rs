//! Notes what a signal may name: responses, spans, traces and conversations.

use std::time::Duration;

use foldhash::HashMap;
use prost::Message;
use spanloom_erasure::{Candidates, Erased, Provenance};
use spanloom_model::record::{Record, RecordError, RecordType};
use spanloom_model::{Digest, SpanId};
use spanloom_runner::{Input, Position};
use spanloom_store::value::{read_list, read_reply, versioned};
use spanloom_store::{Key, Keyspace, Op, Reply, Store, StoreError};

use crate::stored::{Answer, Kind, Subject, TraceNote, key};

/// Room for about 50,000 spans. Feedback on an older span of a longer trace joins the trace.
const MAX_TRACE_BYTES: usize = 1 << 20;
const MAX_UNWRITTEN_RECORDS: usize = 10_000;
/// The kinds of key that hold people's IDs.
pub(crate) const SWEPT_KINDS: [&str; 3] = [Kind::Response.name(), Kind::Conversation.name(), Kind::Trace.name()];

/// What has been read and is yet to be written.
#[derive(Default)]
pub(crate) struct Index {
    /// With the ID of the list entry, which comes from the position of its first record.
    traces: HashMap<Key, (u64, TraceNote)>,
    answers: HashMap<Key, Answer>,
    conversations: HashMap<Key, Subject>,
    merges: HashMap<Key, String>,
    people: Candidates,
    records: usize,
}

impl Index {
    pub fn is_full(&self) -> bool {
        self.records >= MAX_UNWRITTEN_RECORDS
    }

    pub fn note(&mut self, input: &Input<'_>, keyspace: &Keyspace) -> Result<(), RecordError> {
        let record = Record::parse(input.payload)?;
        self.records += 1;
        match record.record_type {
            Some(RecordType::Span | RecordType::Response) => self.note_activity(&record, input, keyspace),
            Some(RecordType::Merge) => {
                let key = key(keyspace, Kind::Merge, &record.tenant()?, record.from.or_empty().as_bytes());
                self.merges.insert(key, record.into.require()?);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn note_activity(
        &mut self,
        record: &Record<'_>,
        input: &Input<'_>,
        keyspace: &Keyspace,
    ) -> Result<(), RecordError> {
        let Some(trace_id) = record.trace_id.decode()? else { return Ok(()) };
        let tenant = record.tenant()?;
        let subject = Subject::of(record, Provenance::new(&tenant, input.first_ingested));
        let span_id = record.span_id.decode()?.map_or(0, SpanId::number);
        let parent_span_id = record.parent_span_id.decode()?.map_or(0, SpanId::number);
        let is_response = record.record_type == Some(RecordType::Response);
        let answer = is_response.then(|| Answer::of(record, trace_id, span_id)).transpose()?;

        let key = |kind, id: &[u8]| key(keyspace, kind, &tenant, id);
        self.people.add_people(&tenant, subject.people());
        let (_, note) = self
            .traces
            .entry(key(Kind::Trace, &trace_id.0))
            .or_insert_with(|| (entry_id(input.position), TraceNote::default()));
        // A response knows more of its conversation than the spans around it, so those do not replace its subject.
        let follows_response =
            note.answers.last().is_some_and(|last| last.subject.conversation == subject.conversation);
        if is_response || !follows_response {
            for id in [subject.conversation.as_str(), record.minted_conversation_id.or_empty()] {
                if !id.is_empty() {
                    self.conversations.insert(key(Kind::Conversation, id.as_bytes()), subject.clone());
                }
            }
        }
        let Some(mut answer) = answer else {
            note.add_span(span_id, parent_span_id, subject);
            return Ok(());
        };
        answer.subject = subject;
        if !answer.response_id.is_empty() {
            self.answers.insert(key(Kind::Response, answer.response_id.as_bytes()), answer.clone());
        }
        note.answers.push(answer);
        Ok(())
    }

    /// Leaves out what came before the erasure of the person that it names.
    pub fn write(&mut self, store: &dyn Store, keyspace: &Keyspace, ttl: Duration) -> Result<(), StoreError> {
        let Self { traces, answers, conversations, merges, people, .. } = std::mem::take(self);
        let (erased, mut writes) = (people.look_up(store, keyspace)?, Vec::new());
        for (key, (id, mut note)) in traces {
            if !erased.is_empty() {
                note.forget_people(&erased);
            }
            writes.push(append(key, id, &note, ttl));
        }
        for (key, mut answer) in answers.into_iter().filter(|(_, answer)| !answer.subject.is_erased(&erased)) {
            answer.subject.forget_anonymous_id(&erased);
            writes.push(Op::Set { key, value: versioned(&answer), ttl });
        }
        for (key, mut subject) in conversations.into_iter().filter(|(_, subject)| !subject.is_erased(&erased)) {
            subject.forget_anonymous_id(&erased);
            writes.push(Op::Set { key, value: versioned(&subject), ttl });
        }
        writes.extend(merges.into_iter().map(|(key, into)| Op::Set { key, value: versioned(&into), ttl }));
        store.run(&writes).map(drop)
    }
}

fn entry_id(Position { topic_id, source, offset }: Position) -> u64 {
    Digest::of(&[&topic_id.to_le_bytes(), &source.to_le_bytes(), &offset.to_le_bytes()]).short()
}

fn append(key: Key, id: u64, note: &TraceNote, ttl: Duration) -> Op {
    Op::Append { key, id, value: note.encode_to_vec(), max_bytes: MAX_TRACE_BYTES, ttl }
}

/// The writes that take erased people out of one key, whose kind is among [`SWEPT_KINDS`].
pub(crate) fn scrub(
    kind: &str,
    key: &Key,
    value: Reply,
    erased: &Erased,
    ttl: Duration,
) -> Result<Vec<Op>, StoreError> {
    if kind == Kind::Trace.name() {
        let mut writes = Vec::new();
        for (id, mut note) in read_list::<TraceNote>(&value)? {
            if note.forget_people(erased) {
                writes.push(append(key.clone(), id, &note, ttl));
            }
        }
        return Ok(writes);
    }
    if kind == Kind::Response.name() {
        scrub_value::<Answer>(key, value, |answer| &mut answer.subject, erased, ttl)
    } else {
        scrub_value::<Subject>(key, value, |subject| subject, erased, ttl)
    }
}

fn scrub_value<Stored: Message + Default>(
    key: &Key,
    value: Reply,
    subject_of: fn(&mut Stored) -> &mut Subject,
    erased: &Erased,
    ttl: Duration,
) -> Result<Vec<Op>, StoreError> {
    let Some(mut stored) = read_reply::<Stored>(value)? else { return Ok(Vec::new()) };
    let subject = subject_of(&mut stored);
    Ok(if subject.is_erased(erased) {
        vec![Op::Delete(key.clone())]
    } else if subject.forget_anonymous_id(erased) {
        vec![Op::Set { key: key.clone(), value: versioned(&stored), ttl }]
    } else {
        Vec::new()
    })
}
