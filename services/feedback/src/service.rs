//! Holds signals until their targets are known, or are no longer worth waiting for.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use spanloom_model::Millis;
use spanloom_model::record::JoinedBy;
use spanloom_model::signal::{self, Signal};
use spanloom_runner::{
    Accepted, Backlog, Clock, Failure, Input, Outbox, Position, Service, Subscription, Tally, Topic,
};
use spanloom_store::value::{read_reply, versioned};
use spanloom_store::{Keyspace, Op, Store, StoreError, check_version};

use crate::FeedbackSettings;
use crate::index::Index;
use crate::join::{self, wanted};
use crate::publish::publish;
use crate::stored::{Claim, Kind, key};

const BATCH_SIGNALS: usize = 500;
const FIRST_RETRY: Millis = 100;
const LONGEST_RETRY: Millis = 2_000;
const MAX_SAMPLES: usize = 1_024;

struct Waiting {
    signal: Signal,
    position: Position,
    bytes: usize,
    attempts: u32,
    next_attempt: Millis,
}

#[derive(Default)]
struct Held {
    /// By age.
    signals: BTreeMap<u64, Waiting>,
    next_number: u64,
    /// By when they reached Kafka.
    untried: BTreeSet<(Millis, u64)>,
    /// By the wall clock.
    retries: BTreeSet<(Millis, u64)>,
    bytes: usize,
}

pub struct Feedback {
    settings: FeedbackSettings,
    store: Arc<dyn Store>,
    keyspace: Keyspace,
    index: Index,
    held: Held,
    /// How far the resolver had come at some moments.
    samples: VecDeque<(Millis, Millis)>,
    /// The records of all input that is older are in the index.
    indexed: Millis,
}

impl Feedback {
    pub fn new(settings: &FeedbackSettings, store: Arc<dyn Store>, keyspace: Keyspace) -> Self {
        Self {
            settings: settings.clone(),
            store,
            keyspace,
            index: Index::default(),
            held: Held::default(),
            samples: VecDeque::new(),
            indexed: 0,
        }
    }

    fn hold(&mut self, input: &Input<'_>) -> Result<Accepted, Failure> {
        #[derive(serde::Deserialize)]
        struct Versioned {
            version: u32,
        }
        let undecodable = |_| Failure::undecodable("not a signal that a labeler wrote");
        let Versioned { version } = serde_json::from_slice(input.payload).map_err(undecodable)?;
        check_version("a record on the signals topic", version, signal::VERSION)?;
        let signal: Signal = serde_json::from_slice(input.payload).map_err(undecodable)?;
        let (held, bytes) = (&mut self.held, size_of::<Waiting>() + 3 * input.payload.len());
        held.untried.insert((signal.ingested, held.next_number));
        held.signals.insert(
            held.next_number,
            Waiting { signal, position: input.position, bytes, attempts: 0, next_attempt: 0 },
        );
        (held.next_number, held.bytes) = (held.next_number + 1, held.bytes + bytes);
        Ok(Accepted::Held)
    }

    /// What the resolver had published at some moment is in the index once the group has read up to that moment.
    fn follow(&mut self, clock: &Clock) {
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_back();
        }
        self.samples.push_back((clock.now, clock.upstream));
        while let Some((_, upstream)) = self.samples.pop_front_if(|(moment, _)| *moment <= clock.group_arrived) {
            self.indexed = upstream;
        }
    }

    /// With whether each must leave now.
    fn take_batch(&mut self, clock: &Clock) -> Vec<(u64, Waiting, bool)> {
        let (held, mut batch) = (&mut self.held, Vec::new());
        while batch.len() < BATCH_SIGNALS {
            let is_urgent = clock.finishing || held.bytes > self.settings.memory_budget.0;
            let first_due = |times: &BTreeSet<(Millis, u64)>, now| {
                times.first().filter(|(time, _)| *time <= now).map(|(_, number)| *number)
            };
            let oldest = held.signals.keys().next().copied().filter(|_| is_urgent);
            let next = oldest
                .or_else(|| first_due(&held.untried, self.indexed))
                .or_else(|| first_due(&held.retries, clock.now));
            let Some((number, waiting)) = next.and_then(|number| held.signals.remove_entry(&number)) else { break };
            held.untried.remove(&(waiting.signal.ingested, number));
            held.retries.remove(&(waiting.next_attempt, number));
            held.bytes -= waiting.bytes;
            batch.push((number, waiting, is_urgent));
        }
        batch
    }

    /// The first copy of a signal to be looked at is the one that is published.
    fn drop_repeats(&self, batch: &mut Vec<(u64, Waiting, bool)>, outbox: &mut Outbox) -> Result<(), StoreError> {
        let own = |waiting: &Waiting| Claim { source: waiting.position.source, offset: waiting.position.offset };
        let claims =
            batch.iter().filter(|(_, waiting, _)| waiting.attempts == 0).map(|(_, waiting, _)| Op::SetIfAbsent {
                key: key(&self.keyspace, Kind::Signal, &waiting.signal.tenant, waiting.signal.id.as_bytes()),
                value: versioned(&own(waiting)),
                ttl: self.settings.retention.0,
            });
        let earlier = self.store.run(&claims.collect::<Vec<_>>())?.into_iter().map(read_reply::<Claim>);
        let mut earlier = earlier.collect::<Result<Vec<_>, _>>()?.into_iter();
        batch.retain(|(_, waiting, _)| {
            let is_repeat =
                waiting.attempts == 0 && earlier.next().flatten().is_some_and(|claim| claim != own(waiting));
            if is_repeat {
                release(waiting, Tally::duplicates("signal"), outbox);
            }
            !is_repeat
        });
        Ok(())
    }

    fn attempt(
        &mut self,
        mut batch: Vec<(u64, Waiting, bool)>,
        clock: &Clock,
        outbox: &mut Outbox,
    ) -> Result<(), StoreError> {
        self.drop_repeats(&mut batch, outbox)?;
        let signals: Vec<&Signal> = batch.iter().map(|(_, waiting, _)| &waiting.signal).collect();
        let targets = join::find(&signals, &*self.store, &self.keyspace)?;
        for ((number, mut waiting, is_urgent), target) in batch.into_iter().zip(targets) {
            let wait = match (wanted(&waiting.signal), &target) {
                (JoinedBy::User | JoinedBy::Unmatched, _) => None,
                (wanted, Some(target)) => {
                    (wanted != target.joined_by).then_some(self.settings.exact_wait.min(self.settings.wait))
                }
                (_, None) => Some(self.settings.wait),
            };
            let would_wait =
                wait.is_some_and(|wait| self.indexed < waiting.signal.ingested.saturating_add(wait.millis()));
            if would_wait && !is_urgent {
                // With very many waiting, each is looked up less often.
                let longest = LONGEST_RETRY.max(self.held.signals.len() as Millis / 5);
                waiting.next_attempt = clock.now + (FIRST_RETRY << waiting.attempts.min(16)).min(longest);
                waiting.attempts = waiting.attempts.saturating_add(1);
                self.held.retries.insert((waiting.next_attempt, number));
                self.held.bytes += waiting.bytes;
                self.held.signals.insert(number, waiting);
            } else if publish(&waiting.signal, target.as_ref(), outbox) {
                outbox.count(Tally::released_early("memory"), usize::from(would_wait && !clock.finishing));
                release(&waiting, Tally::items_out("signal"), outbox);
            } else {
                outbox.reject(waiting.position, "too_large", "a feedback record does not fit");
                release(&waiting, Tally::dead_lettered("signal"), outbox);
            }
        }
        Ok(())
    }
}

fn release(waiting: &Waiting, outcome: Tally, outbox: &mut Outbox) {
    outbox.count(Tally::items_in("signal"), 1);
    outbox.count(outcome, 1);
    outbox.release(waiting.position);
}

impl Service for Feedback {
    fn subscription(&self) -> Subscription {
        Subscription {
            upstream: Some("resolver"),
            needs_store: true,
            ..Subscription::new("feedback", &[Topic::Signals, Topic::Records])
        }
    }

    fn accept(&mut self, input: &Input<'_>, _: &mut Outbox) -> Result<Accepted, Failure> {
        match input.topic {
            Topic::Signals => self.hold(input),
            _ => self.index.note(input, &self.keyspace).map(|()| Accepted::Done),
        }
    }

    fn advance(&mut self, clock: &Clock, outbox: &mut Outbox) -> Result<(), StoreError> {
        self.store.run(&self.index.take_writes(self.settings.retention.0))?;
        self.follow(clock);
        while !outbox.is_full() {
            let batch = self.take_batch(clock);
            if batch.is_empty() {
                break;
            }
            self.attempt(batch, clock, outbox)?;
        }
        Ok(())
    }

    fn reset(&mut self) {
        (self.index, self.held, self.indexed) = Default::default();
        self.samples.clear();
    }

    fn backlog(&self) -> Backlog {
        let full = self.index.is_full() || self.held.bytes > self.settings.memory_budget.0;
        Backlog { held: self.held.signals.len(), bytes: self.held.bytes, full, unsettled_since: None }
    }
}
