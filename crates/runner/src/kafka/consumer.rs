//! A consumer's callbacks, and the checkpoints that it starts from.

use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;

use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, Rebalance};
use rdkafka::error::KafkaError;
use rdkafka::message::{BorrowedMessage, Headers, Message};
use rdkafka::{ClientContext, Offset, TopicPartitionList};

use super::checkpoint::{Checkpoint, Stored};
use super::instruments::warn_sparingly;
use super::reader::Reader;
use super::{Cluster, RunError};
use crate::Topic;

pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) enum Change {
    Assigned(Vec<(String, i32)>),
    Revoked(Vec<(String, i32)>),
}

/// Rebalance callbacks run inside `poll`. They only take note; the runner acts before it touches another record.
#[derive(Default)]
pub(super) struct Events {
    changes: Mutex<Vec<Change>>,
    /// A call that fails says only that it timed out. The cause comes here.
    pub first_error: OnceLock<String>,
}

impl Events {
    pub fn take(&self) -> Vec<Change> {
        std::mem::take(&mut self.changes.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

pub(super) fn log_librdkafka(level: RDKafkaLogLevel, facility: &str, message: &str) {
    // Every client is given all properties, and says so of those meant for the other kind.
    if (level as i32) <= RDKafkaLogLevel::Warning as i32 && facility != "CONFWARN" {
        warn_sparingly("librdkafka", format_args!("Kafka: {message}"));
    } else {
        tracing::debug!("Kafka: {message}");
    }
}

impl ClientContext for Events {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        log_librdkafka(level, facility, message);
    }

    fn error(&self, _: KafkaError, reason: &str) {
        self.first_error.get_or_init(|| reason.into());
        warn_sparingly("librdkafka", format_args!("Kafka: {reason}"));
    }
}

impl ConsumerContext for Events {
    fn pre_rebalance(&self, _: &BaseConsumer<Self>, rebalance: &Rebalance<'_>) {
        let named = |list: &TopicPartitionList| {
            list.elements().iter().map(|element| (element.topic().to_owned(), element.partition())).collect()
        };
        let change = match rebalance {
            Rebalance::Assign(list) => Change::Assigned(named(list)),
            Rebalance::Revoke(list) => Change::Revoked(named(list)),
            Rebalance::Error(error) => return tracing::warn!("a rebalance failed: {error}"),
        };
        self.changes.lock().unwrap_or_else(PoisonError::into_inner).push(change);
    }
}

pub(super) fn list<'a>(
    partitions: impl IntoIterator<Item = (&'a str, i32, Offset)>,
) -> Result<TopicPartitionList, KafkaError> {
    let mut list = TopicPartitionList::new();
    for (topic, number, offset) in partitions {
        list.add_partition_offset(topic, number, offset)?;
    }
    Ok(list)
}

/// One checkpoint for each of `partitions`. The broker answers only once no transaction has offsets pending for them.
pub(super) fn load_checkpoints(
    cluster: &Cluster,
    consumer: &BaseConsumer<Events>,
    partitions: &[(String, i32)],
) -> Result<Vec<Checkpoint>, RunError> {
    let all = |offset| list(partitions.iter().map(|(topic, number)| (topic.as_str(), *number, offset)));
    let committed = consumer.committed_offsets(all(Offset::Invalid)?, REQUEST_TIMEOUT).inspect_err(|_| {
        warn_sparingly("offsets", format_args!("no committed offsets yet: Kafka is away, or a transaction is open"))
    })?;
    let earliest = consumer.offsets_for_times(all(Offset::Beginning)?, REQUEST_TIMEOUT)?;
    let latest = consumer.offsets_for_times(all(Offset::End)?, REQUEST_TIMEOUT)?;
    let load = |(topic, number): &(String, i32)| {
        let find = |list: &TopicPartitionList| -> Result<_, RunError> {
            let element = list.find_partition(topic, *number).ok_or(KafkaError::NoMessageReceived)?;
            element.error()?;
            Ok((element.offset().to_raw().unwrap_or(-1), element.metadata().to_owned()))
        };
        let ((offset, metadata), (first, _), (last, _)) = (find(&committed)?, find(&earliest)?, find(&latest)?);
        if offset < 0 || (offset > last && offset > consumer_end(cluster, topic, *number)?) {
            let is_input = cluster.names.span_topics.contains(topic) || cluster.names.log_topics.contains(topic);
            let since = Some(cluster.input_times.start).filter(|since| is_input && *since > 0);
            let next = since.map_or(Ok(first), |since| Reader::new(cluster)?.offset_at(topic, *number, since))?;
            return Ok(Checkpoint { next: next.max(0), held: Vec::new() });
        }
        let mut checkpoint = match Checkpoint::decode(offset, &metadata)? {
            Stored::Inline(checkpoint) => checkpoint,
            Stored::At(at) => read_checkpoint(cluster, offset, at)?,
        };
        if checkpoint.next > last {
            checkpoint.cut_at(consumer_end(cluster, topic, *number)?);
        }
        checkpoint.held.retain(|held| *held >= first);
        checkpoint.next = checkpoint.next.max(first);
        Ok(checkpoint)
    };
    partitions.iter().map(load).collect()
}

/// An offset past the end belongs to a topic that was deleted and made anew; the consumer then starts over too.
fn consumer_end(cluster: &Cluster, topic: &str, number: i32) -> Result<i64, RunError> {
    Ok(Reader::new(cluster)?.bounds(topic, number)?.end)
}

fn read_checkpoint(cluster: &Cluster, committed: i64, at: i64) -> Result<Checkpoint, RunError> {
    let record = Reader::new(cluster)?.record_at(&cluster.names.topic(Topic::Checkpoints), 0, at)?;
    let stored = record.map(|record| Checkpoint::decode(committed, &String::from_utf8_lossy(&record.payload)));
    match stored.transpose()? {
        Some(Stored::Inline(checkpoint)) => Ok(checkpoint),
        _ => Err(RunError::Other(format!(
            "the checkpoint at offset {at} is gone; set the group's offsets to go on, which may repeat records"
        ))),
    }
}

/// The crate panics on a header name that is not UTF-8, and any producer can send one.
pub(super) fn headers<'a>(message: &'a BorrowedMessage<'_>) -> Vec<(&'a str, &'a [u8])> {
    let Some(headers) = message.headers() else { return Vec::new() };
    let read = |index| std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| headers.try_get(index))).ok().flatten();
    let last_ones = headers.count().saturating_sub(256)..headers.count();
    last_ones.filter_map(read).map(|header| (header.key, header.value.unwrap_or_default())).collect()
}
