//! Writes the memo of each piece of a trace. [`crate::analyse::TraceHistory`] reads them.

use prost::Message;
use spanloom_erasure::{Erased, Provenance};
use spanloom_model::Digest;
use spanloom_store::{Key, Op, Reply, StoreError};

use crate::analyse::{Analysis, is_of_other_partition};
use crate::hold::Held;
use crate::publish::Unfinished;
use crate::state::values::{self, FlushRecord, OffsetRange, Unpublished};
use crate::state::{Kind, State};

/// Room for the IDs of about 400,000 spans.
const MAX_MEMO_BYTES: usize = 4 << 20;

/// The list's key stands for the trace, so the piece need not name it.
fn empty(trace: &Held) -> FlushRecord {
    FlushRecord { range: OffsetRange { trace: 0, ..trace.range() }, ..FlushRecord::default() }
}

fn ids(trace: &Held) -> FlushRecord {
    let of =
        |logs: bool| trace.members.iter().filter(move |member| member.is_log == logs).map(|member| member.identity().1);
    FlushRecord { spans: of(false).collect(), logs: of(true).collect(), ..empty(trace) }
}

fn put(key: Key, id: u64, memo: &FlushRecord, state: &State) -> Op {
    let is_kept_long = memo.has_ai || memo.set_aside || !memo.unpublished.is_empty();
    let ttl = if is_kept_long { state.settings.trace_retention } else { state.settings.duplicate_window };
    Op::Append { key, id, value: memo.encode_to_vec(), max_bytes: MAX_MEMO_BYTES, ttl: ttl.0 }
}

/// It replaces the memo of an attempt at the same records, and keeps that one's place in the list.
fn append(trace: &Held, memo: &FlushRecord, state: &State) -> Op {
    let OffsetRange { topic_id, source, first, last, .. } = memo.range;
    let id = Digest::of(&[&topic_id.to_le_bytes(), &source.to_le_bytes(), &first.to_le_bytes(), &last.to_le_bytes()]);
    put(state.key(Kind::Trace, trace.key), id.short(), memo, state)
}

/// Asks for the trace's memos. A plain trace has nothing to decide, so the same command leaves its own.
pub(crate) fn recall(trace: &mut Held, state: &State) -> Op {
    if trace.has_facts {
        return Op::Get(state.key(Kind::Trace, trace.key));
    }
    trace.unpack();
    append(trace, &ids(trace), state)
}

/// Give the reply to [`is_outdated`].
pub(crate) fn remember(
    trace: &Held,
    analysis: &Analysis,
    unfinished: &Unfinished,
    erased: &Erased,
    state: &State,
) -> Op {
    let spans = trace.members.iter().zip(&analysis.contexts.place).filter(|(member, _)| !member.is_log);
    let counted = || analysis.calls.iter().filter(|call| call.counted);
    let has_root = trace.members.iter().any(|member| !member.is_log && member.item.parent_span_id == 0);
    let mut memo = FlushRecord {
        context_of: spans.map(|(_, place)| *place as u32).collect(),
        contexts: analysis.contexts.all.clone(),
        has_ai: analysis.has_ai,
        calls: counted().map(|call| call.to_stored()).collect(),
        above_calls: analysis.above_calls.clone(),
        folded: counted().flat_map(|call| &call.duplicates).map(|id| id.number()).collect(),
        threads: analysis.threads.iter().map(|thread| thread.to_stored(has_root)).collect(),
        provenance: Some(Provenance::new(&trace.tenant, analysis.first_ingested)),
        unpublished: unpublished(trace, unfinished),
        ..ids(trace)
    };
    forget_people(&mut memo, erased);
    append(trace, &memo, state)
}

pub(crate) fn remember_plain(trace: &Held, unfinished: &Unfinished, state: &State) -> Op {
    append(trace, &FlushRecord { unpublished: unpublished(trace, unfinished), ..ids(trace) }, state)
}

pub(crate) fn remember_set_aside(trace: &Held, state: &State) -> Op {
    append(trace, &FlushRecord { set_aside: true, ..empty(trace) }, state)
}

fn unpublished(trace: &Held, unfinished: &Unfinished) -> Vec<Unpublished> {
    let identified = unfinished.iter().map(|(index, outputs)| (trace.members[*index].identity(), outputs));
    identified.map(|((is_log, id), outputs)| Unpublished { is_log, id, outputs: outputs.0 }).collect()
}

/// Whether a piece in another partition got into the list between this piece's analysis and its memo.
pub(crate) fn is_outdated(trace: &Held, analysis: &Analysis, list_before: &Reply) -> Result<bool, StoreError> {
    let is_news = |(entry, memo): &(u64, FlushRecord)| {
        is_of_other_partition(memo, &trace.range()) && !analysis.foreign_entries.contains(entry)
    };
    Ok(values::read_list(list_before)?.iter().any(is_news))
}

/// The writes that take erased people out of one trace's memos. The span IDs stay, so that repeats are still known.
pub(crate) fn scrub(key: &Key, list: &Reply, erased: &Erased, state: &State) -> Result<Vec<Op>, StoreError> {
    let mut writes = Vec::new();
    for (id, mut memo) in values::read_list::<FlushRecord>(list)? {
        if forget_people(&mut memo, erased) {
            writes.push(put(key.clone(), id, &memo, state));
        }
    }
    Ok(writes)
}

/// Says whether there were any.
fn forget_people(memo: &mut FlushRecord, erased: &Erased) -> bool {
    let (provenance, mut has_changed) = (memo.provenance.unwrap_or_default(), false);
    for context in &mut memo.contexts {
        let is_user_erased = erased.covers_person(&context.user, provenance);
        if is_user_erased || erased.covers_person(&context.anonymous, provenance) {
            has_changed = true;
            context.anonymous.clear();
            // Otherwise it is another user of the same browser.
            if is_user_erased || context.user.is_empty() {
                context.user.clear();
                context.session.clear();
            }
        }
    }
    has_changed
}
