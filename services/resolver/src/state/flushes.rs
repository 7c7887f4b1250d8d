//! Writes the record of each flush of a trace. [`crate::analyse::TraceHistory`] reads them.
//!
//! Each write is an append that returns the list as it was before.

use prost::Message;
use spanloom_erasure::{Erased, Provenance};
use spanloom_model::Digest;
use spanloom_store::{Key, Op, Reply, StoreError};

use super::values::{self, FlushRecord, OffsetRange, Unpublished};
use super::{Kind, State};
use crate::analyse::{Analysis, Call};
use crate::publish::FailedOutputs;
use crate::trace::Trace;

/// Room for the IDs of about 400,000 spans.
const MAX_LIST_BYTES: usize = 4 << 20;

pub(crate) fn read(trace: &Trace, state: &State) -> Op {
    Op::Get(state.key(Kind::Trace, trace.key))
}

/// Records an analysed flush. Pass the store's reply to [`is_outdated`].
pub(crate) fn record(
    trace: &Trace,
    analysis: &Analysis,
    failures: &[FailedOutputs],
    erased: &Erased,
    state: &State,
) -> Op {
    let spans = trace.members.iter().zip(&analysis.contexts.index_of).filter(|(member, _)| !member.is_log);
    let has_root = trace.members.iter().any(|member| !member.is_log && member.item.parent_span_id == 0);
    let mut flush = FlushRecord {
        context_of: spans.map(|(_, context)| *context as u32).collect(),
        contexts: analysis.contexts.all.clone(),
        has_ai: analysis.has_ai,
        calls: analysis.counted_calls().map(Call::to_stored).collect(),
        above_calls: analysis.above_calls.clone(),
        folded: analysis.counted_calls().flat_map(|call| &call.duplicates).map(|id| id.number()).collect(),
        tool_calls: analysis.tool_calls.stored.clone(),
        parts: analysis.parts.iter().map(|part| part.to_stored(has_root)).collect(),
        provenance: Some(Provenance::new(&trace.tenant, analysis.first_ingested)),
        ..with_members(trace, failures)
    };
    forget_people(&mut flush, erased);
    append(trace, &flush, state)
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
        flush.range.is_in_other_partition_than(&trace.range()) && !analysis.foreign_flushes.contains(id)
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
    // Dead letters may be replayed long after.
    let is_kept_long = flush.has_ai || flush.set_aside || !flush.unpublished.is_empty();
    let ttl = if is_kept_long { state.settings.trace_retention } else { state.settings.duplicate_window };
    Op::Append { key, id, value: flush.encode_to_vec(), max_bytes: MAX_LIST_BYTES, ttl: ttl.0 }
}

/// Takes erased people out of a flush record, and says whether there were any.
fn forget_people(flush: &mut FlushRecord, erased: &Erased) -> bool {
    let provenance = flush.provenance.unwrap_or_default();
    let mut has_changed = false;
    for context in &mut flush.contexts {
        let is_user_erased = erased.covers_person(&context.user, provenance);
        if is_user_erased || erased.covers_person(&context.anonymous, provenance) {
            has_changed = true;
            context.anonymous.clear();
            // A user who merely shared the erased person's browser stays.
            if is_user_erased || context.user.is_empty() {
                context.user.clear();
                context.session.clear();
            }
        }
    }
    has_changed
}
