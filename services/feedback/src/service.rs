//! Holds signals until their targets are known, or are no longer worth waiting for.

use std::collections::VecDeque;
use std::sync::Arc;

use spanloom_erasure::{Sweeper, SweptService};
use spanloom_model::record::JoinedBy;
use spanloom_model::signal::{self, Signal};
use spanloom_model::version::check_version;
use spanloom_model::{Digest, Millis};
use spanloom_runner::{
    Accepted, Backlog, Clock, Failure, Input, Outbox, PANICKED, Service, Subscription, Tally, Topic, isolate_panics,
};
use spanloom_store::value::{read_reply, versioned};
use spanloom_store::{Key, Keyspace, Op, Store, StoreError};

use crate::FeedbackSettings;
use crate::held::{Held, Waiting};
use crate::index::{self, Index, SWEPT_KINDS};
use crate::join::{self, Target, wanted};
use crate::publish::publish;
use crate::stored::{Claim, Kind, key};

const MAX_SAMPLES: usize = 1_024;
/// An index that is further behind than this is working through a backlog, during which nothing is confirmed.
const BACKLOG_AGE: Millis = 30_000;

pub struct Feedback {
    settings: FeedbackSettings,
    store: Arc<dyn Store>,
    keyspace: Keyspace,
    index: Index,
    held: Held,
    sweeper: Sweeper,
    /// How far the resolver had come at some moments.
    samples: VecDeque<(Millis, Millis)>,
    /// The records of all input that is older are in the index.
    indexed: Millis,
    waits_for_upstream: bool,
}

impl Feedback {
    pub fn new(settings: &FeedbackSettings, store: Arc<dyn Store>, keyspace: Keyspace) -> Self {
        Self {
            settings: settings.clone(),
            sweeper: Sweeper::new(SweptService::Feedback, &SWEPT_KINDS, store.clone(), keyspace.clone()),
            store,
            keyspace,
            index: Index::default(),
            held: Held::default(),
            samples: VecDeque::new(),
            indexed: 0,
            waits_for_upstream: false,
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
        self.held.add(serde_json::from_slice(input.payload).map_err(undecodable)?, input);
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

    /// A claim holds for one topic, since its offset means nothing in another.
    fn claim_key(&self, Waiting { signal, position, .. }: &Waiting) -> Key {
        let id = Digest::of(&[signal.id.as_bytes(), &position.topic_id.to_le_bytes()]);
        key(&self.keyspace, Kind::Signal, &signal.tenant, &id.0)
    }

    /// The first copy of a signal to be looked at is the one that is published.
    fn drop_repeats(&self, batch: &mut [Waiting], outbox: &mut Outbox) -> Result<(), StoreError> {
        let own = |waiting: &Waiting| Claim { source: waiting.position.source, offset: waiting.position.offset };
        let mut operations = Vec::new();
        for waiting in batch.iter().filter(|waiting| waiting.attempts == 0) {
            let of_version_one =
                key(&self.keyspace, Kind::Signal, &waiting.signal.tenant, waiting.signal.id.as_bytes());
            let (value, ttl) = (versioned(&own(waiting)), self.settings.retention.0);
            operations.extend([Op::Get(of_version_one), Op::SetIfAbsent { key: self.claim_key(waiting), value, ttl }]);
        }
        let claims =
            self.store.run(&operations)?.into_iter().map(read_reply::<Claim>).collect::<Result<Vec<_>, _>>()?;
        for (waiting, claims) in batch.iter_mut().filter(|waiting| waiting.attempts == 0).zip(claims.chunks(2)) {
            if claims.iter().flatten().next().is_some_and(|earlier| *earlier != own(waiting)) {
                release(waiting, Tally::duplicates("signal"), outbox);
            }
        }
        Ok(())
    }

    /// Publishes the signals that can leave, and sets their `has_left`.
    fn attempt(&self, batch: &mut [Waiting], clock: &Clock, outbox: &mut Outbox) -> Result<(), StoreError> {
        self.drop_repeats(batch, outbox)?;
        let firsts: Vec<&mut Waiting> = batch.iter_mut().filter(|waiting| !waiting.has_left).collect();
        let signals: Vec<&Signal> = firsts.iter().map(|waiting| &waiting.signal).collect();
        let targets = join::find(&signals, &*self.store, &self.keyspace)?;
        for (waiting, target) in firsts.into_iter().zip(targets) {
            let would_wait = self.would_wait(waiting, target.as_ref(), clock);
            if would_wait && !waiting.is_urgent {
                continue;
            }
            let signal = &waiting.signal;
            if outbox.with_first_ingested(signal.ingested, |outbox| publish(signal, target.as_ref(), outbox)) {
                outbox.count(Tally::released_early("memory"), usize::from(would_wait && !clock.finishing));
                release(waiting, Tally::items_out("signal"), outbox);
            } else {
                self.set_aside(waiting, "too_large", "a feedback record does not fit", outbox)?;
            }
        }
        Ok(())
    }

    /// A wait ends by the confirmed time, so that no outage upstream is taken for the absence of an answer.
    fn would_wait(&self, waiting: &Waiting, target: Option<&Target>, clock: &Clock) -> bool {
        let wait = match (wanted(&waiting.signal), target) {
            (JoinedBy::User | JoinedBy::Unmatched, _) => return false,
            (wanted, Some(target)) if wanted == target.joined_by => return false,
            (_, Some(_)) => self.settings.exact_wait.min(self.settings.wait),
            (_, None) => self.settings.wait,
        };
        clock.confirmed < waiting.since.saturating_add(wait.millis())
    }

    /// The claim goes, so that a replay of the dead letter is not taken for a repeat.
    fn set_aside(
        &self,
        waiting: &mut Waiting,
        reason: &'static str,
        detail: &str,
        outbox: &mut Outbox,
    ) -> Result<(), StoreError> {
        self.store.run_one(Op::Delete(self.claim_key(waiting)))?;
        outbox.reject(waiting.position, reason, detail);
        release(waiting, Tally::dead_lettered("signal"), outbox);
        Ok(())
    }
}

fn release(waiting: &mut Waiting, outcome: Tally, outbox: &mut Outbox) {
    waiting.has_left = true;
    outbox.count(Tally::items_in("signal"), 1);
    outbox.count(outcome, 1);
    outbox.release(waiting.position);
}

impl Service for Feedback {
    fn subscription(&self) -> Subscription {
        Subscription {
            upstream: Some("resolver"),
            needs_store: true,
            pausable: Some(Topic::Signals),
            ..Subscription::new("feedback", &[Topic::Signals, Topic::Records])
        }
    }

    fn accept(&mut self, input: &Input<'_>, _: &mut Outbox) -> Result<Accepted, Failure> {
        match input.topic {
            Topic::Signals => self.hold(input),
            _ => {
                self.index.note(input, &self.keyspace)?;
                Ok(Accepted::Done)
            }
        }
    }

    fn advance(&mut self, clock: &Clock, outbox: &mut Outbox) -> Result<(), StoreError> {
        let (ttl, budget) = (self.settings.retention.0, self.settings.memory_budget.0);
        self.index.write(&*self.store, &self.keyspace, ttl)?;
        self.sweeper.step(clock.now, &|kind, key, value, erased| index::scrub(kind, key, value, erased, ttl))?;
        self.follow(clock);
        let is_caught_up = clock.now - self.indexed < BACKLOG_AGE;
        self.waits_for_upstream = is_caught_up && clock.confirmed <= self.held.confirmed;
        self.held.confirm(clock.confirmed);
        while !outbox.is_full() {
            let mut batch = self.held.take_batch(clock, self.indexed, budget, outbox.capacity());
            if batch.is_empty() {
                break;
            }
            let attempt = |batch: &mut [Waiting], outbox: &mut Outbox| self.attempt(batch, clock, outbox);
            for culprit in isolate_panics(&mut batch, outbox, attempt, |waiting| waiting.has_left = false)? {
                self.set_aside(&mut batch[culprit], "internal_error", PANICKED, outbox)?;
            }
            for waiting in batch.into_iter().filter(|waiting| !waiting.has_left) {
                self.held.put_back(waiting, clock.now);
            }
        }
        Ok(())
    }

    fn reset(&mut self) {
        (self.index, self.held, self.indexed) = Default::default();
        self.samples.clear();
    }

    fn backlog(&self) -> Backlog {
        let budget = self.settings.memory_budget.0;
        Backlog {
            held: self.held.len(),
            bytes: self.held.bytes,
            full: self.index.is_full() || self.held.bytes > budget,
            // Signals that are ahead of the resolver wait in Kafka, or the budget would force them out unmatched.
            wants_pause: self.held.early_bytes > budget / 2,
            unsettled_since: None,
            waits_for_upstream: self.waits_for_upstream && self.held.len() > 0,
        }
    }
}
