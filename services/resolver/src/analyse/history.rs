//! What a trace's memos say of its earlier pieces, so that its late and repeated spans get the same answers.
//!
//! A memo is written before its piece is committed, so it may stand for an attempt that failed. Within a partition,
//! offsets tell: pieces leave in order. Once partitions are added, a trace can be in two, and then the order of the
//! list tells. Whichever partition listed a span first publishes it, now or when it does that work again.

use foldhash::{HashMap, HashSet};
use spanloom_model::Millis;
use spanloom_model::facts::Context;
use spanloom_store::{Reply, StoreError};

use super::Call;
use crate::hold::{Held, Outputs};
use crate::state::values::{self, FlushRecord, OffsetRange, StoredCall, StoredPart};

#[derive(Default)]
pub(crate) struct TraceHistory {
    /// With the place of each one's context.
    spans: HashMap<u64, Option<usize>>,
    logs: HashSet<u64>,
    /// By [`crate::hold::Member::identity`].
    unpublished: HashMap<(bool, u64), u32>,
    pub(super) contexts: Vec<Context>,
    pub(super) has_ai: bool,
    pub(super) calls: Vec<StoredCall>,
    pub(super) above_calls: HashSet<u64>,
    /// Spans that describe a counted call.
    pub(super) call_spans: HashSet<u64>,
    pub(super) threads: Vec<StoredPart>,
    /// Decided for these same records by an attempt that was not committed, or on an earlier topic. Others may have
    /// built on them.
    pub(super) attempts: Vec<StoredPart>,
    /// When the earliest piece reached Kafka.
    pub(super) first_ingested: Option<Millis>,
    /// The entries of other partitions that were in the list.
    pub(super) foreign_entries: Vec<u64>,
    /// The pieces that became dead letters.
    pub(super) set_aside: Vec<OffsetRange>,
}

pub(crate) fn is_of_other_partition(memo: &FlushRecord, range: &OffsetRange) -> bool {
    memo.range.is_in_topic_of(range) && !memo.range.is_in_partition_of(range)
}

fn identities(memo: &FlushRecord) -> impl Iterator<Item = (bool, u64)> {
    memo.spans.iter().map(|id| (false, *id)).chain(memo.logs.iter().map(|id| (true, *id)))
}

/// What a memo is to the piece that reads it.
enum Relation {
    /// Its records became dead letters, or came through an earlier topic. Nothing in it counts as published.
    Void,
    /// An attempt at this piece's own records, which was not committed.
    OwnAttempt,
    OtherPartition,
    EarlierPiece,
}

impl Relation {
    fn of(memo: &FlushRecord, range: &OffsetRange, set_aside: &[OffsetRange]) -> Self {
        if !memo.range.is_in_topic_of(range) || set_aside.iter().any(|void| void.includes_start_of(&memo.range)) {
            Self::Void
        } else if is_of_other_partition(memo, range) {
            Self::OtherPartition
        } else if memo.range.last >= range.first {
            Self::OwnAttempt
        } else {
            Self::EarlierPiece
        }
    }
}

impl TraceHistory {
    pub fn read(reply: &Reply, range: &OffsetRange) -> Result<Self, StoreError> {
        let memos = values::read_list::<FlushRecord>(reply)?;
        let set_aside = memos.iter().filter(|(_, memo)| memo.set_aside).map(|(_, memo)| memo.range).collect();
        let mut history = Self { set_aside, ..Self::default() };
        // What attempts at this piece have listed so far.
        let mut listed: Option<HashSet<(bool, u64)>> = None;
        for (entry, memo) in memos {
            history.foreign_entries.extend(is_of_other_partition(&memo, range).then_some(entry));
            match (Relation::of(&memo, range, &history.set_aside), &listed) {
                (Relation::Void, _) => history.attempts.extend(memo.threads),
                (Relation::OwnAttempt, _) => {
                    listed.get_or_insert_default().extend(identities(&memo));
                    history.attempts.extend(memo.threads);
                }
                // It came after this piece and has allowed for it, so only what it was the first to list is past.
                (Relation::OtherPartition, Some(listed)) => {
                    for (is_log, id) in identities(&memo).filter(|identity| !listed.contains(identity)) {
                        history.add_id(is_log, id);
                    }
                }
                (Relation::OtherPartition, None) | (Relation::EarlierPiece, _) => history.add(memo),
            }
        }
        Ok(history)
    }

    fn add_id(&mut self, is_log: bool, id: u64) {
        if is_log {
            self.logs.insert(id);
        } else {
            self.spans.entry(id).or_default();
        }
    }

    fn add(&mut self, memo: FlushRecord) {
        if !self.unpublished.is_empty() {
            for identity in identities(&memo) {
                self.unpublished.remove(&identity);
            }
        }
        for part in &memo.unpublished {
            *self.unpublished.entry((part.is_log, part.id)).or_default() |= part.outputs;
        }
        let place =
            |index: usize| Some(*memo.context_of.get(index)? as usize).filter(|place| *place < memo.contexts.len());
        let first = self.contexts.len();
        self.spans
            .extend(memo.spans.iter().enumerate().map(|(index, id)| (*id, place(index).map(|place| first + place))));
        self.logs.extend(memo.logs);
        self.contexts.extend(memo.contexts);
        self.has_ai |= memo.has_ai;
        self.call_spans
            .extend(memo.calls.iter().filter(|call| !call.from_log).map(|call| call.span_id).chain(memo.folded));
        self.calls.extend(memo.calls);
        self.above_calls.extend(memo.above_calls);
        self.threads.extend(memo.threads);
        self.first_ingested = self.first_ingested.or(memo.provenance.map(|provenance| provenance.ingested));
    }

    pub fn has_context(&self) -> bool {
        !self.contexts.is_empty()
    }

    pub(super) fn context_of(&self, span_id: u64) -> Option<usize> {
        *self.spans.get(&span_id)?
    }

    /// A repeat stays for the sake of any outputs that it still lacks.
    pub fn drop_repeats(&self, trace: &mut Held) {
        if self.spans.is_empty() && self.logs.is_empty() {
            return;
        }
        trace.members.retain_mut(|member| {
            let (is_log, id) = member.identity();
            let is_repeat = if is_log { self.logs.contains(&id) } else { self.spans.contains_key(&id) };
            if is_repeat {
                member.outputs = Outputs(self.unpublished.get(&(is_log, id)).copied().unwrap_or(0));
            }
            member.outputs != Outputs(0)
        });
    }

    /// A span that comes again stands for a call if it did the first time, though the spans around it are missing now.
    pub(super) fn restore_counted(&self, calls: &mut [Call], trace: &Held) {
        for call in calls.iter_mut().filter(|call| trace.members[call.member].outputs != Outputs::ALL) {
            let is_same = |memo: &StoredCall| (memo.span_id, memo.from_log) == (call.span_id, call.from_log);
            call.counted = self.calls.iter().any(is_same);
        }
    }
}
