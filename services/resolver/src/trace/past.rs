//! What is remembered of a trace, so that its late and repeated spans get the same answers.

use foldhash::{HashMap, HashSet};
use prost::Message;
use spanloom_model::Digest;
use spanloom_model::facts::Context;
use spanloom_store::{Op, Reply, StoreError};

use super::Analysis;
use crate::held::Held;
use crate::state::{Kind, State};
use crate::stored::{self, CallMemo, Memo, Piece, ThreadMemo};

/// Room for the IDs of about 400,000 spans.
const MAX_MEMO_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct Past {
    /// With the place of each one's context.
    spans: HashMap<u64, Option<usize>>,
    logs: HashSet<u64>,
    pub(super) contexts: Vec<Context>,
    pub(super) has_ai: bool,
    pub(super) calls: Vec<CallMemo>,
    pub(super) above_calls: HashSet<u64>,
    /// Spans that describe a counted call.
    pub(super) call_spans: HashSet<u64>,
    pub(super) threads: Vec<ThreadMemo>,
    /// Decided for these same records by an attempt that was not committed. Others may have built on them.
    pub(super) attempts: Vec<ThreadMemo>,
}

impl Past {
    pub fn read(reply: &Reply, piece: &Piece) -> Result<Self, StoreError> {
        let mut past = Self::default();
        for (_, memo) in stored::read_list::<Memo>(reply)? {
            if !memo.piece.precedes(piece) {
                past.attempts.extend(memo.threads);
                continue;
            }
            let place =
                |index: usize| Some(*memo.context_of.get(index)? as usize).filter(|place| *place < memo.contexts.len());
            let first = past.contexts.len();
            past.spans.extend(
                memo.spans.iter().enumerate().map(|(index, id)| (*id, place(index).map(|place| first + place))),
            );
            past.logs.extend(memo.logs);
            past.contexts.extend(memo.contexts);
            past.has_ai |= memo.has_ai;
            past.call_spans
                .extend(memo.calls.iter().filter(|call| !call.from_log).map(|call| call.span_id).chain(memo.folded));
            past.calls.extend(memo.calls);
            past.above_calls.extend(memo.above_calls);
            past.threads.extend(memo.threads);
        }
        Ok(past)
    }

    pub fn has_context(&self) -> bool {
        !self.contexts.is_empty()
    }

    pub(super) fn context_of(&self, span_id: u64) -> Option<usize> {
        *self.spans.get(&span_id)?
    }

    pub fn drop_repeats(&self, trace: &mut Held) {
        if self.spans.is_empty() && self.logs.is_empty() {
            return;
        }
        trace.members.retain(|member| {
            let is_repeat = if member.is_log {
                self.logs.contains(&member.item.log_id)
            } else {
                self.spans.contains_key(&member.item.span_id)
            };
            *(if member.is_log { &mut trace.repeated_logs } else { &mut trace.repeated_spans }) +=
                usize::from(is_repeat);
            !is_repeat
        });
    }
}

fn ids(trace: &Held) -> Memo {
    let of = |logs: bool| trace.members.iter().filter(move |member| member.is_log == logs).map(|member| &member.item);
    let (spans, logs) = (of(false).map(|span| span.span_id).collect(), of(true).map(|log| log.log_id).collect());
    Memo { piece: Piece { trace: 0, ..trace.piece() }, spans, logs, ..Memo::default() }
}

fn append(trace: &Held, memo: &Memo, state: &State) -> Op {
    let Piece { source, first, last, .. } = memo.piece;
    let id = Digest::of(&[&source.to_le_bytes(), &first.to_le_bytes(), &last.to_le_bytes()]).short();
    let ttl = if memo.has_ai { state.settings.trace_retention } else { state.settings.duplicate_window };
    Op::Append {
        key: state.key(Kind::Trace, trace.key),
        id,
        value: memo.encode_to_vec(),
        max_bytes: MAX_MEMO_BYTES,
        ttl: ttl.0,
    }
}

/// Asks for the trace's memos. A plain trace has nothing to decide, so the same command leaves its own.
pub(crate) fn recall(trace: &mut Held, state: &State) -> Op {
    if trace.has_facts {
        return Op::Get(state.key(Kind::Trace, trace.key));
    }
    trace.unpack();
    append(trace, &ids(trace), state)
}

pub(crate) fn remember(trace: &Held, analysis: &Analysis, state: &State) -> Op {
    let spans = trace.members.iter().zip(&analysis.contexts.place).filter(|(member, _)| !member.is_log);
    let counted = || analysis.calls.iter().filter(|call| call.counted);
    let has_root = trace.members.iter().any(|member| !member.is_log && member.item.parent_span_id == 0);
    let memo = Memo {
        context_of: spans.map(|(_, place)| *place as u32).collect(),
        contexts: analysis.contexts.all.clone(),
        has_ai: analysis.has_ai,
        calls: counted().map(|call| call.memo()).collect(),
        above_calls: analysis.above_calls.clone(),
        folded: counted().flat_map(|call| &call.duplicates).map(|id| id.number()).collect(),
        threads: analysis.threads.iter().map(|thread| thread.memo(has_root)).collect(),
        ..ids(trace)
    };
    append(trace, &memo, state)
}
