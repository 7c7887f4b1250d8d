//! A producer outside any transaction, for the gateway and for replays.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{FutureProducer, FutureRecord, Producer};

use super::client::Connected;
use super::consumer::Events;
use super::{Cluster, RunError, delivery_report, native};
use crate::warnings::warn_throttled;

#[derive(Clone)]
pub struct Publisher {
    producer: Arc<Connected<FutureProducer<Events>>>,
    /// A broker has refused some record for want of a right.
    was_forbidden: Arc<AtomicBool>,
}

impl Publisher {
    /// A record that Kafka has not acknowledged within `timeout` fails.
    pub fn new(cluster: &Cluster, timeout: Duration) -> Result<Self, RunError> {
        let mut properties = cluster.producer_properties(cluster.settings.max_record_bytes.0);
        properties.push(("message.timeout.ms", timeout.as_millis().max(100).to_string()));
        Ok(Self { producer: Arc::new(cluster.client(&properties, Events::default())?), was_forbidden: Arc::default() })
    }

    /// Queues the record at once. The future ends when all in-sync replicas have it.
    pub fn publish(
        &self,
        topic: &str,
        key: &[u8],
        headers: &[(&str, &[u8])],
        payload: &[u8],
    ) -> impl Future<Output = Result<(), RunError>> + Send + use<> {
        let add = |all: OwnedHeaders, (key, value): &(&str, &[u8])| all.insert(Header { key, value: Some(*value) });
        let mut record = FutureRecord::<[u8], [u8]>::to(topic)
            .payload(payload)
            .headers(headers.iter().fold(OwnedHeaders::new(), add));
        record.key = Some(key).filter(|key| !key.is_empty());
        let queued = self.producer.send_result(record).map_err(|(error, _)| error);
        let was_forbidden = self.was_forbidden.clone();
        async move {
            let delivered = async {
                let report = queued?.await.map_err(|_| KafkaError::Canceled)?.map_err(|(error, _)| error)?;
                delivery_report::confirm(report.offset)
            };
            let report = |error: &KafkaError| {
                warn_throttled("publisher", format_args!("a record may not be stored: {error}"));
                if error.rdkafka_error_code() == Some(RDKafkaErrorCode::TopicAuthorizationFailed) {
                    was_forbidden.store(true, Ordering::Relaxed);
                }
            };
            Ok(delivered.await.inspect_err(report).map(drop)?)
        }
    }

    /// After such an error it can send nothing more.
    pub fn fatal_error(&self) -> Option<String> {
        self.producer.client().fatal_error().map(|(_, cause)| cause)
    }

    /// Whether Kafka answers, and has `topic` for this user to write to. Blocks for up to `timeout`.
    pub fn check_topic(&self, topic: &str, timeout: Duration) -> Result<(), RunError> {
        // A managed broker may not list rights truly, so its list is believed only after a refusal.
        let with_rights = self.was_forbidden.load(Ordering::Relaxed);
        for described in native::describe_topics(&**self.producer, &[topic.to_owned()], with_rights, timeout)? {
            let refusal = (described.may_write == Some(false)).then_some(RDKafkaErrorCode::TopicAuthorizationFailed);
            if let Some(code) = described.error.or(refusal) {
                return Err(RunError::Topic(described.name, code));
            }
        }
        Ok(())
    }
}
