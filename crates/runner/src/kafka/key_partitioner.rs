//! Keeps each key of a compacted topic in one partition, though partitions are added.
//!
//! Compaction works within a partition, and readers know no order between two. A key that moved would leave its old
//! value behind for good. So keys are spread over the partitions that the topic had when it was first written to.

use std::ops::Range;
use std::time::Duration;

use spanloom_store::value::{read_reply, versioned};
use spanloom_store::{Keyspace, Op, Store, StoreError};

use super::client::TopicFacts;
use super::{Cluster, native};
use crate::{Output, Topic};

const TTL: Duration = Duration::from_secs(10 * 365 * 24 * 3_600);

pub(super) struct KeyPartitioner {
    pub topic: Topic,
    partitioner: String,
    first_partitions: i32,
    partitions: i32,
}

impl KeyPartitioner {
    pub fn load(cluster: &Cluster, topic: Topic, facts: TopicFacts, store: &dyn Store) -> Result<Self, StoreError> {
        let key = Keyspace::new(&cluster.names.namespace).named("first-partitions", &format!("{:08x}", facts.id));
        let stored = store.run_one(Op::SetIfAbsent { key, value: versioned(&facts.partitions), ttl: TTL })?;
        Ok(Self {
            topic,
            partitioner: cluster.partitioner().into(),
            first_partitions: read_reply(stored)?.unwrap_or(facts.partitions).min(facts.partitions),
            partitions: facts.partitions,
        })
    }

    pub fn partitions_for(&self, output: &Output<'_>) -> Range<i32> {
        if output.is_for_every_partition {
            return 0..self.partitions;
        }
        let partition = native::partition_for(&self.partitioner, output.key, self.first_partitions);
        partition..partition + 1
    }
}
