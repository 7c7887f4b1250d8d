//! Moves state that is seldom read from the store to a Kafka topic, and finds it again.
//!
//! A service writes a key to the store with its whole life, and then [offers](Offload::offer) it. In the background:
//!
//! 1. The value goes to the topic, in a [`block`] with others.
//! 2. A pointer to that block goes to the [`index`], which takes some 17 bytes for it.
//! 3. The key's life is cut to [`Policy::after`], unless its length shows that it has been written again.
//!
//! So whatever fails, and with no topic at all, the key merely stays in the store. A service that misses a key there
//! [locates](Offload::locate) and [reads](Offload::read) it.

mod block;
mod index;
mod pointer;
mod queue;
mod segments;
mod writer;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use spanloom_model::Millis;
use spanloom_runner::topic_log::{Location, TopicLog};
use spanloom_store::{Entry, Key, Keyspace, Op, Reply, Store, StoreError, long_list, with_entry};

use self::block::Block;
use self::index::{Index, KeyHash};
use self::queue::Queue;

/// About what Redis takes for a pointer, with its share of its bucket.
pub const POINTER_BYTES: f64 = 17.0;
/// A longer value stays in the store. Beside its bytes, a key's own cost there is small.
const MAX_VALUE_BYTES: usize = 24 << 10;
/// A list is offered whole after each append, so a longer one stays in the store.
const MAX_LIST_ENTRIES: usize = 8;
/// Bounds the memory that one read from the topic takes.
const BLOCKS_PER_READ: usize = 128;

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// Names the index, and labels metrics.
    pub service: &'static str,
    /// How long a key stays in the store once it is in the topic too.
    pub after: Duration,
    /// The longest life of a key.
    pub retention: Duration,
    /// The index has about so many segments. Each costs a read in every look-up, and outlives `retention` by its share.
    pub segments: u32,
}

impl Policy {
    /// On average. A pointer expires with its segment.
    pub fn pointer_life(&self) -> Duration {
        self.retention + self.retention / (2 * self.segments)
    }

    /// Otherwise nothing is moved, and only what was moved earlier is read.
    pub fn is_on(&self) -> bool {
        self.after < self.retention
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Only the latest copy counts.
    Value,
    /// A list may have expired from the store and been begun again, so all its copies are merged.
    List,
}

/// Where the copies of one key are, the oldest first.
#[derive(Clone, Debug)]
pub struct Copies {
    hash: KeyHash,
    shape: Shape,
    locations: Vec<Location>,
}

impl Copies {
    pub fn exist(&self) -> bool {
        !self.locations.is_empty()
    }
}

pub struct Offload {
    policy: Policy,
    store: Arc<dyn Store>,
    log: Arc<dyn TopicLog>,
    index: Index,
    queue: Queue,
    /// The ID of the topic that has been written to and read from.
    tried_topic: Mutex<Option<u32>>,
}

impl Offload {
    /// Nothing is moved until it is [started](Self::start), or [`Self::write_queued`] is called.
    pub fn new(policy: Policy, store: Arc<dyn Store>, keyspace: Keyspace, log: Arc<dyn TopicLog>) -> Self {
        Self {
            index: Index::new(policy, store.clone(), keyspace),
            queue: Queue::new(policy),
            tried_topic: Mutex::default(),
            policy,
            store,
            log,
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Whether an offer is worth preparing.
    pub fn takes_offers(&self) -> bool {
        self.queue.is_open()
    }

    /// Whether an offer of a list is worth preparing. `before` is the reply to the latest append to it.
    pub fn takes_list(&self, before: &Reply) -> Result<bool, StoreError> {
        Ok(self.takes_offers() && before.entries()?.count() < MAX_LIST_ENTRIES)
    }

    /// `value` is all that `key` now holds in the store, and `life` how long it is to be found.
    pub fn offer(&self, key: Key, shape: Shape, value: Vec<u8>, life: Duration) {
        if life > self.policy.after && value.len() <= MAX_VALUE_BYTES {
            self.queue.push(queue::Offer { key, shape, value, life });
        }
    }

    /// Offers a list, from an [`Op::Append`] that the store has applied and its reply.
    pub fn offer_list(&self, append: &Op, before: &Reply) -> Result<(), StoreError> {
        if let Op::Append { key, id, value, ttl, .. } = append
            && self.takes_list(before)?
        {
            let list = with_entry(before, Entry { id: *id, value })?;
            self.offer(key.clone(), Shape::List, list, *ttl);
        }
        Ok(())
    }

    /// One answer for each key. It asks only the store, and costs a read for each key in each segment of the index.
    pub fn locate(&self, keys: &[(&Key, Shape)], now: Millis) -> Result<Vec<Copies>, StoreError> {
        let mut copies: Vec<Copies> =
            keys.iter().map(|&(key, shape)| Copies { hash: KeyHash::of(key), shape, locations: Vec::new() }).collect();
        if !copies.is_empty() {
            self.index.find(&mut copies, &*self.log, now)?;
        }
        Ok(copies)
    }

    /// What the store would have replied for each, had it kept the key. It fetches from Kafka.
    pub fn read(&self, copies: &[Copies], now: Millis) -> Result<Vec<Reply>, StoreError> {
        /// Indices into `copies`, and into the locations of one of them.
        struct Reader {
            key: usize,
            copy: usize,
        }
        let mut readers: BTreeMap<Location, Vec<Reader>> = BTreeMap::new();
        for (key, of_key) in copies.iter().enumerate() {
            for (copy, location) in of_key.locations.iter().enumerate() {
                readers.entry(*location).or_default().push(Reader { key, copy });
            }
        }
        let mut values: Vec<Vec<Reply>> =
            copies.iter().map(|of_key| vec![Reply::Nothing; of_key.locations.len()]).collect();
        for locations in Vec::from_iter(readers.keys().copied()).chunks(BLOCKS_PER_READ) {
            for (location, record) in locations.iter().zip(self.log.read(locations)?) {
                let block = Block::read(&record.unwrap_or_default().payload)?;
                self.count_read(block.is_some());
                for &Reader { key, copy } in &readers[location] {
                    let value = block.as_ref().and_then(|block| block.value(copies[key].hash, now));
                    values[key][copy] = value.map_or(Reply::Nothing, |value| Reply::Value(value.to_vec()));
                }
            }
        }
        copies.iter().zip(values).map(|(of_key, values)| joined(of_key.shape, values)).collect()
    }

    fn count_read(&self, is_found: bool) {
        let result = if is_found { "found" } else { "gone" };
        metrics::counter!("spanloom_offload_reads_total", "service" => self.policy.service, "result" => result)
            .increment(1);
    }
}

fn joined(shape: Shape, mut values: Vec<Reply>) -> Result<Reply, StoreError> {
    values.retain(|value| *value != Reply::Nothing);
    if shape == Shape::List && values.len() > 1 {
        return long_list::merged(values.iter().map(Reply::entries));
    }
    Ok(values.pop().unwrap_or_default())
}
