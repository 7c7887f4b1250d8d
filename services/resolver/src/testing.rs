//! Made-up traces for the unit tests, and a resolver to send them to.

use std::sync::Arc;

use prost::Message as _;
use serde_json::Value;
use spanloom_matching::Fingerprinter;
use spanloom_model::envelope::{self, Content, Envelope, Group, Item};
use spanloom_model::facts::{Call, Context, Facts, Operation};
use spanloom_model::message::{Message, Part, Role};
use spanloom_model::usage::Usage;
use spanloom_model::usage::UsageKind;
use spanloom_model::{Digest, Tenant, TraceId};
use spanloom_prices::Prices;
use spanloom_runner::{Clock, Input, Outbox, Position, Service, Topic};
use spanloom_store::{Keyspace, Store};

use crate::trace::Trace;
use crate::{Resolver, ResolverSettings};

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

/// It starts in second number `id`, and takes a second, or a minute if it is a root. A parent of 0 is none.
pub fn span(id: u64, parent: u64) -> Span {
    let item = Item { span_id: id, parent_span_id: parent, facts: Some(Box::default()), ..Item::default() };
    Span { item, instrumentation: "app" }.during(id, id + if parent == 0 { 60 } else { 1 })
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

    /// Makes it the call that gives reply number `turn`, from 1, of a dialogue that is always the same. Its prompt has
    /// all that came before. Each reply is long enough to be strong evidence.
    pub fn turn(mut self, turn: usize) -> Self {
        let fingerprinter = Fingerprinter::new("");
        let fingerprint = |role, text: String| {
            fingerprinter.reply(&Message { role, parts: vec![Part::Text { content: text.into() }] })
        };
        let mut input = Vec::new();
        for city in &["Porto", "Kyoto", "Oslo", "Lima", "Cairo", "Perth"][..turn] {
            let reply =
                format!("In {city}, start at the old market, walk along the water, and end the day at a museum.");
            input.push(fingerprint(Role::User, format!("What should I see in {city}?")));
            input.push(fingerprint(Role::Assistant, reply));
        }
        let output = input.split_off(input.len() - 1);
        self.item.content = Some(Box::new(Content { input, output, ..Content::default() }));
        self
    }

    pub fn task_outcome(mut self, outcome: &str) -> Self {
        self.facts().task_outcome = outcome.into();
        self
    }

    /// It gets no reply.
    pub fn failed(mut self) -> Self {
        self.item.error = true;
        self.item.content.get_or_insert_default().output.clear();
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

/// A whole resolver, with default settings.
pub struct Harness {
    resolver: Resolver,
    next_offset: i64,
}

impl Harness {
    pub fn new(store: Arc<dyn Store>) -> Self {
        let prices = Prices::load(&Default::default()).unwrap();
        let resolver = Resolver::new(&ResolverSettings::default(), prices, store, Keyspace::new("test"));
        Self { resolver, next_offset: 0 }
    }

    /// Spans that start in the same second are in the same trace.
    pub fn send(&mut self, span: &Span, partition: u32) {
        let trace_id = u128::from(span.item.start / SECOND).to_be_bytes().to_vec().into();
        let groups = vec![Group { items: vec![span.item.clone()], ..Group::default() }];
        let payload = Envelope { version: envelope::VERSION, trace_id, groups, ..Envelope::default() }.encode_to_vec();
        let position = Position { topic_id: 0, source: partition, offset: self.next_offset };
        self.next_offset += 1;
        let input = Input { position, ..Input::new(Topic::Traces, &payload, 0) };
        assert!(self.resolver.accept(&input, &mut Outbox::new(1 << 20)).is_ok());
    }

    /// Makes all that is held leave, and returns its records.
    pub fn flush(&mut self) -> Vec<Value> {
        let mut outbox = Outbox::new(1 << 20);
        self.resolver.advance(&Clock { finishing: true, ..Clock::caught_up(1) }, &mut outbox).unwrap();
        let records = outbox.outputs().filter(|output| output.topic == Topic::Records);
        records.map(|output| serde_json::from_slice(output.payload).unwrap()).collect()
    }
}
