//! From the hash of a key to the blocks that hold it.
//!
//! A key of its own would cost Redis some 150 bytes for each pointer. So pointers share *buckets*: small maps, from five
//! bytes of the hash to the pointer. Each bucket is a key, so a cluster spreads them like any others.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use spanloom_model::{Digest, Millis, time};
use spanloom_runner::topic_log::{Location, TopicLog};
use spanloom_runner::warnings;
use spanloom_store::value::{read, versioned};
use spanloom_store::{Key, Keyspace, Op, Reply, Store, StoreError};

use crate::segments::{FULL_BUCKET, Segment};
use crate::{Copies, Policy, Shape, pointer};

/// Bounds the reads of a look-up.
const MAX_SEGMENTS: usize = 128;
/// Redis keeps a map compactly while no value is longer.
const MAX_FIELD_BYTES: usize = 64;
/// So many buckets tell how full a segment is.
const SAMPLED_BUCKETS: u32 = 32;
/// The longest that a copy of the directory is used.
const DIRECTORY_AGE: Millis = 5_000;
const LOSS_WARNING_INTERVAL: Duration = Duration::from_secs(24 * 3_600);
/// Bounds the operations that are held at once.
const KEYS_PER_ROUND_TRIP: usize = 256;

#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyHash {
    /// Chooses the bucket, and finds the value in its block.
    pub id: u64,
    /// Names the field. Of ten billion keys, about one has that of another in its bucket.
    tag: [u8; 5],
}

impl KeyHash {
    pub fn of(key: &Key) -> Self {
        let digest = Digest::of(&[key.as_str().as_bytes()]);
        let [.., a, b, c, d, e] = digest.0;
        Self { id: digest.short(), tag: [a, b, c, d, e] }
    }
}

pub(crate) struct NewPointer {
    pub hash: KeyHash,
    pub shape: Shape,
    pub location: Location,
}

#[derive(Default)]
struct Directory {
    /// The oldest first.
    segments: Vec<Segment>,
    read_at: Option<Millis>,
}

pub(crate) struct Index {
    policy: Policy,
    store: Arc<dyn Store>,
    keyspace: Keyspace,
    cached: Mutex<Directory>,
}

impl Index {
    pub fn new(policy: Policy, store: Arc<dyn Store>, keyspace: Keyspace) -> Self {
        Self { policy, store, keyspace, cached: Mutex::default() }
    }

    fn directory_key(&self) -> Key {
        self.keyspace.named("segments", self.policy.service)
    }

    fn bucket_key(&self, segment: &Segment, bucket: u32) -> Key {
        self.keyspace.named("pointers", &format!("{:012x}{bucket:x}", segment.seed >> 16))
    }

    fn cached(&self) -> MutexGuard<'_, Directory> {
        self.cached.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A reader may be a moment late to hear of a new segment, since its keys are still in the store.
    fn recent_segments(&self, now: Millis) -> Result<Vec<Segment>, StoreError> {
        let longest = DIRECTORY_AGE.min(time::millis(self.policy.after) / 4);
        let cached = self.cached();
        if cached.read_at.is_some_and(|read_at| (read_at..read_at + longest).contains(&now)) {
            return Ok(cached.segments.clone());
        }
        drop(cached);
        self.read_segments(now)
    }

    fn read_segments(&self, now: Millis) -> Result<Vec<Segment>, StoreError> {
        let mut segments = Vec::new();
        for (_, value) in self.store.run_one(Op::GetAllFields(self.directory_key()))?.fields() {
            segments.extend(read::<Segment>(&value)?);
        }
        segments.sort_by_key(|segment| segment.number);
        *self.cached() = Directory { segments: segments.clone(), read_at: Some(now) };
        Ok(segments)
    }

    pub fn find(&self, copies: &mut [Copies], log: &dyn TopicLog, now: Millis) -> Result<(), StoreError> {
        let mut segments = self.recent_segments(now)?;
        segments.retain(|segment| now < segment.expires);
        if segments.is_empty() {
            return Ok(());
        }
        // Offsets mean nothing in a topic that was made anew, or in one on another cluster.
        let topic_id = log.describe()?.map(|description| description.topic_id);
        let count = segments.len();
        segments.retain(|segment| Some(segment.topic_id) == topic_id);
        if segments.len() < count && warnings::is_due(self.policy.service, LOSS_WARNING_INTERVAL) {
            tracing::warn!(
                "{} has lost the state that it moved to an earlier topic {}",
                self.policy.service,
                log.name()
            );
        }
        for copies in copies.chunks_mut(KEYS_PER_ROUND_TRIP) {
            let mut reads = Vec::new();
            for Copies { hash, .. } in &*copies {
                let key = |segment: &Segment| self.bucket_key(segment, segment.bucket_of(hash.id));
                reads.extend(
                    segments.iter().map(|segment| Op::GetFields { key: key(segment), names: vec![hash.tag.into()] }),
                );
            }
            let mut replies = self.store.run(&reads)?.into_iter();
            for Copies { shape, locations, .. } in copies {
                for field in replies.by_ref().take(segments.len()).flat_map(Reply::values).flatten() {
                    if *shape == Shape::Value {
                        locations.clear();
                    }
                    locations.extend(pointer::decode_all(&field));
                }
            }
        }
        Ok(())
    }

    /// Says for each whether it was stored. The field of a list has room for about twelve.
    pub fn add(&self, pointers: &[NewPointer], topic_id: u32, now: Millis) -> Result<Vec<bool>, StoreError> {
        // Not the cached directory: if the store has lost it, nobody would find these pointers.
        let segments = self.read_segments(now)?;
        let segment = match segments.last() {
            Some(last) if last.takes_pointers(&self.policy, topic_id, now) => *last,
            _ => self.open_next(&segments, topic_id, now)?,
        };
        let write = |NewPointer { hash, shape, location }: &NewPointer| Op::AddToField {
            key: self.bucket_key(&segment, segment.bucket_of(hash.id)),
            name: hash.tag.into(),
            value: pointer::encode(*location),
            max_bytes: (*shape == Shape::List).then_some(MAX_FIELD_BYTES),
            ttl: segment.life_left(now),
        };
        let replies = self.store.run(&pointers.iter().map(write).collect::<Vec<_>>())?;
        if replies.iter().any(|reply| reply.count() >= FULL_BUCKET) && segments.last() == Some(&segment) {
            self.open_next(&segments, topic_id, now)?;
        }
        Ok(replies.iter().map(|reply| *reply != Reply::Nothing).collect())
    }

    /// Of several replicas that do this at once, one succeeds, and all return its segment.
    fn open_next(&self, segments: &[Segment], topic_id: u32, now: Millis) -> Result<Segment, StoreError> {
        let (expired, live): (Vec<&Segment>, Vec<&Segment>) =
            segments.iter().partition(|segment| segment.expires <= now);
        if live.len() >= MAX_SEGMENTS {
            return Err(StoreError::Settings(format!("its index has {MAX_SEGMENTS} segments, and takes no more")));
        }
        let next = match segments.last() {
            Some(last) => last.next(self.mean_fields(last)?, &self.policy, topic_id, now),
            None => Segment::first(&self.policy, topic_id, now),
        };
        let name = |segment: &Segment| segment.number.to_be_bytes().to_vec();
        let mut writes = vec![Op::PutFieldsIf {
            key: self.directory_key(),
            guard: name(&next),
            expected: Vec::new(),
            fields: vec![(name(&next), versioned(&next))],
            ttl: live.iter().map(|segment| segment.life_left(now)).fold(next.life_left(now), Ord::max),
        }];
        writes.extend(expired.into_iter().map(|old| Op::DeleteField { key: self.directory_key(), name: name(old) }));
        self.store.run(&writes)?;
        let opened = self.read_segments(now)?.pop().filter(|last| last.takes_pointers(&self.policy, topic_id, now));
        opened.ok_or_else(|| StoreError::Settings("another replica has other topics or another retention".into()))
    }

    fn mean_fields(&self, segment: &Segment) -> Result<f64, StoreError> {
        let reads: Vec<Op> =
            (0..SAMPLED_BUCKETS).map(|bucket| Op::GetAllFields(self.bucket_key(segment, bucket))).collect();
        let fields: usize = self.store.run(&reads)?.into_iter().map(|reply| reply.fields().len()).sum();
        Ok(fields as f64 / f64::from(SAMPLED_BUCKETS))
    }
}
