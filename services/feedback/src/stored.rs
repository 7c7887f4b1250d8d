//! What the feedback service keeps in the store. A protobuf tag is never reused, and empty text means "not known".

use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use spanloom_erasure::{Erased, Provenance};
use spanloom_model::facts::{Dimensions, Operation};
use spanloom_model::record::{Record, RecordError};
use spanloom_model::text::non_empty;
use spanloom_model::{Digest, Nanos, SpanId, Tenant, TraceId, judged};
use spanloom_offload::Offload;
use spanloom_store::{Key, Keyspace, Store};

/// Span IDs are stored as numbers, and this one means none.
pub(crate) const NO_SPAN: u64 = 0;
/// How many of an entry's latest subjects a span's is compared with. Neighbours mostly share one, and a miss only
/// stores it twice.
const SUBJECTS_COMPARED: usize = 8;

/// Whom and what a span belongs to.
#[derive(Clone, PartialEq, Eq, Hash, Message)]
pub(crate) struct Subject {
    #[prost(string, tag = "1")]
    pub conversation: String,
    #[prost(string, tag = "2")]
    pub user: String,
    #[prost(string, tag = "3")]
    pub anonymous: String,
    #[prost(string, tag = "4")]
    pub session: String,
    #[prost(string, tag = "5")]
    pub agent: String,
    #[prost(string, tag = "6")]
    pub service: String,
    #[prost(string, tag = "7")]
    pub environment: String,
    #[prost(string, tag = "8")]
    pub release: String,
    #[prost(string, tag = "9")]
    pub task_type: String,
    #[prost(message, required, tag = "10")]
    pub provenance: Provenance,
    #[prost(btree_map = "string, string", tag = "11")]
    pub dimensions: Dimensions,
}

impl Subject {
    pub fn of(record: &Record<'_>, provenance: Provenance) -> Self {
        Self {
            conversation: record.conversation_id.or_empty().into(),
            user: record.user_id.or_empty().into(),
            anonymous: record.anonymous_id.or_empty().into(),
            session: record.session_id.or_empty().into(),
            agent: record.agent_name.or_empty().into(),
            service: record.service.or_empty().into(),
            environment: record.environment.or_empty().into(),
            release: record.release.or_empty().into(),
            task_type: record.task_type.or_empty().into(),
            provenance,
            dimensions: record.dimensions(),
        }
    }

    pub fn people(&self) -> [&String; 2] {
        [&self.user, &self.anonymous]
    }

    /// A subject with a user is that user's. Erasing its anonymous ID, perhaps a shared browser, does not erase it.
    pub fn is_erased(&self, erased: &Erased) -> bool {
        erased.covers_person(if self.user.is_empty() { &self.anonymous } else { &self.user }, self.provenance)
    }

    /// The subject less an erased anonymous ID. `None` if the subject itself was erased.
    pub fn after_erasure(mut self, erased: &Erased) -> Option<Self> {
        if self.is_erased(erased) {
            return None;
        }
        self.forget_anonymous_id(erased);
        Some(self)
    }

    /// Clears the anonymous ID if that was erased, and says whether it was.
    pub fn forget_anonymous_id(&mut self, erased: &Erased) -> bool {
        let is_erased = erased.covers_person(&self.anonymous, self.provenance);
        if is_erased {
            self.anonymous.clear();
        }
        is_erased
    }
}

/// A model call.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Answer {
    #[prost(bytes = "vec", tag = "1")]
    pub record_id: Vec<u8>,
    #[prost(string, tag = "2")]
    pub response_id: String,
    #[prost(bytes = "vec", tag = "3")]
    pub trace_id: Vec<u8>,
    #[prost(fixed64, tag = "4")]
    pub span_id: u64,
    #[prost(fixed64, repeated, tag = "5")]
    pub duplicate_span_ids: Vec<u64>,
    #[prost(fixed64, tag = "6")]
    pub end: u64,
    /// It is a chat call that did not fail, and no side call.
    #[prost(bool, tag = "7")]
    pub is_reply: bool,
    #[prost(message, required, tag = "8")]
    pub subject: Subject,
}

impl Answer {
    /// The answer of a `response` record, as yet without its subject.
    pub fn of(record: &Record<'_>, trace_id: TraceId, span_id: u64) -> Result<Self, RecordError> {
        Ok(Self {
            record_id: record.id.decode()?.map(|id| id.0.to_vec()).unwrap_or_default(),
            response_id: record.response_id.or_empty().into(),
            trace_id: trace_id.0.to_vec(),
            span_id,
            duplicate_span_ids: record
                .duplicate_span_ids
                .decode_or_default()?
                .into_iter()
                .map(SpanId::number)
                .collect(),
            end: record.end()?.0,
            is_reply: !record.failed()
                && Operation::is_chat_response(record.operation.get())
                && record.side_call != Some(true),
            subject: Subject::default(),
        })
    }
}

impl judged::Answer for Answer {
    fn response_id(&self) -> Option<&str> {
        non_empty(&self.response_id)
    }

    fn has_span(&self, span_id: SpanId) -> bool {
        self.span_id == span_id.number() || self.duplicate_span_ids.contains(&span_id.number())
    }

    fn is_reply(&self) -> bool {
        self.is_reply
    }

    fn end(&self) -> Nanos {
        Nanos(self.end)
    }
}

/// The records of one trace that were read together. `spans`, `parents` and `subject_of` run in parallel.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct TraceEntry {
    #[prost(fixed64, repeated, tag = "1")]
    pub spans: Vec<u64>,
    #[prost(fixed64, repeated, tag = "2")]
    pub parents: Vec<u64>,
    /// For each span, its index in `subjects`.
    #[prost(uint32, repeated, tag = "3")]
    pub subject_of: Vec<u32>,
    #[prost(message, repeated, tag = "4")]
    pub subjects: Vec<Subject>,
    #[prost(message, repeated, tag = "5")]
    pub answers: Vec<Answer>,
    /// It has no records, and says that older entries are in the archive.
    #[prost(bool, tag = "6")]
    pub marks_archive: bool,
}

impl TraceEntry {
    /// Takes erased people out, and says whether there were any.
    pub fn forget_people(&mut self, erased: &Erased) -> bool {
        let mut has_changed = self.drop_erased(erased);
        for subject in self.subjects.iter_mut().chain(self.answers.iter_mut().map(|answer| &mut answer.subject)) {
            has_changed |= subject.forget_anonymous_id(erased);
        }
        has_changed
    }

    /// Drops the spans and answers of erased people, and says whether there were any.
    fn drop_erased(&mut self, erased: &Erased) -> bool {
        let answer_count = self.answers.len();
        self.answers.retain(|answer| !answer.subject.is_erased(erased));
        let is_erased: Vec<bool> = self.subjects.iter().map(|subject| subject.is_erased(erased)).collect();
        if !is_erased.contains(&true) {
            return self.answers.len() < answer_count;
        }
        let Self { spans, parents, subject_of, subjects, answers, .. } = std::mem::take(self);
        self.answers = answers;
        for ((span, parent), index) in spans.into_iter().zip(parents).zip(subject_of) {
            if is_erased.get(index as usize) == Some(&false) {
                self.add_span(span, parent, subjects[index as usize].clone());
            }
        }
        true
    }

    pub fn add_span(&mut self, span_id: u64, parent: u64, subject: Subject) {
        let recent = self.subjects.len().saturating_sub(SUBJECTS_COMPARED)..self.subjects.len();
        let index = recent.rev().find(|index| self.subjects[*index] == subject).unwrap_or_else(|| {
            self.subjects.push(subject);
            self.subjects.len() - 1
        });
        self.spans.push(span_id);
        self.parents.push(parent);
        self.subject_of.push(index as u32);
    }
}

/// One copy of a signal: its position in Kafka, and enough to tell a change from a repeat. Version 1 has only the former.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Claim {
    #[prost(uint32, tag = "1")]
    pub source: u32,
    #[prost(int64, tag = "2")]
    pub offset: i64,
    /// The hash of what it says. Zero if that is not known.
    #[prost(fixed64, tag = "3")]
    pub content: u64,
    /// In nanoseconds, by the sender's clock. Zero if it has none.
    #[prost(fixed64, tag = "4")]
    pub time: u64,
    /// How many changes there have been, up to and with this copy.
    #[prost(uint32, tag = "5")]
    pub revision: u32,
    #[prost(bool, tag = "6")]
    pub withdrawn: bool,
    /// The number of its [`SignalKind`](spanloom_model::signal::SignalKind).
    #[prost(uint32, tag = "7")]
    pub kind: u32,
    #[prost(string, tag = "8")]
    pub name: String,
    /// Its value as JSON, if that is a number or a boolean. Text may be a person's words, and is not stored.
    #[prost(string, tag = "9")]
    pub rating: String,
    /// The hash of the user that it names, or zero.
    #[prost(fixed32, tag = "10")]
    pub user: u32,
    /// What it names. Only the first copy has these.
    #[prost(string, tag = "11")]
    pub response_id: String,
    #[prost(bytes = "vec", tag = "12")]
    pub trace_id: Vec<u8>,
    #[prost(fixed64, tag = "13")]
    pub span_id: u64,
    #[prost(string, tag = "14")]
    pub conversation_id: String,
    /// The hash of the anonymous ID that it names, or zero.
    #[prost(fixed32, tag = "15")]
    pub anonymous: u32,
}

/// The kinds of key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    /// An [`Answer`], by its response ID.
    Response,
    /// A list of [`TraceEntry`]s.
    Trace,
    /// A [`Subject`], by its conversation ID or by the one that a library made up.
    Conversation,
    /// The ID that a conversation was merged into.
    Merge,
    /// A [`Claim`], by the signal's ID and its topic's. Version 1 has it by the signal's ID alone.
    Signal,
    /// A list of the [`Claim`]s of a signal's later copies.
    LaterCopies,
    /// The archive of a [`Kind::Trace`] that has grown long.
    TraceArchive,
}

impl Kind {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Response => "fb-response",
            Self::Trace => "fb-trace",
            Self::Conversation => "fb-conversation",
            Self::Merge => "fb-merge",
            Self::Signal => "fb-signal",
            Self::LaterCopies => "fb-copies",
            Self::TraceArchive => "fb-archive",
        }
    }
}

/// The store, with how this service names its keys and how long it keeps them.
pub(crate) struct Storage {
    pub store: Arc<dyn Store>,
    pub keyspace: Keyspace,
    pub ttl: Duration,
    /// For answers, traces and conversations.
    pub offload: Option<Arc<Offload>>,
}

impl Storage {
    pub fn key(&self, kind: Kind, tenant: &Tenant, id: &[u8]) -> Key {
        self.keyspace.key(kind.name(), Digest::of(&[tenant.organization.as_bytes(), tenant.project.as_bytes(), id]))
    }

    pub fn archive_key(&self, trace: &Key) -> Key {
        self.keyspace.key(Kind::TraceArchive.name(), Digest::of(&[trace.as_str().as_bytes()]))
    }

    #[cfg(test)]
    pub fn in_memory() -> Self {
        let store = Arc::new(spanloom_store::MemoryStore::default());
        Self { store, keyspace: Keyspace::new("test"), ttl: Duration::from_secs(3_600), offload: None }
    }
}
