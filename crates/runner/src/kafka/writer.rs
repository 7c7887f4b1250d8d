//! A service's transactional producer through its life: it is replaced after any failure, and when its timeout changes.

use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};

use super::pace::Pace;
use super::placement::Placement;
use super::settings::MIN_RECORD_BYTES;
use super::transaction::{Claim, Transactor};
use super::{Cluster, RunError};
use crate::Outbox;

/// A producer keeps its connections from one try at initialising to the next, for this many transaction timeouts.
const TIMEOUTS_TO_INITIALISE: u32 = 3;

enum Producer {
    Closed,
    /// With when it is given up.
    Opening(Transactor, Instant),
    Open(Transactor),
}

pub(super) struct Writer<'a> {
    cluster: &'a Cluster,
    group: String,
    replica: String,
    /// How many transactional IDs have been left behind.
    abandoned_ids: u32,
    producer: Producer,
    pub pace: Pace,
    /// Of the service's compacted output. It is loaded anew for each producer, since the topic may have changed.
    pub placement: Option<Placement>,
    max_record_bytes: usize,
}

impl<'a> Writer<'a> {
    pub fn new(cluster: &'a Cluster, service: &str, replica: &str) -> Self {
        Self {
            cluster,
            group: cluster.names.group(service),
            replica: replica.into(),
            abandoned_ids: 0,
            producer: Producer::Closed,
            pace: Pace::new(cluster.transaction_timeout()),
            placement: None,
            max_record_bytes: cluster.settings.max_record_bytes.0,
        }
    }

    pub fn new_outbox(&self) -> Outbox {
        let mut outbox = Outbox::new(self.max_record_bytes);
        outbox.set_capacity(self.pace.bytes);
        outbox
    }

    /// The end of the transactional ID.
    fn id(&self) -> String {
        match self.abandoned_ids {
            0 => self.replica.clone(),
            count => format!("{}.{count}", self.replica),
        }
    }

    /// Makes sure that there is a producer which can commit.
    pub fn open(&mut self, round_trip: Duration) -> Result<(), RunError> {
        self.pace.saw_round_trip(round_trip);
        let timeout = self.pace.timeout;
        let (transactor, given_up) = match std::mem::replace(&mut self.producer, Producer::Closed) {
            Producer::Open(transactor) if transactor.timeout == timeout => {
                self.producer = Producer::Open(transactor);
                return Ok(());
            }
            Producer::Opening(transactor, given_up) if Instant::now() < given_up => (transactor, given_up),
            _ => (
                Transactor::new(self.cluster, &self.group, &self.id(), self.max_record_bytes, timeout)?,
                Instant::now() + timeout * TIMEOUTS_TO_INITIALISE,
            ),
        };
        let outcome = transactor.initialise(self.pace.request_timeout());
        match &outcome {
            Ok(()) => self.producer = Producer::Open(transactor),
            Err(KafkaError::Transaction(error)) if error.code() == RDKafkaErrorCode::InvalidTransactionTimeout => {
                if self.pace.timeout_refused() {
                    tracing::warn!("the brokers refuse a transaction timeout of {timeout:?}; now trying half of it");
                }
            }
            // The last transaction is decided, but a partition has not taken its marker. If a topic refuses markers, the
            // broker never tries again. Leaving the ID is safe, since the group's generation does the fencing.
            Err(KafkaError::Transaction(error)) if error.code() == RDKafkaErrorCode::ConcurrentTransactions => {
                tracing::warn!(
                    "{} takes a new transactional ID: the broker cannot end its last transaction",
                    self.group
                );
                self.abandoned_ids += 1;
            }
            Err(KafkaError::Transaction(error)) if error.is_retriable() => {
                self.producer = Producer::Opening(transactor, given_up);
            }
            Err(_) => {}
        }
        Ok(outcome?)
    }

    /// `claims` is nothing if a member has lost its partitions.
    pub fn commit(&mut self, outbox: &Outbox, claims: Option<Vec<Claim<'_>>>, stop: &AtomicBool) -> KafkaResult<()> {
        let started = Instant::now();
        let outcome = match (&self.producer, claims) {
            (Producer::Open(transactor), Some(claims)) => {
                transactor.commit(outbox, self.placement.as_ref(), claims, stop)
            }
            _ => Err(KafkaError::Canceled),
        };
        match &outcome {
            Ok(()) => self.pace.committed(outbox.bytes(), started.elapsed()),
            Err(error) => {
                self.pace.aborted(started.elapsed());
                self.producer = Producer::Closed;
                self.placement = None;
                if error.rdkafka_error_code() == Some(RDKafkaErrorCode::MessageSizeTooLarge) {
                    self.max_record_bytes = (self.max_record_bytes / 2).max(MIN_RECORD_BYTES);
                    tracing::error!(
                        "a topic takes less than kafka.max_record_bytes; now trying {}",
                        self.max_record_bytes
                    );
                }
            }
        }
        outcome
    }
}
