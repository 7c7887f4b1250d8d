//! Joins the signals whose targets have moved to Kafka.
//!
//! That takes a fetch, which is slow beside a read of the store. So [`crate::Feedback`] passes such signals on to a topic
//! and a consumer of their own. A flood of them waits there, and not in front of fresh ones.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use spanloom_model::Millis;
use spanloom_model::record::JoinedBy;
use spanloom_model::signal::Signal;
use spanloom_offload::Offload;
use spanloom_runner::{
    Accepted, Backlog, Clock, Failure, Input, Outbox, PANICKED, Service, Subscription, Tally, Topic, isolate_panics,
};
use spanloom_store::{Keyspace, Store, StoreError};

use crate::FeedbackSettings;
use crate::duplicates::Change;
use crate::join::wanted;
use crate::lookup::{Reach, find_targets};
use crate::publish::publish;
use crate::queue::{Queue, Waiting};
use crate::service::{decode_versioned, release};
use crate::stored::Storage;

const VERSION: u32 = 1;
/// After this long it gives the runner a turn, to commit and to poll.
const STEP_TIME: Duration = Duration::from_millis(500);
/// Of `feedback.memory_budget`. It reads no further while it holds more.
const BUDGET_DIVISOR: usize = 8;

/// A record of the late-signals topic. It is known to be no repeat.
#[derive(Serialize, Deserialize)]
struct LateSignal<S, C> {
    version: u32,
    signal: S,
    change: Option<C>,
    /// See [`Waiting::since`].
    since: Millis,
}

/// Says whether the record fits.
pub(crate) fn pass_on(waiting: &Waiting, outbox: &mut Outbox) -> bool {
    let Waiting { signal, change, since, .. } = waiting;
    let key = signal.tenant.record_key(&signal.id);
    outbox.push_json(
        Topic::LateSignals,
        key.as_bytes(),
        &LateSignal { version: VERSION, signal, change: change.as_ref(), since: *since },
    )
}

pub struct LateFeedback {
    settings: FeedbackSettings,
    storage: Storage,
    queue: Queue,
}

impl LateFeedback {
    pub const NAME: &str = "late-feedback";
    /// A record that is passed over. It serves to try the right to write to the topic.
    pub const PROBE: &[u8] = b"{}";

    pub fn new(settings: &FeedbackSettings, store: Arc<dyn Store>, keyspace: Keyspace, offload: Arc<Offload>) -> Self {
        let storage = Storage { store, keyspace, ttl: settings.retention.0, offload: Some(offload) };
        Self { settings: settings.clone(), storage, queue: Queue::default() }
    }

    fn attempt(&self, batch: &mut [Waiting], now: Millis, outbox: &mut Outbox) -> Result<(), StoreError> {
        let signals: Vec<&Signal> = batch.iter().map(|waiting| &waiting.signal).collect();
        let targets = find_targets(&signals, Reach::StoreAndKafka(now), &self.storage)?;
        let exact_wait = self.settings.exact_wait.min(self.settings.wait).millis();
        for (waiting, target) in batch.iter_mut().zip(targets) {
            // Every other wait was over before the signal came here. But the index does not tell a trace's spans.
            let lacks_span = wanted(&waiting.signal) == JoinedBy::Span
                && target.as_ref().is_some_and(|target| target.joined_by != JoinedBy::Span);
            if lacks_span && now < waiting.since + exact_wait && !waiting.must_leave {
                continue;
            }
            if publish(&waiting.signal, waiting.change.as_deref(), target.as_ref(), outbox) {
                release(waiting, Tally::items_out("signal"), outbox);
            } else {
                set_aside(waiting, "too_large", "a feedback record does not fit", outbox);
            }
        }
        Ok(())
    }
}

/// The signal keeps its claim, since its dead letter is replayed to this topic, where no claim is checked.
fn set_aside(waiting: &mut Waiting, reason: &'static str, detail: &str, outbox: &mut Outbox) {
    outbox.reject(waiting.position, reason, detail);
    release(waiting, Tally::dead_lettered("signal"), outbox);
}

impl Service for LateFeedback {
    fn subscription(&self) -> Subscription {
        Subscription {
            needs_store: true,
            pausable: Some(Topic::LateSignals),
            ..Subscription::new(Self::NAME, &[Topic::LateSignals])
        }
    }

    fn accept(&mut self, input: &Input<'_>, _: &mut Outbox) -> Result<Accepted, Failure> {
        if input.payload == Self::PROBE {
            return Ok(Accepted::Done);
        }
        let LateSignal::<Signal, Box<Change>> { signal, change, since, .. } =
            decode_versioned(input, "a record on the late-signals topic", VERSION)?;
        self.queue.add(signal, change, &Input { ingested: since, ..*input });
        Ok(Accepted::Held)
    }

    fn advance(&mut self, clock: &Clock, outbox: &mut Outbox) -> Result<(), StoreError> {
        let started = Instant::now();
        self.queue.confirm(Millis::MAX);
        while !outbox.is_full() && started.elapsed() < STEP_TIME {
            let mut batch = self.queue.take_batch(clock, Millis::MAX, self.settings.memory_budget.0, outbox.capacity());
            if batch.is_empty() {
                break;
            }
            let attempt = |batch: &mut [Waiting], outbox: &mut Outbox| self.attempt(batch, clock.now, outbox);
            for panicked in isolate_panics(&mut batch, outbox, attempt, |waiting| waiting.is_released = false)? {
                set_aside(&mut batch[panicked], "internal_error", PANICKED, outbox);
            }
            for waiting in batch.into_iter().filter(|waiting| !waiting.is_released) {
                self.queue.put_back(waiting, clock.now);
            }
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.queue = Queue::default();
    }

    fn backlog(&self) -> Backlog {
        let bytes = self.queue.bytes;
        let wants_pause = bytes > self.settings.memory_budget.0 / BUDGET_DIVISOR;
        Backlog { held: self.queue.len(), bytes, wants_pause, ..Backlog::default() }
    }
}
