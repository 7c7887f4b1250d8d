//! Tries each right that the services need, for `doctor`, and changes nothing that a service reads.

use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::{Offset, TopicPartitionList};

use super::admin::TIMEOUT;
use super::checkpoint::MAX_METADATA_BYTES;
use super::reader::Reader;
use super::transaction::TransactionalProducer;
use super::{Cluster, RunError, consumer, native};
use crate::{Outbox, Topic};

/// Names the group that holds the trial offset, and ends the transactional IDs.
const DOCTOR: &str = "doctor";
static NEVER_STOPS: AtomicBool = AtomicBool::new(false);

/// Under a transactional ID like those of the service.
fn open(cluster: &Cluster, service: &str) -> Result<TransactionalProducer, RunError> {
    let group = cluster.names.group(service);
    let max_record_bytes = cluster.settings.max_record_bytes.0;
    let producer =
        TransactionalProducer::new(cluster, &group, DOCTOR, max_record_bytes, cluster.transaction_timeout())?;
    // A new cluster first has to create its transaction log.
    producer.initialise(2 * TIMEOUT)?;
    Ok(producer)
}

/// What a reader of uncommitted data can take without harm. Elsewhere it is a tombstone.
fn harmless_payload(topic: Topic) -> &'static [u8] {
    match topic {
        // An OTLP request with one empty resource.
        Topic::Spans | Topic::Logs => b"\x0a\x00",
        Topic::Records => br#"{"type":"doctor","schema":1}"#,
        _ => b"",
    }
}

/// One service's rights. A right that is refused ends the transaction, so each try has its own, which is aborted.
pub struct RightsCheck<'a> {
    cluster: &'a Cluster,
    service: &'a str,
    producer: TransactionalProducer,
    reader: Reader,
}

impl<'a> RightsCheck<'a> {
    /// Fails without the right to the service's transactional IDs.
    pub fn begin(cluster: &'a Cluster, service: &'a str) -> Result<Self, RunError> {
        Ok(Self { cluster, service, producer: open(cluster, service)?, reader: Reader::for_group(cluster, service)? })
    }

    pub fn write(&mut self, topic: Topic) -> Result<(), RunError> {
        let mut outbox = Outbox::new(self.cluster.settings.max_record_bytes.0);
        let fits = outbox.push(topic, DOCTOR.as_bytes(), |bytes| bytes.extend(harmless_payload(topic)));
        debug_assert!(fits);
        let deadline = Instant::now() + self.producer.timeout;
        let written =
            self.producer.write(&outbox, None, deadline).and_then(|()| self.producer.await_deliveries(deadline));
        self.abort(written)
    }

    /// Fetches from the end of a partition.
    pub fn read(&self, topic: &str) -> Result<(), RunError> {
        let Reader(client) = Reader::for_group(self.cluster, self.service)?;
        client.assign(&consumer::list([(topic, 0, Offset::End)])?)?;
        let deadline = Instant::now() + TIMEOUT;
        while Instant::now() < deadline {
            match client.poll(Duration::from_millis(100)) {
                Some(Ok(_) | Err(KafkaError::PartitionEOF(_))) => return Ok(()),
                Some(Err(error @ KafkaError::MessageConsumption(RDKafkaErrorCode::TopicAuthorizationFailed))) => {
                    return Err(error.into());
                }
                Some(Err(_)) | None => {}
            }
        }
        Err(KafkaError::MessageConsumption(RDKafkaErrorCode::OperationTimedOut).into())
    }

    /// Joining the group would make it rebalance. Adding an offset to a transaction needs the same right.
    pub fn use_group(&mut self) -> Result<(), RunError> {
        let added = self.add_offset("");
        self.abort(added)
    }

    /// It is an offset in the checkpoints topic, which no group consumes.
    fn add_offset(&self, metadata: &str) -> KafkaResult<()> {
        let deadline = Instant::now() + self.producer.timeout;
        let mut offsets = TopicPartitionList::new();
        let mut element = offsets.add_partition(&self.cluster.names.topic(Topic::Checkpoints), 0);
        element.set_offset(Offset::Offset(0))?;
        element.set_metadata(metadata);
        self.producer.write(&Outbox::new(0), None, deadline)?;
        let non_member = self.reader.0.group_metadata().ok_or(KafkaError::Canceled)?;
        self.producer.add_offsets(offsets, non_member, deadline, &NEVER_STOPS)
    }

    fn abort(&mut self, outcome: KafkaResult<()>) -> Result<(), RunError> {
        if self.producer.abort().is_err() {
            self.producer = open(self.cluster, self.service)?;
        }
        Ok(outcome?)
    }
}

/// Commits an offset with as much metadata as a service may, in a group of its own, and says whether it comes back.
pub fn keeps_offset_metadata(cluster: &Cluster) -> Result<bool, RunError> {
    let check = RightsCheck::begin(cluster, DOCTOR)?;
    let topic = cluster.names.topic(Topic::Checkpoints);
    let metadata = format!("{:x<MAX_METADATA_BYTES$}", format!("spanloom/doctor/{}/", fastrand::u64(..)));
    if let Err(error) = check.add_offset(&metadata) {
        // The refusal is what matters. If this fails too, the broker ends the transaction by itself.
        let _ = check.producer.abort();
        let is_too_large = error.rdkafka_error_code() == Some(RDKafkaErrorCode::OffsetMetadataTooLarge);
        return if is_too_large { Ok(false) } else { Err(error.into()) };
    }
    check.producer.end(Instant::now() + TIMEOUT, &NEVER_STOPS)?;
    let stored = check.reader.0.committed_offsets(consumer::list([(topic.as_str(), 0, Offset::Invalid)])?, TIMEOUT)?;
    Ok(stored.elements().iter().any(|element| element.metadata() == metadata))
}

/// What the broker says of this right, if anything. Others may read an input topic too, so nothing is written there.
pub fn may_write_input(cluster: &Cluster, topic: &str) -> Result<Option<bool>, RunError> {
    let Reader(client) = Reader::new(cluster)?;
    let described = native::describe_topics(&*client, &[topic.to_owned()], true, TIMEOUT)?;
    Ok(described.first().and_then(|topic| topic.may_write))
}
