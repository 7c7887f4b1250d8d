//! Measures how well conversations are found, on seeded chats whose conversations are known.
//!
//! A [`Style`] is one way in which apps build their prompts, and an [`Order`] one way in which their turns reach Kafka.
//! The services run in process, on a clock that follows the traffic, so waits and merges are as they are live.

mod dialogue;
mod edited;
mod embedded;
mod shared;
mod styles;

use fastrand::Rng;
use serde_json::{Value, json};
use spanloom_model::{Millis, Nanos, SpanId, TraceId};
use spanloom_otlp::build::{SpanBuilder, export_request};
use spanloom_runner::{Clock, Output, Pipeline, Service, Submission, Topic};
pub use styles::{STYLES, Style};

use self::styles::Turn;
use crate::audit::{Audit, Grouping};
use crate::traffic::Truth;

const SECOND: Millis = 1_000;
const EPOCH: Millis = 1_790_000_000 * SECOND;
/// All conversations start within this time, so that each user has several open at once.
const STARTS_WITHIN: Millis = 1_800 * SECOND;
const CONVERSATIONS_PER_USER: u32 = 6;
const PRODUCERS: usize = 8;
const MAX_LAG: Millis = 600 * SECOND;
const MAX_RECORD_BYTES: usize = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Each turn reaches Kafka as it ends.
    Timely,
    /// All turns reach Kafka at once, in any order. That is how `spanloom enrich` reads its files.
    Bulk,
    /// Turns are spread over eight producers, each up to ten minutes late.
    Lagging,
    /// Each turn comes at any time in half an hour, after all have ended.
    Shuffled,
}

impl Order {
    pub const ALL: [Self; 4] = [Self::Timely, Self::Bulk, Self::Lagging, Self::Shuffled];
}

#[derive(Clone, Copy)]
pub struct Trial<'a> {
    /// The conversations take them in turn, all in one service.
    pub styles: &'a [Style],
    pub order: Order,
    pub conversations: u32,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// By the IDs that the enriched spans carry.
    pub before_merges: Grouping,
    pub after_merges: Grouping,
}

/// One turn's trace, as an export request.
pub struct Export {
    pub payload: Vec<u8>,
    arrival: Millis,
}

impl Trial<'_> {
    /// `services` are a labeler and a resolver, with an empty store.
    pub fn run(&self, services: Vec<Box<dyn Service>>) -> Outcome {
        let mut truth = Truth::default();
        let exports = self.traffic(&mut truth);
        let mut audit = Audit::default();
        let sink = |output: Output<'_>| {
            if output.topic == Topic::Records {
                audit.take(output.topic, output.payload);
            }
        };
        let mut pipeline = Pipeline::new(services, MAX_RECORD_BYTES, sink);
        for (offset, Export { payload, arrival }) in (0..).zip(&exports) {
            pipeline.advance(Clock::caught_up(*arrival)).unwrap();
            let topic = Topic::SpanInput;
            pipeline
                .submit(&Submission { topic, origin: "", offset, headers: &[], payload, ingested: *arrival })
                .unwrap();
        }
        pipeline.finish().unwrap();
        drop(pipeline);
        Outcome { before_merges: audit.grouping(&truth, false), after_merges: audit.grouping(&truth, true) }
    }

    /// In the order of arrival. A seed gives the same turns in every order.
    pub fn traffic(&self, truth: &mut Truth) -> Vec<Export> {
        let mut random = Rng::with_seed(self.seed);
        let mut exports = Vec::new();
        for conversation in 0..self.conversations {
            let user = format!("user-{}", conversation / CONVERSATIONS_PER_USER);
            let mut time = EPOCH + random.i64(0..STARTS_WITHIN);
            let style = self.styles[conversation as usize % self.styles.len()];
            for turn in (style.turns)(&dialogue::invent(&mut random), &user, &mut random) {
                let trace_id = TraceId(random.u128(1..).to_be_bytes());
                truth.conversations.insert(trace_id, conversation);
                let end = time + turn.calls.len() as Millis * SECOND;
                exports.push(Export { payload: export(&turn, trace_id, time, end), arrival: end });
                // The user reads the reply, and types.
                time = end + random.i64(4 * SECOND..60 * SECOND);
            }
        }
        let lags = [(); PRODUCERS].map(|()| random.i64(0..MAX_LAG));
        let last = exports.iter().map(|export| export.arrival).max().unwrap_or(EPOCH);
        for export in &mut exports {
            match self.order {
                Order::Timely => {}
                Order::Bulk => export.arrival = last,
                Order::Lagging => export.arrival += lags[random.usize(..PRODUCERS)],
                Order::Shuffled => export.arrival = last + random.i64(0..STARTS_WITHIN),
            }
        }
        if self.order == Order::Bulk {
            random.shuffle(&mut exports);
        }
        exports.sort_by_key(|export| export.arrival);
        exports
    }
}

/// A root span, and a span of one second for each call.
fn export(turn: &Turn, trace_id: TraceId, start: Millis, end: Millis) -> Vec<u8> {
    let span_id = |number: i64| SpanId::from_number(number as u64 + 1).unwrap();
    let span = |number: i64, name: &str, start: Millis, end: Millis| {
        SpanBuilder::new(trace_id, span_id(number), name).times(Nanos::from_millis(start), Nanos::from_millis(end))
    };
    let text = |messages: &[Value]| (!messages.is_empty()).then(|| json!(messages).to_string());
    let mut spans = Vec::new();
    for (number, call) in (1..).zip(&turn.calls) {
        let attributes = json!({
            "gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o-mini",
            "gen_ai.input.messages": text(&call.input), "gen_ai.output.messages": text(&call.output),
            "gen_ai.response.id": call.response_id, "gen_ai.request.previous_response_id": call.previous_response_id,
        });
        let call_end = start + number * SECOND;
        spans
            .push(span(number, "chat", call_end - SECOND, call_end).parent(span_id(0)).attributes(&attributes).build());
    }
    spans.push(span(0, "POST /chat", start, end).attributes(&turn.on_root).build());
    export_request(&json!({"service.name": "chat"}), "app", &spans)
}
