//! Writes the record of each flush of a trace. [`crate::analyse::TraceHistory`] reads them.
//!
//! Each write is an append that returns the list as it was before.

use std::time::Duration;

use prost::Message;
use spanloom_erasure::{Erased, Provenance};
use spanloom_model::Digest;
use spanloom_store::long_list::{self, LongList};
use spanloom_store::{Key, Op, Reply, StoreError};

use super::values::{self, FlushRecord, OffsetRange, StoredCall, StoredTwin, Unpublished};
use super::{Kind, State};
use crate::analyse::{Analysis, Call};
use crate::publish::FailedOutputs;
use crate::trace::Trace;

/// Room for the IDs of about 400,000 spans, in a list and again in its archive.
const MAX_LIST_BYTES: usize = 4 << 20;

pub(crate) fn read(trace: &Trace, state: &State) -> Op {
    Op::Get(state.key(Kind::Trace, trace.key))
}

/// The flush records that may bear on `trace`, whose list is `list`. A list that has grown long is archived here.
///
/// The archive is read only for a span that started no later than one in it, as a repeat or an ancestor would have.
/// Otherwise its markers stay among the records.
pub(crate) fn bearing_on(trace: &Trace, list: &Reply, state: &State) -> Result<Vec<(u64, FlushRecord)>, StoreError> {
    let mut flushes = values::read_list::<FlushRecord>(list)?;
    if flushes.is_empty() {
        return Ok(flushes);
    }
    let archive_key = || state.key(Kind::TraceArchive, trace.key);
    if long_list::is_long(list)? {
        let ttl = flushes.iter().map(|(_, flush)| ttl_of(flush, state)).max().unwrap_or_default();
        let long_list = LongList {
            list: state.key(Kind::Trace, trace.key),
            archive: archive_key(),
            max_bytes: MAX_LIST_BYTES,
            ttl,
        };
        long_list.shorten(&*state.store, archive_marker)?;
    }
    let archived_until =
        flushes.iter().filter(|(_, flush)| flush.marks_archive).map(|(_, mark)| mark.latest_start).max();
    if archived_until.is_some_and(|until| trace.members.iter().any(|member| member.item.start <= until)) {
        flushes = values::read_list(&long_list::whole(&state.store.run_one(Op::Get(archive_key()))?, list)?)?;
        flushes.retain(|(_, flush)| !flush.marks_archive);
    }
    Ok(flushes)
}

fn archive_marker(archived: &Reply) -> Vec<u8> {
    let mut marker = FlushRecord { marks_archive: true, ..FlushRecord::default() };
    for (_, flush) in values::read_list::<FlushRecord>(archived).unwrap_or_default() {
        marker.has_ai |= flush.has_ai;
        marker.latest_start = marker.latest_start.max(flush.latest_start);
    }
    marker.encode_to_vec()
}

/// Records an analysed flush. Pass the store's reply to [`is_outdated`].
pub(crate) fn record(
    trace: &Trace,
    analysis: &Analysis,
    failures: &[FailedOutputs],
    erased: &Erased,
    state: &State,
) -> Op {
    let has_root = trace.has_root();
    let mut flush = FlushRecord {
        contexts: analysis.contexts.all.clone(),
        has_ai: analysis.has_ai,
        follows_analysis: analysis.follows_analysis,
        tool_calls: analysis.tool_calls.stored.clone(),
        parts: analysis.parts.iter().map(|part| part.to_stored(has_root)).collect(),
        provenance: Some(Provenance::new(&trace.tenant, analysis.first_ingested)),
        ..with_members(trace, failures)
    };
    analysis.store_lineages(trace, &mut flush);
    store_calls(trace, analysis, &mut flush);
    forget_people(&mut flush, erased);
    append(trace, &flush, state)
}

fn store_calls(trace: &Trace, analysis: &Analysis, flush: &mut FlushRecord) {
    for (index, call) in (0..).zip(analysis.counted_calls()) {
        flush.calls.push(StoredCall {
            cost: call.cost_usd(),
            log_id: trace.members[call.source.member].item.log_id,
            lineage: Some(analysis.lineages.index_of[call.source.member] as u32),
            ..call.to_stored()
        });
        flush.folded.extend(call.duplicates.iter().map(|id| id.number()));
        flush.folded_into.resize(flush.folded.len(), index);
    }
    for call in &analysis.calls {
        let lineage = analysis.lineages.index_of[call.source.member] as u32;
        flush.twins.extend(call.twin_of.as_deref().map(|claim| StoredTwin { claim: claim.clone(), lineage }));
    }
    let without_usage = analysis.counted_calls().filter(|call| call.is_chat() && !call.facts.usage.is_known()).last();
    flush.call_without_usage = without_usage.filter(|_| !analysis.above_calls.is_empty()).map(Call::model_facts);
    (flush.above_calls, flush.first_beneath) = analysis.above_calls.iter().map(|(id, call)| (*id, *call)).unzip();
}

/// For a trace with no analysis, only the IDs are kept, so that repeats are known.
pub(crate) fn record_plain(trace: &Trace, failures: &[FailedOutputs], state: &State) -> Op {
    append(trace, &with_members(trace, failures), state)
}

pub(crate) fn record_set_aside(trace: &Trace, state: &State) -> Op {
    append(trace, &FlushRecord { set_aside: true, ..empty(trace) }, state)
}

/// Whether a flush in another partition got into the list between this one's analysis and its record.
pub(crate) fn is_outdated(trace: &Trace, analysis: &Analysis, list_before: &Reply) -> Result<bool, StoreError> {
    let is_news = |(id, flush): &(u64, FlushRecord)| {
        !flush.marks_archive
            && flush.range.is_in_other_partition_than(&trace.range())
            && !analysis.foreign_flushes.contains(id)
    };
    Ok(values::read_list(list_before)?.iter().any(is_news))
}

/// The writes that take erased people out of one trace's list. The span IDs stay, so that repeats are still known.
pub(crate) fn scrub(key: &Key, list: &Reply, erased: &Erased, state: &State) -> Result<Vec<Op>, StoreError> {
    let mut writes = Vec::new();
    for (id, mut flush) in values::read_list::<FlushRecord>(list)? {
        if forget_people(&mut flush, erased) {
            writes.push(put(key.clone(), id, &flush, state));
        }
    }
    Ok(writes)
}

/// The same for its archive.
pub(crate) fn scrub_archive(key: &Key, archive: &Reply, erased: &Erased, state: &State) -> Result<Vec<Op>, StoreError> {
    long_list::edit_archive(key, archive, state.settings.trace_retention.0, |value| {
        let mut flush = FlushRecord::decode(value).ok()?;
        forget_people(&mut flush, erased).then(|| flush.encode_to_vec())
    })
}

fn empty(trace: &Trace) -> FlushRecord {
    // The list's key stands for the trace, so the range need not name it.
    FlushRecord { range: OffsetRange { trace: 0, ..trace.range() }, ..FlushRecord::default() }
}

fn with_members(trace: &Trace, failures: &[FailedOutputs]) -> FlushRecord {
    let numbers = |is_log: bool| {
        trace.members.iter().filter(|member| member.is_log == is_log).map(|member| member.id().number).collect()
    };
    let unpublished = |failure: &FailedOutputs| {
        let id = trace.members[failure.member].id();
        Unpublished { is_log: id.is_log, id: id.number, outputs: failure.outputs.0 }
    };
    FlushRecord {
        spans: numbers(false),
        logs: numbers(true),
        unpublished: failures.iter().map(unpublished).collect(),
        latest_start: trace.members.iter().map(|member| member.item.start).max().unwrap_or(0),
        ..empty(trace)
    }
}

/// The entry's ID is the hash of the range, so it replaces an attempt at the same range where that stands in the list.
fn append(trace: &Trace, flush: &FlushRecord, state: &State) -> Op {
    let OffsetRange { topic_id, source, first, last, .. } = flush.range;
    let id = Digest::of(&[&topic_id.to_le_bytes(), &source.to_le_bytes(), &first.to_le_bytes(), &last.to_le_bytes()]);
    put(state.key(Kind::Trace, trace.key), id.short(), flush, state)
}

fn put(key: Key, id: u64, flush: &FlushRecord, state: &State) -> Op {
    Op::Append { key, id, value: flush.encode_to_vec(), max_bytes: MAX_LIST_BYTES, ttl: ttl_of(flush, state) }
}

fn ttl_of(flush: &FlushRecord, state: &State) -> Duration {
    // Dead letters may be replayed long after.
    let is_kept_long = flush.has_ai || flush.set_aside || !flush.unpublished.is_empty();
    if is_kept_long { state.settings.trace_retention.0 } else { state.settings.duplicate_window.0 }
}

/// Takes erased people out of a flush record, and says whether there were any.
pub(super) fn forget_people(flush: &mut FlushRecord, erased: &Erased) -> bool {
    let provenance = flush.provenance.unwrap_or_default();
    let mut has_changed = false;
    for context in &mut flush.contexts {
        let is_user_erased = erased.covers_person(&context.user, provenance);
        if is_user_erased || erased.covers_person(&context.anonymous, provenance) {
            has_changed = true;
            context.anonymous.clear();
            // A user who merely shared the erased person's browser stays.
            if is_user_erased || context.user.is_empty() {
                context.state_user("");
                context.session.clear();
            }
        }
    }
    has_changed
}
