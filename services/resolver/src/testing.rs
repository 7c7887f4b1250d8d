//! Made-up traces for the unit tests.

use spanloom_model::envelope::{Envelope, Group, Item};
use spanloom_model::facts::{Call, Context, Facts, Operation, Usage};
use spanloom_model::usage::UsageKind;
use spanloom_model::{Digest, Tenant, TraceId};
use spanloom_runner::Position;

use crate::trace::Trace;

pub const SECOND: u64 = 1_000_000_000;

/// Input, output, cache read, cache write and reasoning, with `-` for unknown. Those left off are unknown too.
pub fn usage(counts: &str) -> Usage {
    let mut counts = counts.split_whitespace();
    Usage::from_fn(|_: UsageKind| counts.next()?.parse().ok())
}

#[derive(Clone)]
pub struct Span {
    item: Item,
    instrumentation: &'static str,
}

/// It takes second number `id`. A parent of 0 is none.
pub fn span(id: u64, parent: u64) -> Span {
    let item = Item { span_id: id, parent_span_id: parent, facts: Some(Box::default()), ..Item::default() };
    Span { item, instrumentation: "app" }.during(id, id + 1)
}

pub fn chat(id: u64, parent: u64, counts: &str) -> Span {
    span(id, parent).operation(Operation::Chat).call(|call| call.usage = usage(counts))
}

/// A summary that lasts as long as the whole trace.
pub fn agent(id: u64, parent: u64, counts: &str) -> Span {
    chat(id, parent, counts).operation(Operation::InvokeAgent).call(|call| call.summary = true).during(1, 100)
}

impl Span {
    fn facts(&mut self) -> &mut Facts {
        self.item.facts.get_or_insert_default()
    }

    pub fn during(mut self, start_second: u64, end_second: u64) -> Self {
        self.item.start = start_second * SECOND;
        self.item.end = end_second * SECOND;
        self
    }

    pub fn by(self, instrumentation: &'static str) -> Self {
        Self { instrumentation, ..self }
    }

    pub fn operation(mut self, operation: Operation) -> Self {
        self.facts().operation = operation.into();
        self
    }

    pub fn call(mut self, change: impl FnOnce(&mut Call)) -> Self {
        change(self.facts().call.get_or_insert_default());
        self
    }

    pub fn context(mut self, context: Context) -> Self {
        self.facts().context = context;
        self
    }
}

/// Its members are in the order of `spans`.
pub fn trace(spans: &[Span]) -> Trace {
    let mut trace = Trace::new(Tenant::default(), TraceId([1; 16]), Digest([1; 16]), false, Position::default());
    let group =
        |span: &Span| Group { scope: span.instrumentation.into(), items: vec![span.item.clone()], ..Group::default() };
    trace.add_members(Envelope { groups: spans.iter().map(group).collect(), ..Envelope::default() }, 0, &[]);
    trace
}
