//! What a trace's flush records say of it, so that its late and repeated spans get the same answers.
//!
//! A flush is recorded before its Kafka transaction commits, so a record may stand for an attempt that failed. Within a
//! partition the offsets tell, since flushes leave in order. Once partitions are added, a trace can be in two, and then
//! the order of the list tells: whichever partition listed a span first publishes it, now or on its replay.

use foldhash::{HashMap, HashSet};
use spanloom_model::Millis;
use spanloom_model::facts::Context;
use spanloom_store::{Reply, StoreError};

use super::Call;
use crate::state::values::{self, FlushRecord, OffsetRange, StoredCall, StoredPart, StoredToolCall};
use crate::trace::{MemberId, Outputs, Trace};

#[derive(Default)]
pub(crate) struct TraceHistory {
    /// The published spans, each with the index of its context.
    spans: HashMap<u64, Option<usize>>,
    logs: HashSet<u64>,
    /// The bits of the [`Outputs`] that became dead letters.
    unpublished: HashMap<MemberId, u32>,
    pub(super) contexts: Vec<Context>,
    pub(super) has_ai: bool,
    pub(super) calls: Vec<StoredCall>,
    /// Spans that had not come, and have a counted call beneath them.
    pub(super) above_calls: HashSet<u64>,
    /// Spans that describe a counted call.
    pub(super) call_spans: HashSet<u64>,
    /// By their `span_id`.
    pub(super) tool_calls: HashMap<u64, StoredToolCall>,
    pub(super) parts: Vec<StoredPart>,
    /// Decided by an attempt that was not committed, or on an earlier topic. Other turns may have joined them since, so
    /// the decisions stand, though nothing of them counts as published.
    pub(super) attempts: Vec<StoredPart>,
    /// When the earliest flush's input reached Kafka.
    pub(super) first_ingested: Option<Millis>,
    /// The IDs of the flush records of other partitions.
    pub(super) foreign_flushes: Vec<u64>,
    /// The flushes that became dead letters.
    pub(super) set_aside: Vec<OffsetRange>,
}

/// What a flush record is to the flush that reads it.
enum Relation {
    /// Its input became dead letters, or came through an earlier topic. Nothing in it counts as published.
    Void,
    /// An attempt at this flush's own input, which was not committed.
    OwnAttempt,
    OtherPartition,
    EarlierFlush,
}

impl Relation {
    fn of(recorded: &OffsetRange, own: &OffsetRange, set_aside: &[OffsetRange]) -> Self {
        if !recorded.is_in_topic_of(own) || set_aside.iter().any(|void| void.includes_start_of(recorded)) {
            Self::Void
        } else if recorded.is_in_other_partition_than(own) {
            Self::OtherPartition
        } else if recorded.last >= own.first {
            Self::OwnAttempt
        } else {
            Self::EarlierFlush
        }
    }
}

impl TraceHistory {
    /// `list` is the trace's flush records, and `own` the input that is being flushed now.
    pub fn read(list: &Reply, own: &OffsetRange) -> Result<Self, StoreError> {
        let flushes = values::read_list::<FlushRecord>(list)?;
        let set_aside = flushes.iter().filter(|(_, flush)| flush.set_aside).map(|(_, flush)| flush.range).collect();
        let mut history = Self { set_aside, ..Self::default() };
        // What the attempts at this flush have listed, once the first of them is reached.
        let mut attempted: Option<HashSet<MemberId>> = None;
        for (id, flush) in flushes {
            if flush.range.is_in_other_partition_than(own) {
                history.foreign_flushes.push(id);
            }
            match (Relation::of(&flush.range, own, &history.set_aside), &attempted) {
                (Relation::Void, _) => history.attempts.extend(flush.parts),
                (Relation::OwnAttempt, _) => {
                    attempted.get_or_insert_default().extend(flush.member_ids());
                    history.attempts.extend(flush.parts);
                }
                // It came after our attempt, and left to us what that had listed. It publishes only the rest.
                (Relation::OtherPartition, Some(attempted)) => {
                    flush.member_ids().filter(|id| !attempted.contains(id)).for_each(|id| history.add_id(id));
                }
                (Relation::OtherPartition, None) | (Relation::EarlierFlush, _) => history.add(flush),
            }
        }
        Ok(history)
    }

    fn add_id(&mut self, id: MemberId) {
        if id.is_log {
            self.logs.insert(id.number);
        } else {
            self.spans.entry(id.number).or_default();
        }
    }

    fn add(&mut self, flush: FlushRecord) {
        // A replayed dead letter has now been published, unless this flush lists it again.
        if !self.unpublished.is_empty() {
            for id in flush.member_ids() {
                self.unpublished.remove(&id);
            }
        }
        for failed in &flush.unpublished {
            let id = MemberId { is_log: failed.is_log, number: failed.id };
            *self.unpublished.entry(id).or_default() |= failed.outputs;
        }
        self.spans.reserve(flush.spans.len());
        for (index, span_id) in flush.spans.iter().enumerate() {
            let context = flush.context_of.get(index).map(|context| *context as usize);
            let context = context.filter(|context| *context < flush.contexts.len());
            self.spans.insert(*span_id, context.map(|context| self.contexts.len() + context));
        }
        self.logs.extend(flush.logs);
        self.contexts.extend(flush.contexts);
        self.has_ai |= flush.has_ai;
        self.call_spans.extend(flush.calls.iter().filter(|call| !call.from_log).map(|call| call.span_id));
        self.call_spans.extend(flush.folded);
        self.calls.extend(flush.calls);
        self.above_calls.extend(flush.above_calls);
        self.tool_calls.extend(flush.tool_calls.into_iter().map(|call| (call.span_id, call)));
        self.parts.extend(flush.parts);
        self.first_ingested = self.first_ingested.or(flush.provenance.map(|provenance| provenance.ingested));
    }

    pub fn has_context(&self) -> bool {
        !self.contexts.is_empty()
    }

    /// The index in `contexts` for a span that has been published.
    pub(super) fn context_of(&self, span_id: u64) -> Option<usize> {
        *self.spans.get(&span_id)?
    }

    /// A repeat stays only if some of its outputs became dead letters, and then gets just those.
    pub fn drop_repeats(&self, trace: &mut Trace) {
        if self.spans.is_empty() && self.logs.is_empty() {
            return;
        }
        trace.members.retain_mut(|member| {
            let id = member.id();
            let is_repeat =
                if id.is_log { self.logs.contains(&id.number) } else { self.spans.contains_key(&id.number) };
            if is_repeat {
                member.outputs = self.unpublished.get(&id).map_or(Outputs::NONE, |bits| Outputs(*bits));
            }
            member.outputs != Outputs::NONE
        });
    }

    /// A replayed span stands for a call if it did the first time, though the spans around it are missing now.
    pub(super) fn restore_counted(&self, calls: &mut [Call], trace: &Trace) {
        for call in calls.iter_mut().filter(|call| trace.members[call.source.member].outputs != Outputs::ALL) {
            let source = call.source;
            call.counted = self.calls.iter().any(|old| old.span_id == source.span_id && old.from_log == source.is_log);
        }
    }
}
