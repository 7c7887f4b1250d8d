//! Writes an outbox and the input offsets in one transaction.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientContext, Message, Offset, TopicPartitionList};
use spanloom_model::watchdog::Watchdog;

use super::checkpoint::Checkpoint;
use super::consumer::{REQUEST_TIMEOUT, log_librdkafka};
use super::{Cluster, RunError, failpoint, receipt};
use crate::{Outbox, Topic};

/// The crate's `flush` waits in steps of 100 ms, which would be the least that a transaction takes.
const DELIVERY_POLL: Duration = Duration::from_millis(2);

/// The progress of one partition, to be committed.
#[derive(Clone, PartialEq)]
pub(super) struct Advance {
    pub topic_name: String,
    pub number: i32,
    pub checkpoint: Checkpoint,
}

/// The progress of one member's partitions.
pub(super) struct Claim<'a> {
    pub advances: Vec<&'a Advance>,
    /// It carries the group's generation, so a member that has lost its partitions cannot commit.
    pub member: ConsumerGroupMetadata,
}

#[derive(Default)]
struct Deliveries {
    first_error: Mutex<Option<KafkaError>>,
    /// The offset given to each checkpoint record, by its tag.
    checkpoints: Mutex<Vec<(usize, i64)>>,
}

impl ClientContext for Deliveries {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        log_librdkafka(level, facility, message);
    }

    fn error(&self, _: KafkaError, reason: &str) {
        log_librdkafka(RDKafkaLogLevel::Warning, "", reason);
    }
}

impl ProducerContext for Deliveries {
    /// Zero, or one more than the index of the checkpoint that the record holds.
    type DeliveryOpaque = usize;

    fn delivery(&self, result: &DeliveryResult<'_>, tag: usize) {
        let reported = result.as_ref().map(Message::offset).map_err(|(error, _)| error.clone());
        match reported.and_then(receipt::confirm) {
            Ok(_) if tag == 0 => {}
            Ok(offset) => self.checkpoints.lock().unwrap_or_else(PoisonError::into_inner).push((tag - 1, offset)),
            Err(error) => {
                self.first_error.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
            }
        }
    }
}

/// After any error it is dropped. Its successor has the same transactional ID, and so ends what it left open.
pub(super) struct Transactor {
    producer: Arc<BaseProducer<Deliveries>>,
    watchdog: Watchdog,
    topic_names: Vec<String>,
    group: String,
    timeout: Duration,
}

impl Transactor {
    pub fn open(cluster: &Cluster, group: &str, id: &str, max_record_bytes: usize) -> Result<Self, RunError> {
        let timeout = cluster.settings.transaction_timeout;
        let mut properties = cluster.producer_properties(max_record_bytes);
        properties.extend([
            ("transactional.id", format!("{group}.{id}")),
            ("transaction.timeout.ms", timeout.millis().to_string()),
            ("retry.backoff.ms", "20".into()),
            // Longer than it takes to queue an outbox, which is then flushed.
            ("linger.ms", "100".into()),
            // Several fit in one partition's share of a fetch, so that readers get all partitions at an even pace.
            ("batch.size", "262144".into()),
        ]);
        let producer: BaseProducer<Deliveries> = cluster.client(&properties, Deliveries::default())?;
        let opened = producer.init_transactions(REQUEST_TIMEOUT);
        producer.poll(Duration::ZERO);
        opened?;
        let topic_names = Topic::ALL.iter().map(|topic| cluster.names.topic(*topic)).collect();
        let watchdog = Watchdog::start().map_err(|error| RunError::Other(format!("cannot start a thread: {error}")))?;
        Ok(Self { producer: producer.into(), watchdog, topic_names, group: group.into(), timeout: timeout.0 })
    }

    pub fn commit(&self, outbox: &Outbox, claims: Vec<Claim<'_>>, stop: &AtomicBool) -> KafkaResult<()> {
        let deadline = Instant::now() + self.timeout;
        self.producer.begin_transaction()?;
        for output in outbox.outputs() {
            let mut record = BaseRecord::with_opaque_to(&self.topic_names[output.topic as usize], 0);
            record.key = Some(output.key).filter(|key| !key.is_empty());
            record.payload = Some(output.payload).filter(|payload| !payload.is_empty());
            self.send(record, deadline)?;
        }
        for Claim { advances, member } in claims {
            let progress = Arc::new((self.offsets(&advances, deadline)?, member));
            retry(stop, Some(deadline), || self.send_offsets(progress.clone()))?;
        }
        self.await_deliveries(deadline)?;
        if !outbox.is_empty() {
            failpoint::crash_at("crash_before_commit");
        }
        // Until the broker answers, the outcome is unknown, so this one is asked for as long as it takes.
        retry(stop, None, || self.producer.commit_transaction(REQUEST_TIMEOUT))
    }

    /// librdkafka's timeout does not cover the search for the group's coordinator, and after a broker's restart that
    /// search can wait for ever for a connection which nothing asks for.
    fn send_offsets(&self, progress: Arc<(TopicPartitionList, ConsumerGroupMetadata)>) -> KafkaResult<()> {
        let producer = self.producer.clone();
        let send = move || producer.send_offsets_to_transaction(&progress.0, &progress.1, REQUEST_TIMEOUT);
        self.watchdog.call(REQUEST_TIMEOUT + Duration::from_secs(1), send).unwrap_or_else(|| {
            // This asks for a connection, so that the call can end and its producer be freed.
            let _ = self
                .producer
                .client()
                .fetch_metadata(Some(&self.topic_names[Topic::Checkpoints as usize]), REQUEST_TIMEOUT);
            Err(KafkaError::ConsumerCommit(RDKafkaErrorCode::OperationTimedOut))
        })
    }

    fn send(&self, mut record: BaseRecord<'_, [u8], [u8], usize>, deadline: Instant) -> KafkaResult<()> {
        loop {
            match self.producer.send(record) {
                Ok(()) => return Ok(()),
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), unsent))
                    if Instant::now() < deadline =>
                {
                    record = unsent;
                    self.producer.poll(DELIVERY_POLL);
                }
                Err((error, _)) => return Err(self.take_delivery_error().unwrap_or(error)),
            }
        }
    }

    fn offsets(&self, advances: &[&Advance], deadline: Instant) -> KafkaResult<TopicPartitionList> {
        let mut metadata: Vec<String> = advances.iter().map(|advance| advance.checkpoint.encode()).collect();
        let long: Vec<usize> =
            (0..advances.len()).filter(|index| !Checkpoint::fits_metadata(&metadata[*index])).collect();
        for &index in &long {
            let key = format!("{}/{}/{}", self.group, advances[index].topic_name, advances[index].number);
            let record = BaseRecord::with_opaque_to(&self.topic_names[Topic::Checkpoints as usize], index + 1);
            let sent = self.send(record.partition(0).key(key.as_bytes()).payload(metadata[index].as_bytes()), deadline);
            // The runner would answer this error with a lower limit, which is no help here.
            if sent == Err(KafkaError::MessageProduction(RDKafkaErrorCode::MessageSizeTooLarge)) {
                tracing::error!("a checkpoint does not fit: raise kafka.max_record_bytes, or lower the memory budget");
                return Err(KafkaError::Canceled);
            }
            sent?;
        }
        if !long.is_empty() {
            self.await_deliveries(deadline)?;
            for (index, offset) in
                self.producer.context().checkpoints.lock().unwrap_or_else(PoisonError::into_inner).drain(..)
            {
                metadata[index] = Checkpoint::pointer(offset);
            }
        }
        let mut offsets = TopicPartitionList::new();
        for (advance, metadata) in advances.iter().zip(metadata) {
            let mut element = offsets.add_partition(&advance.topic_name, advance.number);
            element.set_offset(Offset::Offset(advance.checkpoint.offset_to_commit()))?;
            element.set_metadata(metadata);
        }
        Ok(offsets)
    }

    fn await_deliveries(&self, deadline: Instant) -> KafkaResult<()> {
        loop {
            let flushed = self.producer.flush(DELIVERY_POLL);
            match (self.take_delivery_error(), flushed) {
                (Some(error), _) => return Err(error),
                (None, Err(_)) if Instant::now() < deadline => {}
                (None, flushed) => return flushed,
            }
        }
    }

    fn take_delivery_error(&self) -> Option<KafkaError> {
        self.producer.context().first_error.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

fn retry(stop: &AtomicBool, deadline: Option<Instant>, mut call: impl FnMut() -> KafkaResult<()>) -> KafkaResult<()> {
    loop {
        let has_time = !stop.load(Ordering::Relaxed) && deadline.is_none_or(|deadline| Instant::now() < deadline);
        match call() {
            Err(KafkaError::Transaction(error)) if error.is_retriable() && has_time => {
                std::thread::sleep(DELIVERY_POLL)
            }
            outcome => return outcome,
        }
    }
}
