//! The loop that drives one service: read, advance, commit.
//!
//! There is one way out of every fault: forget all that is not committed, and start again from the committed
//! checkpoints. No transaction is open while the consumer is polled, so a rebalance never meets one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{BorrowedMessage, Message, Timestamp};
use spanloom_model::Millis;
use spanloom_store::{Store, StoreError};

use super::assignment::Assignment;
use super::consumer::{self, Change};
use super::instruments::{Instruments, warn_sparingly};
use super::members::{Members, Polled};
use super::probe::Probe;
use super::settings::MIN_RECORD_BYTES;
use super::transaction::{Advance, Transactor};
use super::{Cluster, RunError, failpoint};
use crate::dead_letter::DeadLetter;
use crate::deliver::Recipient;
use crate::{Accepted, Clock, Input, Outbox, Position, Service, Subscription};

const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// The service works after this much input, while that is still in the processor's cache.
const STEP_BYTES: usize = 1 << 20;
/// Kafka is taken to be away when it has not answered the probe for this long.
const KAFKA_SILENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub struct Controls {
    /// Set it to make the runner commit what it has, leave the group and return.
    pub stop: Arc<AtomicBool>,
    /// The runner keeps it true while it can work.
    pub ready: Arc<AtomicBool>,
}

/// Blocks until it is stopped. An error is a fault that no retry can mend.
pub fn run(
    service: Box<dyn Service>,
    cluster: &Cluster,
    store: Arc<dyn Store>,
    controls: &Controls,
) -> Result<(), RunError> {
    let subscription = service.subscription();
    let id = cluster.settings.instance_id.clone().unwrap_or_else(|| format!("{:016x}", fastrand::u64(..)));
    let members = Members::join(cluster, &subscription)?;
    let mut runner = Runner {
        cluster,
        controls,
        members: &members,
        probe: Probe::start(cluster, &subscription, store, &id)?,
        id,
        assignment: Assignment::new(cluster, &subscription),
        instruments: Instruments::new(&subscription),
        subscription,
        recipient: Recipient::new(service),
        max_record_bytes: cluster.settings.max_record_bytes.0,
        outbox: Outbox::new(cluster.settings.max_record_bytes.0),
        transactor: None,
        has_joined: false,
        has_more_to_do: false,
        next_commit: Instant::now(),
        idle: Duration::ZERO,
        store_failed: None,
        in_doubt: Vec::new(),
        watermark: 0,
        committed_watermark: 0,
    };
    let mut outcome = Ok(());
    while outcome.is_ok() && !controls.stop.load(Ordering::Relaxed) {
        outcome = runner.turn();
    }
    controls.ready.store(false, Ordering::Relaxed);
    runner.probe.stop();
    outcome
}

struct Runner<'a> {
    cluster: &'a Cluster,
    controls: &'a Controls,
    members: &'a Members,
    id: String,
    subscription: Subscription,
    recipient: Recipient,
    assignment: Assignment,
    probe: Probe,
    instruments: Instruments,
    max_record_bytes: usize,
    outbox: Outbox,
    transactor: Option<Transactor>,
    has_joined: bool,
    has_more_to_do: bool,
    next_commit: Instant,
    /// How long there has been nothing to read since the last clock.
    idle: Duration,
    store_failed: Option<Instant>,
    /// A commit that failed without a clear answer. The broker may have it all the same.
    in_doubt: Vec<Advance>,
    watermark: Millis,
    committed_watermark: Millis,
}

fn topics_of(partitions: &[(String, i32)]) -> String {
    let topics: BTreeSet<&str> = partitions.iter().map(|(topic, _)| topic.as_str()).collect();
    Vec::from_iter(topics).join(", ")
}

impl Runner<'_> {
    fn turn(&mut self) -> Result<(), RunError> {
        let is_working = self.recover()?;
        if !std::mem::take(&mut self.has_more_to_do) {
            self.read(if is_working { self.next_commit } else { Instant::now() + RETRY_PAUSE })?;
        }
        if is_working && self.assignment.is_loaded() {
            self.advance()?;
        }
        self.observe(is_working);
        Ok(())
    }

    /// Says whether there is all that work needs: a producer, the store, and the checkpoints.
    fn recover(&mut self) -> Result<bool, RunError> {
        match self.try_to_recover() {
            Err(RunError::Kafka(error)) if !matches!(error, KafkaError::ClientCreation(_)) => {
                warn_sparingly("recovery", format_args!("{} is waiting for Kafka: {error}", self.subscription.name));
                // Nothing can be committed, so nothing more is read.
                self.start_over();
                let _ = self.assignment.pause_unloaded(self.members);
                Ok(false)
            }
            outcome => outcome,
        }
    }

    fn try_to_recover(&mut self) -> Result<bool, RunError> {
        if self.transactor.is_none() {
            self.controls.ready.store(false, Ordering::Relaxed);
            let group = self.cluster.names.group(self.subscription.name);
            self.transactor = Some(Transactor::open(self.cluster, &group, &self.id, self.max_record_bytes)?);
        }
        if let Some(failed) = self.store_failed {
            if self.probe.exchange().store_answered.is_none_or(|answered| answered < failed + RETRY_PAUSE) {
                self.assignment.pause_unloaded(self.members)?;
                return Ok(false);
            }
            self.store_failed = None;
        }
        if !self.assignment.is_loaded() || !self.in_doubt.is_empty() {
            let loaded = self.assignment.load(self.cluster, self.members)?;
            if !self.in_doubt.is_empty() {
                if std::mem::take(&mut self.in_doubt).iter().any(|advance| loaded.contains(advance)) {
                    self.recipient.service.committed();
                }
                self.recipient.service.reset();
            }
            self.probe.exchange().reassign(self.assignment.names());
        }
        Ok(true)
    }

    fn read(&mut self, deadline: Instant) -> Result<(), RunError> {
        // Always a moment, so that a slow commit cannot keep the consumer from being polled.
        let wait = deadline.saturating_duration_since(Instant::now()).max(Duration::from_millis(1));
        let (members, deadline, mut bytes) = (self.members, Instant::now() + wait, 0);
        let latest = spanloom_model::time::now() + wait.as_millis() as Millis;
        members.take_turns();
        while let Some(remaining) = deadline.checked_duration_since(Instant::now()) {
            match members.poll() {
                Polled::Record(Ok(message)) => {
                    self.take(&message, latest)?;
                    bytes += message.payload_len();
                    if bytes >= STEP_BYTES || self.outbox.is_full() || self.recipient.service.backlog().full {
                        break;
                    }
                }
                Polled::Record(Err(error @ KafkaError::MessageConsumptionFatal(_))) => return Err(error.into()),
                Polled::Record(Err(KafkaError::MessageConsumption(RDKafkaErrorCode::UnknownTopicOrPartition))) => {
                    warn_sparingly("topics", format_args!("a topic is missing; `spanloom topics create` makes it"));
                }
                Polled::Record(Err(error)) => warn_sparingly("consumer", format_args!("Kafka: {error}")),
                Polled::Rebalance(changes) => {
                    self.follow_rebalance(&changes);
                    break;
                }
                Polled::Nothing => self.idle += Members::wait(remaining),
            }
        }
        Ok(())
    }

    fn follow_rebalance(&mut self, changes: &[Change]) {
        self.has_joined = true;
        let name = self.subscription.name;
        for change in changes {
            match change {
                Change::Assigned(names) if !names.is_empty() => {
                    tracing::info!("{name} takes {} partitions of {}", names.len(), topics_of(names));
                    self.assignment.add(names.clone());
                }
                Change::Revoked(names) if !names.is_empty() => {
                    tracing::info!("{name} gives up {} partitions of {}", names.len(), topics_of(names));
                    self.start_over();
                    self.assignment.remove(names);
                }
                _ => {}
            }
        }
    }

    fn take(&mut self, message: &BorrowedMessage<'_>, now: Millis) -> Result<(), StoreError> {
        let (topic_name, number, offset) = (message.topic(), message.partition(), message.offset());
        let Some((source, partition)) = self.assignment.find(topic_name, number) else {
            self.assignment.missed(topic_name, number);
            return Ok(());
        };
        // A replay starts later than the earliest offset, where a consumer with nothing committed does. It is moved
        // here and not on loading, since librdkafka refuses a seek until it has begun to fetch the partition.
        if !partition.was_read && offset < partition.cursor {
            partition.was_read = true;
            if self.members.seek(&[(topic_name, number, Offset::Offset(partition.cursor))]).is_err() {
                self.start_over();
            }
            return Ok(());
        }
        if partition.has_gone_back(offset, message.timestamp().to_millis()) {
            tracing::error!("{topic_name}/{number} was cut back to offset {offset}, and is read on from there");
            self.assignment.cuts.insert((topic_name.into(), number), offset);
            self.start_over();
            return Ok(());
        }
        let payload = message.payload().unwrap_or_default();
        let timestamp = message.timestamp().to_millis().map_or(now, |timestamp| timestamp.min(now));
        let ingested = timestamp.max(partition.progress.time());
        match self.subscription.watermark {
            Some(read) => {
                partition.progress.saw_watermark(read(payload).unwrap_or(partition.progress.time()), payload.len())
            }
            None if matches!(message.timestamp(), Timestamp::LogAppendTime(_)) => {
                partition.progress.saw_watermark(ingested, payload.len())
            }
            None => partition.progress.saw_timestamp(timestamp, payload.len()),
        }
        let is_out_of_range = partition.topic.is_input() && !self.cluster.input_times.contains(&timestamp);
        if !partition.admit(offset) || is_out_of_range {
            return Ok(());
        }
        let headers = if self.recipient.tenant_headers.is_empty() { Vec::new() } else { consumer::headers(message) };
        let input = Input {
            topic: partition.topic,
            topic_name,
            position: Position { source, offset },
            key: message.key().unwrap_or_default(),
            payload,
            headers: &headers,
            ingested,
            watermark: self.watermark,
        };
        match self.recipient.deliver(&input, number, &mut self.outbox)? {
            Accepted::Held => partition.hold(offset),
            Accepted::Done => self.outbox.note_ingested(timestamp),
        }
        Ok(())
    }

    fn clock(&mut self) -> Clock {
        let (ends, peers, upstream) = {
            let mut exchange = self.probe.exchange();
            (std::mem::take(&mut exchange.ends), exchange.peers, exchange.upstream)
        };
        let (instant, now) = (Instant::now(), spanloom_model::time::now());
        self.assignment.catch_up(self.members, ends, instant, std::mem::take(&mut self.idle));
        let arrived = self.assignment.arrived(instant, self.cluster.settings.stall_timeout.0).unwrap_or(now);
        let (group_arrived, group_settled) = (arrived.min(peers.arrived), arrived.min(peers.settled));
        Clock { now, arrived, group_arrived, group_settled, upstream, finishing: false }
    }

    fn advance(&mut self) -> Result<(), RunError> {
        let clock = self.clock();
        match self.recipient.service.advance(&clock, &mut self.outbox) {
            Ok(()) => {}
            Err(StoreError::Unavailable(cause)) => {
                warn_sparingly(
                    "store",
                    format_args!("{} is paused: Redis is unavailable: {cause}", self.subscription.name),
                );
                self.store_failed = Some(Instant::now());
                self.start_over();
                return Ok(());
            }
            Err(fatal) => return Err(fatal.into()),
        }
        // What is written from now on is committed with, or after, all that this stands for.
        self.watermark = clock.group_settled.min(self.unsettled_since());
        if !self.outbox.is_full() && Instant::now() < self.next_commit && !self.controls.stop.load(Ordering::Relaxed) {
            return Ok(());
        }
        let has_more_to_do = self.outbox.is_full() && !self.outbox.released().is_empty();
        if self.commit() {
            self.has_more_to_do = has_more_to_do;
            self.report(&clock);
        }
        self.next_commit = Instant::now() + self.cluster.settings.commit_interval.0;
        Ok(())
    }

    fn commit(&mut self) -> bool {
        for (position, rejection) in self.outbox.take_rejected() {
            if let Some(origin) = self.assignment.by_source(position.source) {
                let letter = DeadLetter::new(
                    self.subscription.name,
                    &rejection,
                    &origin.topic_name,
                    origin.number,
                    position.offset,
                );
                letter.post(rejection.reason, &mut self.outbox);
            }
        }
        for position in self.outbox.released() {
            if let Some(partition) = self.assignment.by_source(position.source) {
                partition.release(position.offset);
            }
        }
        let advances = self.assignment.take_advances();
        if advances.is_empty() && self.outbox.is_empty() {
            return true;
        }
        if !self.outbox.is_empty() {
            failpoint::crash_at("crash_before_transaction");
        }
        let started = Instant::now();
        let committed = match (&self.transactor, self.members.claims(&advances)) {
            (Some(transactor), Some(claims)) => transactor.commit(&self.outbox, claims, &self.controls.stop),
            _ => Err(KafkaError::Canceled),
        };
        if let Err(error) = committed {
            self.abort(&error, advances);
            return false;
        }
        if advances.iter().any(|advance| !advance.checkpoint.held.is_empty()) {
            failpoint::crash_at("crash_while_holding");
        }
        self.recipient.service.committed();
        self.instruments.committed(&self.outbox, started.elapsed());
        self.outbox.clear();
        true
    }

    fn abort(&mut self, error: &KafkaError, advances: Vec<Advance>) {
        warn_sparingly("transaction", format_args!("{} does its last batch again: {error}", self.subscription.name));
        self.instruments.aborted();
        if error.rdkafka_error_code() == Some(RDKafkaErrorCode::MessageSizeTooLarge) {
            self.max_record_bytes = (self.max_record_bytes / 2).max(MIN_RECORD_BYTES);
            tracing::error!("a topic takes less than kafka.max_record_bytes; now trying {}", self.max_record_bytes);
        }
        (self.transactor, self.in_doubt) = (None, advances);
        self.start_over();
    }

    fn start_over(&mut self) {
        if self.in_doubt.is_empty() {
            self.recipient.service.reset();
        }
        self.outbox = Outbox::new(self.max_record_bytes);
        self.assignment.unload();
        self.watermark = self.committed_watermark;
        self.probe.exchange().reassign(Vec::new());
    }

    fn unsettled_since(&self) -> Millis {
        self.recipient.service.backlog().unsettled_since.unwrap_or(Millis::MAX)
    }

    /// Only committed progress is reported, so a peer that reads it can rely on it.
    fn report(&mut self, clock: &Clock) {
        let unsettled = self.unsettled_since();
        self.committed_watermark = self.watermark;
        {
            let report = &mut self.probe.exchange().report;
            (report.arrived, report.settled) = (clock.arrived, clock.arrived.min(unsettled));
            report.group_settled = self.watermark;
            report.rounds += 1;
        }
        if self.subscription.keeps_in_step
            && let Err(error) = self.assignment.keep_in_step(self.members, clock.group_arrived)
        {
            warn_sparingly("consumer", format_args!("Kafka: {error}"));
        }
    }

    fn observe(&self, is_working: bool) {
        let exchange = self.probe.exchange();
        let store_error = exchange.store_error.as_ref().filter(|_| self.subscription.needs_store);
        if let Some(error) = store_error {
            warn_sparingly("store", format_args!("{} is paused: {error}", self.subscription.name));
        }
        let has_kafka = exchange.kafka_answered.is_some_and(|answered| answered.elapsed() < KAFKA_SILENCE);
        let ready = is_working && self.has_joined && has_kafka && store_error.is_none();
        self.controls.ready.store(ready, Ordering::Relaxed);
        self.instruments.observe(
            self.recipient.service.backlog(),
            exchange.assigned.len(),
            self.assignment.lag(),
            ready,
        );
    }
}
