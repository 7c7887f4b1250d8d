//! What has come of one trace.
//!
//! Its records stay encoded while it waits. Decoded, they are dozens of small allocations, which would all have left the
//! processor's cache by the time that they are used.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use spanloom_model::envelope::{Content, Envelope, Group, Item, MessageFingerprint};
use spanloom_model::facts::{Facts, Operation};
use spanloom_model::{Digest, Millis, Tenant, TraceId, outline};
use spanloom_otlp::SpanOutline;
use spanloom_runner::Position;

use super::gaps::Gaps;
use crate::ResolverSettings;
use crate::analyse::Analysis;
use crate::state::values::OffsetRange;

/// What a decoded item and its analysis take beside the bytes they came in.
const ITEM_BYTES: usize = 350;
const FACTS_BYTES: usize = 1_500;
const TRACE_BYTES: usize = 1_000;

/// A set of the things that are published for one span or log record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Outputs(pub u32);

impl Outputs {
    pub const OTLP: Self = Self(1);
    pub const SPAN: Self = Self(2);
    pub const RESPONSE: Self = Self(4);
    pub const EVALUATIONS: Self = Self(8);
    pub const TASK: Self = Self(16);
    pub const ALL: Self = Self(u32::MAX);

    pub fn has(self, output: Self) -> bool {
        self.0 & output.0 != 0
    }
}

/// A span or log record.
pub(crate) struct Member {
    /// Its place in [`Held::origins`].
    pub origin: usize,
    pub is_log: bool,
    pub offset: i64,
    pub item: Item,
    pub content: Option<Arc<Content>>,
    /// All, unless it has come before, and some of its outputs became dead letters then.
    pub outputs: Outputs,
}

impl Member {
    /// Whether it is a log record, and the ID by which a repeat is known.
    pub fn identity(&self) -> (bool, u64) {
        (self.is_log, if self.is_log { self.item.log_id } else { self.item.span_id })
    }

    pub fn facts(&self) -> Option<&Facts> {
        self.item.facts.as_deref()
    }
}

struct Packed {
    record: Bytes,
    offset: i64,
    /// The places among its items of those that the trace already had.
    repeats: Vec<usize>,
}

pub(crate) struct Held {
    pub tenant: Tenant,
    pub tenant_hash: Digest,
    pub trace_id: TraceId,
    /// Stands for the tenant and the trace.
    pub key: Digest,
    pub traceless: bool,
    /// Of its first record. The others are in the same partition.
    first_position: Position,
    pub offsets: Vec<i64>,
    packed: Vec<Packed>,
    /// How many of those have been made into members.
    unpacked: usize,
    /// The records of which only the outline could be read.
    pub damaged: Vec<i64>,
    /// Groups without their items.
    pub origins: Vec<Group>,
    pub members: Vec<Member>,
    /// With their repeats.
    pub received_spans: usize,
    pub received_logs: usize,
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
    /// Pairs of `from` and `into` that were published before the trace had to be analysed again.
    pub published_merges: Vec<(String, String)>,
}

fn is_activity(facts: &outline::Facts) -> bool {
    let names = [&facts.entity_name, &facts.context.conversation, &facts.context.task];
    facts.operation() != Operation::None || facts.call.is_some() || names.iter().any(|name| !name.is_empty())
}

fn place_of(group: Group, origins: &mut Vec<Group>) -> usize {
    let recent = origins.len().saturating_sub(4)..origins.len();
    recent.rev().find(|index| origins[*index] == group).unwrap_or_else(|| {
        origins.push(group);
        origins.len() - 1
    })
}

impl Held {
    pub fn new(
        tenant: Tenant,
        trace_id: TraceId,
        key: Digest,
        traceless: bool,
        first_position: Position,
        ingested: Millis,
    ) -> Self {
        Self {
            tenant_hash: tenant.digest(),
            tenant,
            trace_id,
            key,
            traceless,
            first_position,
            offsets: Vec::new(),
            packed: Vec::new(),
            unpacked: 0,
            damaged: Vec::new(),
            origins: Vec::new(),
            members: Vec::new(),
            received_spans: 0,
            received_logs: 0,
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
            published_merges: Vec::new(),
        }
    }

    /// `groups` is the outline of `record`. Each comes with whether its service sends messages as log records.
    pub fn add<'a>(
        &mut self,
        record: Bytes,
        offset: i64,
        ingested: Millis,
        groups: impl Iterator<Item = (&'a outline::Group, bool)>,
    ) {
        self.offsets.push(offset);
        self.last_ingested = self.last_ingested.max(ingested);
        self.first_ingested = self.first_ingested.min(ingested);
        self.analysis = None;
        let (mut repeats, mut place, mut otlp_bytes) = (Vec::new(), 0, 0);
        for (group, service_logs_content) in groups {
            for item in &group.items {
                if !self.note(item, group, service_logs_content) {
                    repeats.push(place);
                }
                (place, otlp_bytes) = (place + 1, otlp_bytes + item.otlp.len());
            }
        }
        // All but the OTLP is copied when it is decoded.
        self.bytes += 2 * record.len() - otlp_bytes;
        self.packed.push(Packed { record, offset, repeats });
    }

    /// Says whether the item is new.
    fn note(&mut self, item: &outline::Item, group: &outline::Group, service_logs_content: bool) -> bool {
        let is_new = if group.logs { self.gaps.add_log(item) } else { self.gaps.add_span(item, service_logs_content) };
        *(if group.logs { &mut self.received_logs } else { &mut self.received_spans }) += 1;
        if !is_new {
            return false;
        }
        let messages = item.content.as_ref().map_or(0, |content| content.input.len() + content.output.len());
        self.bytes +=
            ITEM_BYTES + messages * size_of::<MessageFingerprint>() + item.facts.as_ref().map_or(0, |_| FACTS_BYTES);
        self.has_facts |= item.facts.is_some() || !item.evaluations.is_empty();
        self.has_ai |= item.facts.as_ref().is_some_and(is_activity);
        if !group.logs && item.parent_span_id == 0 {
            let name = SpanOutline::read(&item.otlp).name;
            self.route = Some(Digest::of(&[&self.tenant_hash.0, &group.service, name.as_bytes()]));
        }
        self.start = self.start.min(if item.start == 0 { u64::MAX } else { item.start });
        true
    }

    /// Makes members of the records that have come since the last call.
    pub fn unpack(&mut self) {
        for &Packed { ref record, offset, ref repeats } in &self.packed[self.unpacked..] {
            let Ok(envelope) = Envelope::decode(record.clone()) else {
                self.damaged.push(offset);
                continue;
            };
            let mut places = 0..;
            for mut group in envelope.groups {
                let (items, is_log) = (std::mem::take(&mut group.items), group.logs);
                let origin = place_of(group, &mut self.origins);
                self.members.reserve(items.len());
                for (mut item, place) in items.into_iter().zip(&mut places) {
                    if repeats.binary_search(&place).is_err() {
                        let content = item.content.take().map(Arc::from);
                        self.members.push(Member { origin, is_log, offset, item, content, outputs: Outputs::ALL });
                    }
                }
            }
        }
        self.unpacked = self.packed.len();
    }

    /// Forgets all that was worked out from its records.
    pub fn repack(&mut self) {
        self.unpacked = 0;
        self.members.clear();
        self.origins.clear();
        self.damaged.clear();
        self.analysis = None;
    }

    /// When its wait ends, in the time at which input reaches Kafka.
    pub fn due(&self, settings: &ResolverSettings) -> Millis {
        let may_get_ai = !self.has_ai && (self.has_facts || self.expects_ai);
        let wait = if self.traceless { settings.log_wait.millis() } else { self.gaps.wait(may_get_ai, settings) };
        self.last_ingested.saturating_add(wait).min(self.first_ingested.saturating_add(settings.max_hold.millis()))
    }

    pub fn range(&self) -> OffsetRange {
        let (first, last) = (self.offsets.first().copied().unwrap_or(0), self.offsets.last().copied().unwrap_or(0));
        let Position { topic_id, source, .. } = self.first_position;
        OffsetRange { trace: self.key.short(), topic_id, source, first, last }
    }

    pub fn position(&self, offset: i64) -> Position {
        Position { offset, ..self.first_position }
    }
}
