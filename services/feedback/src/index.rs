//! Notes what a signal may name: responses, spans, traces and conversations.

use std::time::Duration;

use foldhash::HashMap;
use prost::Message;
use serde::Deserialize;
use spanloom_erasure::{Candidates, Erased, Provenance};
use spanloom_model::record::{RecordType, SCHEMA};
use spanloom_model::version::check_version;
use spanloom_model::{Digest, Nanos, SpanId, Tenant, TraceId};
use spanloom_runner::{Failure, Input, Position};
use spanloom_store::value::{read_list, read_reply, versioned};
use spanloom_store::{Key, Keyspace, Op, Reply, Store, StoreError};

use crate::stored::{Answer, Kind, Subject, TraceNote, key};

/// Room for about 50,000 spans. Feedback on an older span of a longer trace joins the trace.
const MAX_TRACE_BYTES: usize = 1 << 20;
const MAX_UNWRITTEN_RECORDS: usize = 10_000;
/// The kinds of key that hold people's IDs.
pub(crate) const SWEPT_KINDS: [&str; 3] = [Kind::Response.name(), Kind::Conversation.name(), Kind::Trace.name()];

#[derive(Default, Deserialize)]
#[serde(default)]
struct Record {
    #[serde(rename = "type")]
    record_type: Option<RecordType>,
    id: Option<Digest>,
    time: Nanos,
    organization: String,
    project: String,
    service: String,
    environment: String,
    release: String,
    conversation_id: String,
    minted_conversation_id: String,
    user_id: String,
    anonymous_id: String,
    session_id: String,
    agent_name: String,
    task_type: String,
    trace_id: Option<TraceId>,
    span_id: Option<SpanId>,
    parent_span_id: Option<SpanId>,
    duplicate_span_ids: Vec<SpanId>,
    response_id: String,
    operation: String,
    duration_ms: f64,
    error: bool,
    from: String,
    into: String,
}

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

    pub fn note(&mut self, input: &Input<'_>, keyspace: &Keyspace) -> Result<(), Failure> {
        check_version("a record", spanloom_model::record::schema_of(input.payload), SCHEMA)?;
        let record: Record =
            serde_json::from_slice(input.payload).map_err(|_| Failure::undecodable("not a Spanloom record"))?;
        let tenant = Tenant::new(record.organization, record.project);
        let key = |kind, id: &[u8]| key(keyspace, kind, &tenant, id);
        self.records += 1;
        if record.record_type == Some(RecordType::Merge) {
            self.merges.insert(key(Kind::Merge, record.from.as_bytes()), record.into);
        }
        let (Some(RecordType::Span | RecordType::Response), Some(trace_id)) = (record.record_type, record.trace_id)
        else {
            return Ok(());
        };
        let subject = Subject {
            conversation: record.conversation_id,
            user: record.user_id,
            anonymous: record.anonymous_id,
            session: record.session_id,
            agent: record.agent_name,
            service: record.service,
            environment: record.environment,
            release: record.release,
            task_type: record.task_type,
            provenance: Provenance::new(&tenant, input.first_ingested),
        };
        self.people.add_people(&tenant, subject.people());
        let (_, note) = self
            .traces
            .entry(key(Kind::Trace, &trace_id.0))
            .or_insert_with(|| (entry_id(input.position), TraceNote::default()));
        let is_response = record.record_type == Some(RecordType::Response);
        for name in [&subject.conversation, &record.minted_conversation_id] {
            if !name.is_empty()
                && (is_response
                    || note.answers.last().is_none_or(|answer| answer.subject.conversation != subject.conversation))
            {
                self.conversations.insert(key(Kind::Conversation, name.as_bytes()), subject.clone());
            }
        }
        let span_id = record.span_id.map_or(0, SpanId::number);
        if !is_response {
            note.add_span(span_id, record.parent_span_id.map_or(0, SpanId::number), subject);
            return Ok(());
        }
        let answer = Answer {
            record_id: record.id.map(|id| id.0.to_vec()).unwrap_or_default(),
            response_id: record.response_id,
            trace_id: trace_id.0.to_vec(),
            span_id,
            duplicate_span_ids: record.duplicate_span_ids.into_iter().map(SpanId::number).collect(),
            end: record.time.0.saturating_add((record.duration_ms * 1e6) as u64),
            is_reply: !record.error && record.operation != "embeddings",
            subject,
        };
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
