//! The lists that move to Kafka after a while: those of traces, and those of response IDs.
//!
//! Nearly every trace is new, and looking each up would cost more than resolving it. But a trace can have moved only if
//! its earlier spans came long ago. So one whose root is here and has only just started is not looked up.

use std::cell::Cell;
use std::time::Instant;

use prost::Message;
use spanloom_erasure::Candidates;
use spanloom_model::{Digest, Millis, Nanos, time};
use spanloom_offload::{Offload, Shape};
use spanloom_store::{Entry, Key, Op, Reply, StoreError, long_list, with_entry};

use super::values::{self, FlushRecord};
use super::{Kind, State, flushes};
use crate::trace::Trace;

/// The kinds of key that may move.
pub const OFFLOADED_KINDS: [&str; 2] = [Kind::Trace.name(), Kind::LinkIndex.name()];

const MAX_ROUNDS: usize = 3;

fn is_new(trace: &Trace, offload: &Offload, now: Millis) -> bool {
    let recently = Nanos::from_millis(now - time::millis(offload.policy().after) / 2).0;
    let mut roots = trace.members.iter().filter(|member| !member.is_log && member.item.parent_span_id == 0).peekable();
    roots.peek().is_some() && roots.all(|root| root.item.start > recently)
}

/// If its sender's clock is far ahead, a late repeat could pass for new.
fn may_move(trace: &Trace, offload: &Offload, now: Millis) -> bool {
    let soon = Nanos::from_millis(now + time::millis(offload.policy().after) / 4).0;
    trace.members.iter().all(|member| member.item.start < soon)
}

/// A flush is appended to the list that its analysis read, and finds there what other partitions have added since. So an
/// analysis must not be used once that list may have left the store.
pub(crate) fn may_have_moved_since(analysed_at: Millis, state: &State, now: Millis) -> bool {
    state.offload.as_ref().is_some_and(|offload| now - analysed_at > time::millis(offload.policy().after) / 4)
}

/// `append` has recorded a flush of `trace`, and `before` is its reply.
pub(crate) fn offer_trace(
    trace: &Trace,
    append: &Op,
    before: &Reply,
    state: &State,
    now: Millis,
) -> Result<(), StoreError> {
    match &state.offload {
        Some(offload) if may_move(trace, offload, now) => offload.offer_list(append, before),
        _ => Ok(()),
    }
}

/// Puts the lists of those traces back into the store that have moved out of it. Their members must be decoded.
pub(crate) fn restore_traces<'a>(
    traces: impl Iterator<Item = &'a Trace>,
    state: &State,
    now: Millis,
) -> Result<(), StoreError> {
    let Some(offload) = &state.offload else { return Ok(()) };
    let began = Instant::now();
    let old: Vec<&Trace> = traces.filter(|trace| !is_new(trace, offload, now)).collect();
    // While a slow fetch runs, other lists of the batch may move. The next round finds little left to fetch.
    for _ in 0..MAX_ROUNDS {
        let started = Instant::now();
        restore(&old, offload, state, now + time::millis(began.elapsed()))?;
        if started.elapsed() < offload.policy().after / 4 {
            return Ok(());
        }
    }
    // Then it is the store that is slow, and another round would not help.
    Ok(())
}

fn restore(old: &[&Trace], offload: &Offload, state: &State, now: Millis) -> Result<(), StoreError> {
    let keys: Vec<Key> = old.iter().map(|trace| state.key(Kind::Trace, trace.key)).collect();
    let located = offload.locate(&Vec::from_iter(keys.iter().map(|key| (key, Shape::List))), now)?;
    let known: Vec<usize> = (0..old.len()).filter(|index| located[*index].exist()).collect();

    // A list that is still there is renewed, or it could expire between now and its next append.
    let ttl = state.settings.trace_retention.0;
    let renew = |index: &usize| [Op::Touch { key: keys[*index].clone(), ttl }, Op::Get(keys[*index].clone())];
    let in_store = state.run(&Vec::from_iter(known.iter().flat_map(renew)))?.into_iter().skip(1).step_by(2);
    let mut moved = Vec::new();
    for (index, list) in known.into_iter().zip(in_store) {
        let is_signal = old[index].members.iter().all(|member| member.item.is_signal);
        if !is_whole(&list)? && (!is_signal || state.signal_fetches.take(now)) {
            moved.push((index, list));
        }
    }

    let copies = Vec::from_iter(moved.iter().map(|(index, _)| located[*index].clone()));
    let mut writes = Vec::new();
    for ((index, since), earlier) in moved.into_iter().zip(offload.read(&copies, now)?) {
        let key = keys[index].clone();
        let earlier = without_erased(old[index], earlier, state)?;
        if since == Reply::Nothing {
            writes.extend(earlier.value().map(|value| Op::SetIfAbsent { key, value, ttl }));
        } else {
            let whole = long_list::merged([earlier.entries(), since.entries()].into_iter())?;
            writes.extend(whole.value().map(|value| Op::Set { key, value, ttl }));
        }
    }
    state.run(&writes).map(drop)
}

/// A list that was begun after its trace had moved has only signals that were passed on without a fetch, or starts with
/// a flush that follows another.
fn is_whole(list: &Reply) -> Result<bool, StoreError> {
    let records = values::read_list::<FlushRecord>(list)?;
    let first_analysed = records.iter().find(|(_, flush)| !flush.contexts.is_empty());
    let has_archive = records.iter().any(|(_, flush)| flush.marks_archive);
    Ok(has_archive || first_analysed.is_some_and(|(_, flush)| !flush.follows_analysis))
}

/// Limits the traces that are fetched only for a signal's log record.
///
/// Such a fetch gives that copy of the signal its trace's user and conversation, and holds up all other traces. The
/// `feedback` record does not depend on it. So in a flood of signals on old traces, most go without.
#[derive(Default)]
pub(crate) struct SignalFetches {
    second: Cell<Millis>,
    taken: Cell<u32>,
}

impl SignalFetches {
    const IN_A_SECOND: u32 = 100;

    fn take(&self, now: Millis) -> bool {
        if self.second.replace(now / 1_000) != now / 1_000 {
            self.taken.set(0);
        }
        let is_allowed = self.taken.replace(self.taken.get().saturating_add(1)) < Self::IN_A_SECOND;
        if !is_allowed {
            metrics::counter!("spanloom_offload_reads_total", "service" => "resolver", "result" => "skipped")
                .increment(1);
        }
        is_allowed
    }
}

/// A sweep does not reach Kafka, so erased people are taken out of what comes back from there.
fn without_erased(trace: &Trace, mut list: Reply, state: &State) -> Result<Reply, StoreError> {
    let records = values::read_list::<FlushRecord>(&list)?;
    let mut candidates = Candidates::default();
    for context in records.iter().flat_map(|(_, flush)| &flush.contexts) {
        candidates.add_people(&trace.tenant, [&context.user, &context.anonymous]);
    }
    let erased = state.look_up(&candidates)?;
    for (id, mut flush) in records {
        if flushes::forget_people(&mut flush, &erased) {
            list = Reply::Value(with_entry(&list, Entry { id, value: &flush.encode_to_vec() })?);
        }
    }
    Ok(list)
}

/// The link index's lists under these keys, as far as they have moved.
pub(crate) fn link_lists(index_keys: &[Digest], state: &State, now: Millis) -> Result<Vec<Reply>, StoreError> {
    let Some(offload) = &state.offload else { return Ok(Vec::new()) };
    let keys: Vec<Key> = index_keys.iter().map(|hash| state.key(Kind::LinkIndex, *hash)).collect();
    offload.read(&offload.locate(&Vec::from_iter(keys.iter().map(|key| (key, Shape::List))), now)?, now)
}
