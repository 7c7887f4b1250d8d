//! The lists that move to Kafka after a while: those of traces, and those of response IDs.
//!
//! A list's pointer is stored before its life is cut short. So a reader that asks the store first, and the index after
//! that, finds the list however long it stalls between the two.
//!
//! Nearly every trace is new, and looking each up would cost more than resolving it. So a trace is taken to be new if its
//! root is here, and all of it began and ended at about this time. With `offload_after` at an hour, that is from 30
//! minutes ago to 15 minutes ahead. A trace whose root could pass for new an hour from now does not move.

use std::cell::Cell;
use std::time::Instant;

use prost::Message;
use spanloom_erasure::{Candidates, Erased};
use spanloom_model::{Digest, Millis, Nanos, time};
use spanloom_offload::{Offload, Shape};
use spanloom_store::{Entry, Key, Op, Reply, StoreError, long_list, with_entry};

use super::values::{self, FlushRecord};
use super::{Kind, State, flushes};
use crate::trace::{Member, Trace};

/// The kinds of key that may move.
pub const OFFLOADED_KINDS: [&str; 2] = [Kind::Trace.name(), Kind::LinkIndex.name()];

/// The wall clock, as it runs on during one step (a call of `Service::advance`).
///
/// The runner's clock stands still for a step, and keys can expire while a slow store draws that out. So this clock
/// tells what may have left the store. For what may move, the runner's earlier time errs on the safe side.
#[derive(Clone, Copy)]
pub(crate) struct RunningClock {
    step_began: Millis,
    since: Instant,
}

impl RunningClock {
    pub fn starting_at(step_began: Millis) -> Self {
        Self { step_began, since: Instant::now() }
    }

    pub fn now(&self) -> Millis {
        self.step_began + time::millis(self.since.elapsed())
    }
}

/// What was written no longer ago than this is surely still in the store. It is half of `offload_after`: the other half
/// is for clocks that differ, and for the time until the next round trip.
fn safe_age(offload: &Offload) -> Millis {
    time::millis(offload.policy().after) / 2
}

/// How far ahead a sender's clock may be.
fn tolerated_skew(offload: &Offload) -> Millis {
    safe_age(offload) / 2
}

/// A later time is from a clock that is too far ahead to tell a span's age.
fn latest_believable_time(offload: &Offload, now: Millis) -> u64 {
    Nanos::from_millis(now + tolerated_skew(offload)).0
}

fn is_new(trace: &Trace, offload: &Offload, now: Millis) -> bool {
    let just_now = Nanos::from_millis(now - safe_age(offload)).0..latest_believable_time(offload, now);
    let is_just_now = |member: &Member| just_now.contains(&member.item.start) && member.item.end < just_now.end;
    trace.has_root() && trace.members.iter().all(is_just_now)
}

/// A list stays if a span of any of its flushes is far in the future. A repeat could come at that time, and pass for new.
fn may_move(trace: &Trace, list_before: &Reply, offload: &Offload, now: Millis) -> Result<bool, StoreError> {
    let earlier = values::read_list::<FlushRecord>(list_before)?.into_iter().map(|(_, flush)| flush.latest_start);
    let latest_start = trace.members.iter().map(|member| member.item.start).chain(earlier).max().unwrap_or(0);
    Ok(latest_start < latest_believable_time(offload, now))
}

/// When a flush is recorded, the list shows what other partitions have added since its analysis. So an analysis must not
/// be used once such a record may have left the store.
pub(crate) fn may_have_moved_since(analysed_at: Millis, state: &State, now: Millis) -> bool {
    state.offload.as_ref().is_some_and(|offload| now - analysed_at > safe_age(offload))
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
        Some(offload) if offload.takes_list(before)? && may_move(trace, before, offload, now)? => {
            offload.offer_list(append, before)
        }
        _ => Ok(()),
    }
}

/// Adds what has moved to the lists that the store has just given for these traces, and puts it back into the store.
pub(crate) fn restore<'a>(
    lists: impl Iterator<Item = (&'a Trace, &'a mut Reply)>,
    state: &State,
    now: Millis,
) -> Result<(), StoreError> {
    struct Partial<'a> {
        trace: &'a Trace,
        key: Key,
        list: &'a mut Reply,
    }

    let Some(offload) = &state.offload else { return Ok(()) };
    let mut partial = Vec::new();
    for (trace, list) in lists {
        if !is_new(trace, offload, now) && !is_whole(trace, list, offload)? {
            partial.push(Partial { trace, key: state.key(Kind::Trace, trace.key), list });
        }
    }
    let located = offload.locate(&Vec::from_iter(partial.iter().map(|one| (&one.key, Shape::List))), now)?;
    let mut moved = Vec::new();
    let mut copies = Vec::new();
    for (one, its_copies) in partial.into_iter().zip(located) {
        if !its_copies.exist() || (is_signal(one.trace) && !state.signal_fetches.take(now)) {
            continue;
        }
        moved.push(one);
        copies.push(its_copies);
    }
    let fetched = offload.read(&copies, now)?;
    let erased = erased_among(moved.iter().map(|one| one.trace).zip(&fetched), state)?;
    let mut writes = Vec::new();
    for (Partial { key, list, .. }, earlier) in moved.into_iter().zip(fetched) {
        if earlier == Reply::Nothing {
            continue;
        }
        *list = long_list::merged([without_erased(earlier, &erased)?.entries(), list.entries()].into_iter())?;
        let ttl = state.settings.trace_retention.0;
        writes.extend(list.clone().value().map(|whole| Op::Prepend { key, list: whole, ttl }));
    }
    state.run(&writes).map(drop)
}

/// It has only log records with feedback or another signal.
fn is_signal(trace: &Trace) -> bool {
    !trace.has_facts && trace.members.iter().all(|member| member.item.is_signal)
}

/// Whether the list has all that can bear on these members of its trace.
fn is_whole(trace: &Trace, list: &Reply, offload: &Offload) -> Result<bool, StoreError> {
    let records = values::read_list::<FlushRecord>(list)?;
    // It has dropped its first flushes, and was completed before it was archived.
    if records.iter().any(|(_, flush)| flush.marks_archive) {
        return Ok(true);
    }
    // Only a list with an analysed flush ever moves. So nothing is missing if the first such flush followed no other.
    let Some((_, first)) = records.iter().find(|(_, flush)| flush.is_analysed()) else { return Ok(false) };
    // But `is_new` skips the look-up for a fresh root that reuses an old trace's ID. Spans that had moved before such a
    // root started well before it (at least 15 minutes, by default), so a member that old may be a repeat of one.
    let well_before = first.latest_start.saturating_sub(Nanos::from_millis(tolerated_skew(offload)).0);
    Ok(!first.follows_analysis && trace.members.iter().all(|member| member.item.start >= well_before))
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

fn erased_among<'a>(lists: impl Iterator<Item = (&'a Trace, &'a Reply)>, state: &State) -> Result<Erased, StoreError> {
    let mut candidates = Candidates::default();
    for (trace, list) in lists {
        for context in values::read_list::<FlushRecord>(list)?.iter().flat_map(|(_, flush)| &flush.contexts) {
            candidates.add_people(&trace.tenant, [&context.user, &context.anonymous]);
        }
    }
    state.look_up(&candidates)
}

/// A sweep does not reach Kafka, so erased people are taken out of what comes back from there.
fn without_erased(mut list: Reply, erased: &Erased) -> Result<Reply, StoreError> {
    for (id, mut flush) in values::read_list::<FlushRecord>(&list)? {
        if flushes::forget_people(&mut flush, erased) {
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
