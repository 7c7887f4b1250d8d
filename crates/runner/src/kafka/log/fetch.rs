//! Reads single records by their offsets, from all partitions at once.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{BorrowedMessage, Message};

use crate::kafka::client::Connected;
use crate::kafka::consumer::{self, Events};
use crate::kafka::{Cluster, RunError};
use crate::topic_log::{Location, LogRecord, MAX_PAYLOAD_BYTES};

/// Little is read ahead. But only the first partition of a fetch may exceed this, so it has to be more than a batch of a
/// state topic takes.
const FETCH_BYTES: usize = MAX_PAYLOAD_BYTES + (8 << 10);
/// Reading through so many records costs less than a new fetch.
const NEAR: i64 = 4;

pub(super) struct Fetcher {
    consumer: Connected<BaseConsumer<Events>>,
    /// The longest wait for the next record.
    timeout: Duration,
}

/// The offsets that are still to be read, by partition.
type Wanted = BTreeMap<i32, BTreeSet<i64>>;

impl Fetcher {
    pub fn new(cluster: &Cluster, timeout: Duration) -> Result<Self, RunError> {
        let properties = [
            // It never joins the group. librdkafka only wants a name.
            ("group.id", cluster.names.group("reader")),
            ("enable.auto.commit", "false".into()),
            ("enable.partition.eof", "true".into()),
            // An offset that is out of range then leads to another record or to the end, and so shows itself as gone.
            ("auto.offset.reset", "earliest".into()),
            // A broker answers a connection's requests in order, so a fetch that waits would hold up the next.
            ("fetch.wait.max.ms", "0".into()),
            ("max.partition.fetch.bytes", FETCH_BYTES.to_string()),
            ("queued.min.messages", "1".into()),
            ("fetch.queue.backoff.ms", "1".into()),
            ("fetch.error.backoff.ms", "10".into()),
        ];
        Ok(Self { consumer: cluster.client(&properties, Events::default())?, timeout })
    }

    pub fn fetch(&self, topic: &str, locations: &[Location]) -> Result<Vec<Option<LogRecord>>, RunError> {
        let mut wanted = Wanted::new();
        for Location { partition, offset } in locations {
            wanted.entry(*partition).or_default().insert(*offset);
        }
        let mut found = BTreeMap::new();
        while !wanted.is_empty() {
            self.fetch_nearest(topic, &mut wanted, &mut found)?;
            wanted.retain(|_, offsets| !offsets.is_empty());
        }
        self.consumer.unassign()?;
        Ok(locations.iter().map(|location| found.get(location).cloned()).collect())
    }

    /// Settles the first wanted offset of each partition, and those that follow it closely.
    fn fetch_nearest(
        &self,
        topic: &str,
        wanted: &mut Wanted,
        found: &mut BTreeMap<Location, LogRecord>,
    ) -> Result<(), RunError> {
        let mut starts: BTreeMap<i32, i64> =
            wanted.iter().filter_map(|(partition, offsets)| Some((*partition, *offsets.first()?))).collect();
        self.consumer
            .assign(&consumer::list(starts.iter().map(|(partition, at)| (topic, *partition, Offset::Offset(*at))))?)?;
        let mut last_heard = Instant::now();
        while !starts.is_empty() {
            if last_heard.elapsed() > self.timeout {
                return Err(KafkaError::MessageConsumption(RDKafkaErrorCode::OperationTimedOut).into());
            }
            let (partition, message) = match self.consumer.poll(Duration::from_millis(100)) {
                Some(Ok(message)) => (message.partition(), Some(message)),
                Some(Err(KafkaError::PartitionEOF(partition))) => (partition, None),
                Some(Err(error @ KafkaError::MessageConsumption(RDKafkaErrorCode::TopicAuthorizationFailed))) => {
                    return Err(error.into());
                }
                Some(Err(_)) | None => continue,
            };
            let (Some(&start), Some(offsets)) = (starts.get(&partition), wanted.get_mut(&partition)) else { continue };
            last_heard = Instant::now();
            // Anything else shows that the log does not reach as far as `start`.
            let message = message.filter(|message| message.offset() >= start);
            let offset = message.as_ref().map_or(start, Message::offset);
            if let Some(message) = message.as_ref().filter(|_| offsets.contains(&offset)) {
                found.insert(Location { partition, offset }, record_of(message));
            }
            *offsets = offsets.split_off(&(offset + 1));
            if message.is_none() || offsets.first().is_none_or(|next| next - offset > NEAR) {
                starts.remove(&partition);
            }
        }
        Ok(())
    }
}

fn record_of(message: &BorrowedMessage<'_>) -> LogRecord {
    let headers = consumer::headers(message).into_iter().map(|(name, value)| (name.into(), value.into())).collect();
    LogRecord { headers, payload: message.payload().unwrap_or_default().into() }
}
