//! Everything that can be worked out from one trace: who each span is for, which calls are real, and its turns.

mod call;
mod contexts;
mod history;
mod logs;
mod nesting;
mod pairing;
mod parts;
mod tree;
mod turn;

pub(crate) use call::Call;
use foldhash::HashSet;
pub(crate) use history::{TraceHistory, is_of_other_partition};
pub(crate) use parts::{ConversationPart, Scope, ScopeKind};
use spanloom_model::{Millis, Nanos};
use spanloom_prices::Prices;

use self::contexts::Contexts;
use self::tree::Tree;
use crate::hold::Held;
use crate::state::values::OffsetRange;

/// Refers to a trace's members by their place.
pub(crate) struct Analysis {
    /// The trace has AI activity or an entity, here or in an earlier piece.
    pub has_ai: bool,
    pub tree: Tree,
    pub contexts: Contexts,
    /// In the order in which they started.
    pub calls: Vec<Call>,
    /// Spans yet to come that have a call beneath them.
    pub above_calls: Vec<u64>,
    pub threads: Vec<ConversationPart>,
    thread_of_context: Vec<Option<usize>>,
    /// For each task that ends here, the member with its outcome.
    pub outcomes: Vec<usize>,
    /// When the trace's first piece reached Kafka. A late span is as old as its trace to an erasure.
    pub first_ingested: Millis,
    /// The memos of other partitions that it has allowed for.
    pub foreign_entries: Vec<u64>,
    /// The trace's pieces that became dead letters.
    pub set_aside: Vec<OffsetRange>,
}

impl Analysis {
    pub fn new(trace: &Held, history: &TraceHistory, prices: &mut Prices) -> Self {
        let tree = Tree::new(&trace.members);
        let contexts = Contexts::new(&trace.members, &tree, history);
        let (mut calls, above_calls) = nesting::calls(trace, &tree, history);
        pairing::fold_twins(&mut calls, trace, &contexts, history);
        logs::attach(&mut calls, trace, history);
        calls.sort_by_key(|call| (call.start, call.end, call.id));
        nesting::drop_totals(&mut calls);
        history.restore_counted(&mut calls, trace);
        for call in calls.iter_mut().filter(|call| call.counted) {
            call.cost = prices.cost(&call.facts, Nanos(call.start));
        }
        let mut ended = HashSet::default();
        let ends_task = |index: &usize| {
            let task = &contexts.of(*index).task;
            trace.members[*index].facts().is_some_and(|facts| !facts.task_outcome.is_empty())
                && !task.is_empty()
                && ended.insert(task)
        };
        let outcomes = (0..trace.members.len()).filter(ends_task).collect();
        Self {
            has_ai: history.has_ai || trace.has_ai,
            tree,
            contexts,
            calls,
            above_calls,
            threads: Vec::new(),
            thread_of_context: Vec::new(),
            outcomes,
            first_ingested: history.first_ingested.unwrap_or(Millis::MAX).min(trace.first_ingested),
            foreign_entries: history.foreign_entries.clone(),
            set_aside: history.set_aside.clone(),
        }
    }

    pub fn thread_of(&self, member: usize) -> Option<&ConversationPart> {
        self.threads.get((*self.thread_of_context.get(self.contexts.place[member])?)?)
    }
}
