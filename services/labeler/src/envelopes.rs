//! Sorts the items of one request by trace, and writes them in records that fit.

use std::rc::Rc;

use bytes::Bytes;
use prost::Message;
use spanloom_model::envelope::{self, Envelope, Group, Identify, Item};
use spanloom_model::{Digest, Tenant, TraceId};
use spanloom_otlp::request::{FRAMING_BYTES, put_block};
use spanloom_runner::{Input, Outbox, Topic};

use crate::item::Source;

/// The tags and lengths of one entry of a protobuf map, at most.
const MAP_ENTRY_BYTES: usize = 9;
/// Covers an envelope's own fields, with the longest names.
const ENVELOPE_BYTES: usize = 4_096;

/// One scope of one resource.
pub(crate) struct Origin {
    pub source: Rc<Source>,
    pub scope: Bytes,
}

impl Origin {
    pub fn heading_bytes(&self) -> usize {
        self.source.heading.len() + self.scope.len() + FRAMING_BYTES
    }

    /// What its [`Group`] takes with no items.
    fn group_bytes(&self) -> usize {
        let Source { service, environment, release, .. } = &*self.source;
        let dimensions: usize =
            self.source.dimensions.iter().map(|(name, value)| name.len() + value.len() + MAP_ENTRY_BYTES).sum();
        self.heading_bytes() + service.len() + environment.len() + release.len() + dimensions
    }

    fn group(&self, logs: bool) -> Group {
        let Source { heading, service, environment, release, dimensions, .. } = &*self.source;
        Group {
            resource: heading.clone(),
            scope: self.scope.clone(),
            service: service.clone(),
            environment: environment.clone(),
            release: release.clone(),
            dimensions: dimensions.clone(),
            logs,
            items: Vec::new(),
        }
    }
}

pub(crate) struct Entry {
    pub trace_id: TraceId,
    pub traceless: bool,
    pub origin: Rc<Origin>,
    pub item: Item,
}

impl Entry {
    fn is_in_same_trace(&self, other: &Self) -> bool {
        self.trace_id == other.trace_id && self.origin.source.tenant == other.origin.source.tenant
    }
}

/// Sorts the entries by trace. Returns the bytes that repeating resources and scopes for each trace would take.
pub(crate) fn sort(entries: &mut [Entry]) -> usize {
    entries.sort_by_cached_key(|entry| u128::from_ne_bytes(entry.trace_id.0));
    let groups = entries.chunk_by(|one, next| one.trace_id == next.trace_id && Rc::ptr_eq(&one.origin, &next.origin));
    groups.map(|group| group[0].origin.heading_bytes()).sum()
}

fn empty(tenant: &Tenant, trace_id: TraceId, input: &Input<'_>) -> Envelope {
    Envelope {
        version: envelope::VERSION,
        watermark: input.watermark,
        ingested: input.ingested,
        organization: tenant.organization.clone(),
        project: tenant.project.clone(),
        trace_id: Bytes::copy_from_slice(&trace_id.0),
        ..Envelope::default()
    }
}

fn push(envelope: &Envelope, trace_id: TraceId, outbox: &mut Outbox) -> bool {
    trace_id.with_hex(|key| outbox.push(Topic::Traces, key.as_bytes(), |bytes| envelope.encode_raw(bytes)))
}

/// Takes sorted entries, and returns how many do not fit in a record even alone.
pub(crate) fn write_traces(mut entries: Vec<Entry>, logs: bool, input: &Input<'_>, outbox: &mut Outbox) -> usize {
    let limit = outbox.max_record_bytes().saturating_sub(ENVELOPE_BYTES);
    let mut oversize = 0;
    for trace in entries.chunk_by_mut(Entry::is_in_same_trace) {
        let mut record = OpenRecord::new(&trace[0], logs, input);
        for Entry { origin, item, .. } in trace {
            let group_bytes = origin.group_bytes();
            let Some(item_bytes) = fit(item, limit.saturating_sub(group_bytes)) else {
                oversize += 1;
                continue;
            };
            if record.bytes + group_bytes + item_bytes > limit {
                oversize += record.flush(outbox);
            }
            record.add(origin, std::mem::take(item), item_bytes);
        }
        oversize += record.flush(outbox);
    }
    oversize
}

/// The record that is being filled for one trace.
struct OpenRecord<'a> {
    trace_id: TraceId,
    logs: bool,
    envelope: Envelope,
    /// What the envelope's groups and items take.
    bytes: usize,
    /// That of the envelope's last group.
    last_origin: Option<&'a Rc<Origin>>,
}

impl<'a> OpenRecord<'a> {
    /// An empty one for the trace of `entry`.
    fn new(entry: &Entry, logs: bool, input: &Input<'_>) -> Self {
        let mut envelope = empty(&entry.origin.source.tenant, entry.trace_id, input);
        envelope.traceless = entry.traceless;
        Self { trace_id: entry.trace_id, logs, envelope, bytes: 0, last_origin: None }
    }

    fn add(&mut self, origin: &'a Rc<Origin>, item: Item, item_bytes: usize) {
        if !self.last_origin.is_some_and(|last| Rc::ptr_eq(last, origin)) {
            self.envelope.groups.push(origin.group(self.logs));
            self.bytes += origin.group_bytes();
            self.last_origin = Some(origin);
        }
        if let Some(group) = self.envelope.groups.last_mut() {
            group.items.push(item);
            self.bytes += item_bytes;
        }
    }

    /// Writes the record, and empties it. Returns how many items were lost because the outbox refused it.
    fn flush(&mut self, outbox: &mut Outbox) -> usize {
        if self.envelope.groups.is_empty() {
            return 0;
        }
        let fits = push(&self.envelope, self.trace_id, outbox);
        let lost = if fits { 0 } else { self.envelope.groups.iter().map(|group| group.items.len()).sum() };
        self.envelope.groups.clear();
        self.bytes = 0;
        self.last_origin = None;
        lost
    }
}

/// Gives up the copies of text before the item itself. Returns its size, if it fits.
fn fit(item: &mut Item, limit: usize) -> Option<usize> {
    let size = |item: &Item| Some(item.encoded_len() + FRAMING_BYTES).filter(|size| *size <= limit);
    if let Some(size) = size(item) {
        return Some(size);
    }
    // What the call adds matters more than the rest of its prompt.
    let prompt = std::mem::take(&mut item.prompt);
    if let Some(size) = size(item) {
        return Some(size);
    }
    if let Some(content) = &mut item.content {
        content.input.drain(..content.input.len().saturating_sub(crate::content::TAIL_MESSAGES));
        content.input.iter_mut().chain(&mut content.output).for_each(|message| message.json.clear());
        content.truncated = true;
        content.whole = false;
    }
    item.facts.iter_mut().for_each(|facts| facts.highlights.clear());
    // The packed prompt is mostly far smaller than those copies, and the resolver can take their text from it.
    item.prompt = prompt;
    size(item).or_else(|| {
        item.prompt.clear();
        size(item)
    })
}

/// It goes by the traces topic, keyed by the anonymous ID, since the resolver is the one to act on it.
pub(crate) fn write_identify(tenant: &Tenant, identify: Identify, input: &Input<'_>, outbox: &mut Outbox) -> bool {
    let key = TraceId::standing_for(Digest::of(&[identify.anonymous.as_bytes(), identify.user.as_bytes()]));
    push(&Envelope { identify: Some(identify), ..empty(tenant, key, input) }, key, outbox)
}

/// Log records of no trace and no call have nothing to wait for. Returns how many do not fit.
pub(crate) fn write_plain_logs(origin: &Origin, mut logs: &[Bytes], outbox: &mut Outbox) -> usize {
    let limit = outbox.max_record_bytes().saturating_sub(origin.heading_bytes());
    let mut oversize = 0;
    while !logs.is_empty() {
        let sizes = logs.iter().scan(0, |size, log| {
            *size += log.len() + FRAMING_BYTES;
            Some(*size)
        });
        let (taken, rest) = logs.split_at(sizes.take_while(|size| *size <= limit).count().max(1));
        let write = |bytes: &mut Vec<u8>| {
            put_block(bytes, &origin.source.heading, &origin.scope, taken.iter().map(|log| [&log[..]]))
        };
        oversize += if outbox.push(Topic::Logs, &[], write) { 0 } else { taken.len() };
        logs = rest;
    }
    oversize
}
