//! Notes what a signal may name: responses, spans, traces and conversations.

use std::time::Duration;

use foldhash::HashMap;
use prost::Message;
use serde::Deserialize;
use spanloom_model::record::{RecordType, SCHEMA};
use spanloom_model::{Digest, Nanos, SpanId, Tenant, TraceId};
use spanloom_runner::{Failure, Input};
use spanloom_store::value::versioned;
use spanloom_store::{Key, Keyspace, Op, check_version};

use crate::stored::{Answer, Kind, Subject, TraceNote, key};

/// Room for about 50,000 spans. Feedback on an older span of a longer trace joins the trace.
const MAX_TRACE_BYTES: usize = 1 << 20;
const MAX_UNWRITTEN_RECORDS: usize = 10_000;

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
    values: HashMap<Key, Vec<u8>>,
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
            self.values.insert(key(Kind::Merge, record.from.as_bytes()), versioned(&record.into));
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
        };
        let entry_id = u64::from(input.position.source) << 44 ^ input.position.offset as u64;
        let (_, note) =
            self.traces.entry(key(Kind::Trace, &trace_id.0)).or_insert_with(|| (entry_id, TraceNote::default()));
        let is_response = record.record_type == Some(RecordType::Response);
        for name in [&subject.conversation, &record.minted_conversation_id] {
            if !name.is_empty()
                && (is_response
                    || note.answers.last().is_none_or(|answer| answer.subject.conversation != subject.conversation))
            {
                self.values.insert(key(Kind::Conversation, name.as_bytes()), versioned(&subject));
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
            self.values.insert(key(Kind::Response, answer.response_id.as_bytes()), versioned(&answer));
        }
        note.answers.push(answer);
        Ok(())
    }

    pub fn take_writes(&mut self, ttl: Duration) -> Vec<Op> {
        let Self { traces, values, .. } = std::mem::take(self);
        let append = |(key, (id, note)): (Key, (u64, TraceNote))| Op::Append {
            key,
            id,
            value: note.encode_to_vec(),
            max_bytes: MAX_TRACE_BYTES,
            ttl,
        };
        traces
            .into_iter()
            .map(append)
            .chain(values.into_iter().map(|(key, value)| Op::Set { key, value, ttl }))
            .collect()
    }
}

impl TraceNote {
    fn add_span(&mut self, span_id: u64, parent: u64, subject: Subject) {
        let recent = self.subjects.len().saturating_sub(8)..self.subjects.len();
        let place = recent.rev().find(|place| self.subjects[*place] == subject).unwrap_or_else(|| {
            self.subjects.push(subject);
            self.subjects.len() - 1
        });
        self.spans.push(span_id);
        self.parents.push(parent);
        self.subject_of.push(place as u32);
    }
}
