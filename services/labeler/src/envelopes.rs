//! Sorts the items of one request by trace, and writes them in records that fit.

use std::rc::Rc;

use bytes::Bytes;
use prost::Message;
use spanloom_model::envelope::{self, Envelope, Group, Identify, Item};
use spanloom_model::{Digest, Tenant, TraceId};
use spanloom_otlp::request::{FRAMING_BYTES, put_block};
use spanloom_runner::{Input, Outbox, Topic};

use crate::item::Source;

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

    fn group(&self, logs: bool) -> Group {
        let Source { heading, service, environment, release, .. } = &*self.source;
        let (service, environment, release) = (service.clone(), environment.clone(), release.clone());
        Group {
            resource: heading.clone(),
            scope: self.scope.clone(),
            service,
            environment,
            release,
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
    fn is_with(&self, other: &Self) -> bool {
        self.trace_id == other.trace_id && self.origin.source.tenant == other.origin.source.tenant
    }
}

/// The bytes that repeating resources and scopes for each trace would take.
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
    let (limit, mut oversize) = (outbox.max_record_bytes().saturating_sub(ENVELOPE_BYTES), 0);
    for trace in entries.chunk_by_mut(Entry::is_with) {
        let (trace_id, traceless) = (trace[0].trace_id, trace[0].traceless);
        let mut envelope = Envelope { traceless, ..empty(&trace[0].origin.source.tenant, trace_id, input) };
        let mut flush = |envelope: &mut Envelope| {
            let is_lost = !envelope.groups.is_empty() && !push(envelope, trace_id, outbox);
            envelope.groups.drain(..).map(|group| if is_lost { group.items.len() } else { 0 }).sum::<usize>()
        };
        let (mut size, mut open) = (0, None);
        for Entry { origin, item, .. } in trace {
            let heading = origin.heading_bytes()
                + origin.source.service.len()
                + origin.source.environment.len()
                + origin.source.release.len();
            let Some(item_size) = fit(item, limit.saturating_sub(heading)) else {
                oversize += 1;
                continue;
            };
            if size + heading + item_size > limit {
                oversize += flush(&mut envelope);
                (size, open) = (0, None);
            }
            if open != Some(Rc::as_ptr(origin)) {
                envelope.groups.push(origin.group(logs));
                (size, open) = (size + heading, Some(Rc::as_ptr(origin)));
            }
            size += item_size;
            if let Some(group) = envelope.groups.last_mut() {
                group.items.push(std::mem::take(item));
            }
        }
        oversize += flush(&mut envelope);
    }
    oversize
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
    let (limit, mut oversize) = (outbox.max_record_bytes().saturating_sub(origin.heading_bytes()), 0);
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
