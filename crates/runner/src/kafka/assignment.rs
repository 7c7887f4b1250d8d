//! The partitions that one consumer owns.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::error::KafkaResult;
use spanloom_model::Millis;

use super::consumer;
use super::members::Members;
use super::partition::Partition;
use super::probe::End;
use super::transaction::Advance;
use super::{Cluster, RunError};
use crate::{Subscription, Topic};

/// How far all of a consumer's partitions together may run ahead of the group's slowest.
const LEAD_BYTES: u64 = 48 << 20;
/// Well above what one fetch brings, or partitions would be paused for taking turns.
const MIN_PARTITION_LEAD_BYTES: u64 = 6 << 20;

pub(super) struct Assignment {
    topics: Vec<(Topic, String)>,
    /// By source.
    partitions: BTreeMap<u32, Partition>,
    /// Assigned, with their checkpoints yet to be loaded; and whether the consumer has to be moved back to them.
    unloaded: BTreeMap<(String, i32), bool>,
    /// Where the log of a partition was cut back to, until its checkpoint is next loaded.
    pub cuts: BTreeMap<(String, i32), i64>,
}

impl Assignment {
    pub fn new(cluster: &Cluster, subscription: &Subscription) -> Self {
        let named =
            |topic: &Topic| cluster.names.topics(*topic).into_iter().map(|name| (*topic, name)).collect::<Vec<_>>();
        Self {
            topics: subscription.topics.iter().flat_map(named).collect(),
            partitions: BTreeMap::new(),
            unloaded: BTreeMap::new(),
            cuts: BTreeMap::new(),
        }
    }

    fn source(&self, topic_name: &str, number: i32) -> Option<(Topic, u32)> {
        let index = self.topics.iter().position(|(_, name)| name == topic_name)?;
        Some((self.topics[index].0, (index as u32) << 20 | number as u32))
    }

    pub fn find(&mut self, topic_name: &str, number: i32) -> Option<(u32, &mut Partition)> {
        let (_, source) = self.source(topic_name, number)?;
        Some((source, self.partitions.get_mut(&source)?))
    }

    pub fn by_source(&mut self, source: u32) -> Option<&mut Partition> {
        self.partitions.get_mut(&source)
    }

    pub fn names(&self) -> Vec<(String, i32)> {
        self.partitions.values().map(|partition| (partition.topic_name.clone(), partition.number)).collect()
    }

    pub fn is_loaded(&self) -> bool {
        self.unloaded.is_empty()
    }

    pub fn add(&mut self, names: Vec<(String, i32)>) {
        self.unloaded.extend(names.into_iter().map(|name| (name, false)));
    }

    /// Call [`Assignment::unload`] first.
    pub fn remove(&mut self, names: &[(String, i32)]) {
        self.unloaded.retain(|name, _| !names.contains(name));
    }

    /// Forgets all that was read since the last commit.
    pub fn unload(&mut self) {
        for partition in std::mem::take(&mut self.partitions).into_values() {
            self.unloaded.insert((partition.topic_name, partition.number), partition.was_read);
        }
    }

    /// A record came for a partition that is not loaded, and was passed over.
    pub fn missed(&mut self, topic_name: &str, number: i32) {
        self.unloaded.entry((topic_name.into(), number)).and_modify(|was_read| *was_read = true);
    }

    pub fn pause_unloaded(&self, members: &Members) -> KafkaResult<()> {
        let unloaded = self.unloaded.keys().map(|(topic, number)| (topic.as_str(), *number, Offset::Invalid));
        members.pause(&unloaded.collect::<Vec<_>>())
    }

    /// Starts the unloaded partitions from what is committed, and returns that.
    pub fn load(&mut self, cluster: &Cluster, members: &Members) -> Result<Vec<Advance>, RunError> {
        if self.is_loaded() {
            return Ok(Vec::new());
        }
        let names: Vec<(String, i32)> = self.unloaded.keys().cloned().collect();
        let mut checkpoints = consumer::load_checkpoints(cluster, members.for_offsets()?, &names)?;
        for (name, checkpoint) in names.iter().zip(&mut checkpoints) {
            self.cuts.get(name).inspect(|end| checkpoint.cut_at(**end));
        }
        let loaded = names.into_iter().zip(checkpoints);
        let loaded: Vec<Advance> =
            loaded.map(|((topic_name, number), checkpoint)| Advance { topic_name, number, checkpoint }).collect();
        let starts: Vec<_> = loaded
            .iter()
            .map(|at| (at.topic_name.as_str(), at.number, Offset::Offset(at.checkpoint.offset_to_commit())))
            .collect();
        // A pause outlives a revocation, so it is lifted for new partitions too.
        members.resume(&starts)?;
        let rewinds = starts.iter().zip(self.unloaded.values()).filter(|(_, was_read)| **was_read);
        members.seek(&rewinds.map(|(start, _)| *start).collect::<Vec<_>>())?;
        for Advance { topic_name, number, checkpoint } in loaded.iter().cloned() {
            if let Some((topic, source)) = self.source(&topic_name, number) {
                self.partitions.insert(source, Partition::new(topic, topic_name, number, checkpoint));
            }
        }
        self.unloaded.clear();
        self.cuts.clear();
        Ok(loaded)
    }

    /// Takes in where the partitions end, and where the consumer stands: past markers and aborted records too.
    pub fn catch_up(&mut self, members: &Members, ends: Vec<End>, now: Instant, idle: Duration) {
        for end in ends {
            if let Some((_, partition)) = self.find(&end.topic_name, end.number) {
                partition.progress.saw_end(end.offset, end.time);
            }
        }
        for position in members.positions().iter().flat_map(|positions| positions.elements()) {
            if let (Some((_, partition)), Offset::Offset(offset)) =
                (self.find(position.topic(), position.partition()), position.offset())
            {
                partition.was_read |= offset > partition.cursor;
                partition.pass_to(offset);
            }
        }
        for partition in self.partitions.values_mut() {
            if partition.paused {
                partition.progress.excuse();
            }
            partition.progress.reached(partition.cursor, now, idle);
        }
    }

    /// The progress of the slowest partition that is not stalled.
    pub fn arrived(&self, now: Instant, stall_timeout: Duration) -> Option<Millis> {
        let moving = self.partitions.values().filter(|partition| !partition.progress.is_stalled(now, stall_timeout));
        moving.map(|partition| partition.progress.time()).min()
    }

    pub fn lag(&self) -> i64 {
        self.partitions.values().map(|partition| (partition.progress.latest_end - partition.cursor).max(0)).sum()
    }

    /// Pauses the partitions that are far ahead of `slowest`, and resumes them when it has come halfway.
    pub fn keep_in_step(&mut self, members: &Members, slowest: Millis) -> KafkaResult<()> {
        let lead = (LEAD_BYTES / self.partitions.len().max(1) as u64).max(MIN_PARTITION_LEAD_BYTES);
        for partition in self.partitions.values_mut() {
            let is_ahead = partition.progress.is_ahead_of(slowest, if partition.paused { lead / 2 } else { lead });
            if is_ahead != partition.paused {
                let list = [(partition.topic_name.as_str(), partition.number, Offset::Invalid)];
                if is_ahead {
                    members.pause(&list)?
                } else {
                    members.resume(&list)?
                }
                partition.paused = is_ahead;
            }
        }
        Ok(())
    }

    pub fn take_advances(&mut self) -> Vec<Advance> {
        let advance = |partition: &mut Partition| {
            let checkpoint = partition.take_checkpoint()?;
            Some(Advance { topic_name: partition.topic_name.clone(), number: partition.number, checkpoint })
        };
        self.partitions.values_mut().filter_map(advance).collect()
    }
}
