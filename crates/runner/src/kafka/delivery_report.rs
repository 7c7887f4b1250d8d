//! Whether a record that librdkafka reports as delivered is known to be stored.
//!
//! When a batch fails and the next one succeeds, librdkafka takes the first for stored too, since a broker allows no gap
//! in a producer's sequence. But a broker allows any start from a producer that is new to the partition (KAFKA-15591),
//! so a first batch that met a new partition or a change of leader can be lost. Such records have no offset.

use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};

/// Takes the offset in a successful delivery report.
pub(super) fn confirm(offset: i64) -> KafkaResult<i64> {
    if offset < 0 { Err(KafkaError::MessageProduction(RDKafkaErrorCode::NoOffset)) } else { Ok(offset) }
}
