//! Reads committed records outside any group, for operators' tools and for checkpoints.

use std::ops::{ControlFlow, Range};
use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::Message;
use spanloom_model::Millis;

use super::client::{Connected, TopicFacts};
use super::consumer::{self, Events};
use super::{Cluster, RunError};

const TIMEOUT: Duration = Duration::from_secs(15);

pub struct Record {
    pub partition: i32,
    pub offset: i64,
    /// Zero if it has none.
    pub time: Millis,
    pub key: Vec<u8>,
    pub headers: Vec<(String, Vec<u8>)>,
    pub payload: Vec<u8>,
}

pub struct Reader(pub(super) Connected<BaseConsumer<Events>>);

impl Reader {
    pub fn new(cluster: &Cluster) -> Result<Self, RunError> {
        Self::for_group(cluster, "reader")
    }

    /// It never joins the group. librdkafka only wants a name, and looks that group's offsets up when asked.
    pub(super) fn for_group(cluster: &Cluster, service: &str) -> Result<Self, RunError> {
        let properties = [
            ("group.id", cluster.names.group(service)),
            ("enable.auto.commit", "false".into()),
            ("enable.partition.eof", "true".into()),
            ("auto.offset.reset", "earliest".into()),
            ("fetch.wait.max.ms", "10".into()),
        ];
        Ok(Self(cluster.client(&properties, Events::default())?))
    }

    /// A call that fails says only that it timed out. The cause, such as a refused login, comes as an event.
    pub(super) fn cause_of(&self, error: KafkaError) -> String {
        // Each poll serves one event, and log lines are events too.
        for _ in 0..100 {
            self.0.poll(Duration::from_millis(1));
        }
        self.0.context().first_error.get().cloned().unwrap_or_else(|| error.to_string())
    }

    pub fn partitions(&self, topic: &str) -> Result<Range<i32>, RunError> {
        let unreachable = |error| RunError::Other(format!("cannot reach Kafka: {}", self.cause_of(error)));
        let metadata = self.0.fetch_metadata(Some(topic), TIMEOUT).map_err(unreachable)?;
        match metadata.topics().first().map(|found| (found.error(), found.partitions().len())) {
            Some((None, count)) => Ok(0..count as i32),
            Some((Some(error), _)) => Err(RunError::Other(format!("{topic}: {}", RDKafkaErrorCode::from(error)))),
            None => Err(RunError::Other(format!("{topic}: no such topic"))),
        }
    }

    /// See [`crate::Position::topic_id`].
    pub fn topic_id(&self, topic: &str) -> Result<u32, RunError> {
        Ok(TopicFacts::fetch(&self.0, topic, TIMEOUT)?.id)
    }

    pub fn bounds(&self, topic: &str, partition: i32) -> Result<Range<i64>, RunError> {
        let (first, end) = self.0.fetch_watermarks(topic, partition, TIMEOUT)?;
        Ok(first..end)
    }

    /// The offset of the first record at or after `time`, or else the end.
    pub fn offset_at(&self, topic: &str, partition: i32, time: Millis) -> Result<i64, RunError> {
        let found =
            self.0.offsets_for_times(consumer::list([(topic, partition, Offset::Offset(time.max(0)))])?, TIMEOUT)?;
        match found
            .find_partition(topic, partition)
            .map(|element| element.error().map(|()| element.offset()))
            .transpose()?
        {
            Some(Offset::Offset(offset)) => Ok(offset),
            _ => Ok(self.bounds(topic, partition)?.end),
        }
    }

    pub fn record_at(&self, topic: &str, partition: i32, offset: i64) -> Result<Option<Record>, RunError> {
        let mut found = None;
        if self.bounds(topic, partition)?.start <= offset {
            self.scan(topic, partition, offset..offset + 1, |record| {
                found = Some(record);
                ControlFlow::Break(())
            })?;
        }
        Ok(found)
    }

    pub fn scan(
        &self,
        topic: &str,
        partition: i32,
        offsets: Range<i64>,
        mut each: impl FnMut(Record) -> ControlFlow<()>,
    ) -> Result<(), RunError> {
        if offsets.is_empty() {
            return Ok(());
        }
        self.0.assign(&consumer::list([(topic, partition, Offset::Offset(offsets.start))])?)?;
        let mut last_heard = Instant::now();
        while last_heard.elapsed() < TIMEOUT {
            match self.0.poll(Duration::from_millis(100)) {
                Some(Ok(message)) if message.offset() < offsets.start => {}
                Some(Ok(message)) if message.offset() >= offsets.end => return Ok(()),
                Some(Ok(message)) => {
                    let headers = consumer::headers(&message).into_iter();
                    let record = Record {
                        partition,
                        offset: message.offset(),
                        time: message.timestamp().to_millis().unwrap_or(0),
                        key: message.key().unwrap_or_default().into(),
                        headers: headers.map(|(name, value)| (name.into(), value.into())).collect(),
                        payload: message.payload().unwrap_or_default().into(),
                    };
                    if each(record).is_break() {
                        return Ok(());
                    }
                    last_heard = Instant::now();
                }
                // The end may only be another producer's open transaction, with the wanted records behind it.
                Some(Err(KafkaError::PartitionEOF(_))) if self.position(topic, partition) >= Some(offsets.end) => {
                    return Ok(());
                }
                None if self.position(topic, partition) >= Some(offsets.end) => return Ok(()),
                Some(Err(_)) | None => {}
            }
        }
        Err(KafkaError::MessageConsumption(RDKafkaErrorCode::OperationTimedOut).into())
    }

    fn position(&self, topic: &str, partition: i32) -> Option<i64> {
        self.0.position().ok()?.find_partition(topic, partition)?.offset().to_raw()
    }
}
