//! What has come of one trace, and how long the rest is worth waiting for.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use spanloom_model::envelope::{Content, Group, Item};
use spanloom_model::facts::{Facts, Operation};
use spanloom_model::{Digest, Millis, Tenant, TraceId};
use spanloom_otlp::SpanOutline;
use spanloom_runner::Position;

use crate::ResolverSettings;
use crate::stored::Piece;
use crate::trace::Analysis;

/// What a decoded item and its analysis take beside the bytes they came in.
const ITEM_BYTES: usize = 350;
const FACTS_BYTES: usize = 1_500;
const TRACE_BYTES: usize = 1_000;
/// Messages are logged when a call starts, and its span is sent when it ends.
const OPEN_CALL_WAITS: Millis = 4;

/// For a call with no messages, from a sender that is not known to log them.
const SILENT_CALL_WAIT: Millis = 250;

/// A span or log record.
pub(crate) struct Member {
    /// Its place in [`Held::origins`].
    pub origin: usize,
    pub is_log: bool,
    pub offset: i64,
    pub item: Item,
    pub content: Option<Arc<Content>>,
}

impl Member {
    pub fn facts(&self) -> Option<&Facts> {
        self.item.facts.as_deref()
    }
}

pub(crate) struct Held {
    pub tenant: Tenant,
    pub tenant_hash: Digest,
    pub trace_id: TraceId,
    /// Stands for the tenant and the trace.
    pub key: Digest,
    pub traceless: bool,
    pub source: u32,
    pub offsets: Vec<i64>,
    /// Groups without their items.
    pub origins: Vec<Group>,
    pub members: Vec<Member>,
    pub repeated_spans: usize,
    pub repeated_logs: usize,
    pub first_ingested: Millis,
    last_ingested: Millis,
    pub start: u64,
    pub bytes: usize,
    pub has_facts: bool,
    /// It has AI activity, an entity, a conversation or a task, and so gets records.
    pub has_ai: bool,
    /// Stands for the service and name of its root.
    pub route: Option<Digest>,
    /// Other traces with that root have had AI activity, which may be on its way from another process.
    pub expects_ai: bool,
    gaps: Gaps,
    pub analysis: Option<Box<Analysis>>,
}

#[derive(Default)]
struct Gaps {
    spans: HashSet<u64>,
    logs: HashSet<u64>,
    /// Spans that are named and have not come.
    missing: HashMap<u64, Patience>,
    by_patience: [usize; 3],
    /// Calls whose reply has been logged, and those whose reply is yet to be.
    answered: HashSet<u64>,
    unanswered: HashSet<u64>,
    has_silent_call: bool,
}

#[derive(Clone, Copy)]
enum Patience {
    /// It is in another process, or the library drops it.
    Short,
    Normal,
    OpenCall,
}

impl Gaps {
    fn expect(&mut self, span_id: u64, patience: impl FnOnce() -> Patience) {
        if span_id != 0 && !self.spans.contains(&span_id) && !self.missing.contains_key(&span_id) {
            let patience = patience();
            self.missing.insert(span_id, patience);
            self.by_patience[patience as usize] += 1;
        }
    }

    /// Says whether the span is new.
    fn add_span(&mut self, item: &Item, service_logs_content: bool) -> bool {
        if !self.spans.insert(item.span_id) {
            return false;
        }
        if let Some(patience) = self.missing.remove(&item.span_id) {
            self.by_patience[patience as usize] -= 1;
        }
        let facts = item.facts.as_deref();
        self.expect(item.parent_span_id, || {
            let is_short = facts.is_some_and(|facts| facts.parents_may_be_dropped)
                || matches!(SpanOutline::read(&item.otlp).kind_name(), "server" | "consumer");
            if is_short { Patience::Short } else { Patience::Normal }
        });
        let call = facts.filter(|facts| facts.operation().is_inference()).and_then(|facts| facts.call.as_ref());
        self.has_silent_call |= call.is_some_and(|call| !call.summary) && item.content.is_none();
        let expects_logs = call.is_some_and(|call| !call.summary && (call.content_in_logs || service_logs_content));
        if expects_logs && item.content.is_none() && !self.answered.contains(&item.span_id) {
            self.unanswered.insert(item.span_id);
        }
        true
    }

    fn add_log(&mut self, item: &Item) -> bool {
        if !self.logs.insert(item.log_id) {
            return false;
        }
        if let Some(content) = &item.content {
            self.expect(item.span_id, || if content.output.is_empty() { Patience::OpenCall } else { Patience::Normal });
            if !content.output.is_empty() {
                self.unanswered.remove(&item.span_id);
                self.answered.insert(item.span_id);
            }
        }
        true
    }
}

fn is_activity(facts: &Facts) -> bool {
    let names = [&facts.entity_name, &facts.context.conversation, &facts.context.task];
    facts.operation() != Operation::None || facts.call.is_some() || names.iter().any(|name| !name.is_empty())
}

impl Held {
    pub fn new(tenant: Tenant, trace_id: TraceId, key: Digest, traceless: bool, source: u32, ingested: Millis) -> Self {
        Self {
            tenant_hash: tenant.digest(),
            tenant,
            trace_id,
            key,
            traceless,
            source,
            offsets: Vec::new(),
            origins: Vec::new(),
            members: Vec::new(),
            repeated_spans: 0,
            repeated_logs: 0,
            first_ingested: ingested,
            last_ingested: ingested,
            start: u64::MAX,
            bytes: TRACE_BYTES,
            has_facts: false,
            has_ai: false,
            route: None,
            expects_ai: false,
            gaps: Gaps::default(),
            analysis: None,
        }
    }

    pub fn note_record(&mut self, offset: i64, ingested: Millis, bytes: usize) {
        self.offsets.push(offset);
        self.last_ingested = self.last_ingested.max(ingested);
        self.first_ingested = self.first_ingested.min(ingested);
        self.bytes += bytes;
        self.analysis = None;
    }

    pub fn add(&mut self, mut group: Group, offset: i64, service_logs_content: bool) {
        let (items, is_log) = (std::mem::take(&mut group.items), group.logs);
        let recent = self.origins.len().saturating_sub(4)..self.origins.len();
        let origin = recent.rev().find(|index| self.origins[*index] == group).unwrap_or_else(|| {
            self.origins.push(group);
            self.origins.len() - 1
        });
        self.members.reserve(items.len());
        for mut item in items {
            let is_new =
                if is_log { self.gaps.add_log(&item) } else { self.gaps.add_span(&item, service_logs_content) };
            if !is_new {
                *(if is_log { &mut self.repeated_logs } else { &mut self.repeated_spans }) += 1;
                continue;
            }
            let content = item.content.take().map(Arc::<Content>::from);
            let said = content.iter().flat_map(|content| content.input.iter().chain(&content.output));
            self.bytes += ITEM_BYTES + said.map(|said| size_of_val(said) + said.json.len()).sum::<usize>();
            self.bytes += item.facts.as_ref().map_or(0, |facts| FACTS_BYTES + facts.highlights.len());
            self.has_facts |= item.facts.is_some() || !item.evaluations.is_empty();
            self.has_ai |= item.facts.as_deref().is_some_and(is_activity);
            if !is_log && item.parent_span_id == 0 {
                let (service, name) = (&self.origins[origin].service, SpanOutline::read(&item.otlp).name);
                self.route = Some(Digest::of(&[&self.tenant_hash.0, service.as_bytes(), name.as_bytes()]));
            }
            self.start = self.start.min(if item.start == 0 { u64::MAX } else { item.start });
            self.members.push(Member { origin, is_log, offset, item, content });
        }
    }

    /// When its wait ends, in the time at which input reaches Kafka.
    pub fn due(&self, settings: &ResolverSettings) -> Millis {
        let wait = match self.gaps.by_patience {
            _ if self.traceless => settings.log_wait.millis(),
            [_, _, open_calls] if open_calls > 0 => settings.trace_wait.millis() * OPEN_CALL_WAITS,
            [_, parents, _] if parents > 0 => settings.trace_wait.millis(),
            _ if self.gaps.spans.is_empty() => settings.trace_wait.millis(),
            [unlikely, _, _] if unlikely > 0 => settings.log_wait.millis(),
            _ if !self.gaps.unanswered.is_empty() => settings.log_wait.millis(),
            _ if !self.has_ai && (self.has_facts || self.expects_ai) => settings.log_wait.millis(),
            _ if self.gaps.has_silent_call => settings.grace.millis().max(SILENT_CALL_WAIT),
            _ => settings.grace.millis(),
        };
        self.last_ingested.saturating_add(wait).min(self.first_ingested.saturating_add(settings.max_hold.millis()))
    }

    pub fn piece(&self) -> Piece {
        let (first, last) = (self.offsets.first().copied().unwrap_or(0), self.offsets.last().copied().unwrap_or(0));
        Piece { trace: self.key.short(), source: self.source, first, last }
    }

    pub fn position(&self, offset: i64) -> Position {
        Position { source: self.source, offset }
    }
}
