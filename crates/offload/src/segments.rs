//! The index is divided by time into segments, so that it expires a segment at a time, and can grow with the traffic.
//!
//! One small map, the directory, lists them. Only the last takes new pointers.

use std::time::Duration;

use prost::Message;
use spanloom_model::{Digest, Millis, time};

use crate::Policy;

/// Redis keeps a map compactly while it has at most 128 fields. A segment is full when a bucket has this many, which
/// leaves room for what other replicas write meanwhile.
pub(crate) const FULL_BUCKET: usize = 120;
/// The mean that a segment is sized for. Chance then takes the fullest of a million buckets to about [`FULL_BUCKET`].
const PLANNED_FIELDS: f64 = 72.0;
const MIN_BUCKETS: u32 = 256;
const MAX_BUCKETS: u32 = 1 << 26;
/// A backlog fills a segment in minutes. The next must not be sized for a day at that pace.
const MAX_GROWTH: f64 = 8.0;

#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Segment {
    /// One more than that of the segment before.
    #[prost(uint64, tag = "1")]
    pub number: u64,
    /// Random. It names the buckets, and keeps senders from choosing IDs that fall into one.
    #[prost(fixed64, tag = "2")]
    pub seed: u64,
    #[prost(uint32, tag = "3")]
    pub buckets: u32,
    /// Of the topic that its pointers lead to.
    #[prost(fixed32, tag = "4")]
    pub topic_id: u32,
    #[prost(int64, tag = "5")]
    opened: Millis,
    #[prost(int64, tag = "6")]
    closes: Millis,
    #[prost(int64, tag = "7")]
    pub expires: Millis,
}

impl Segment {
    pub fn first(policy: &Policy, topic_id: u32, now: Millis) -> Self {
        let closes = now + span(policy);
        let expires = closes + time::millis(policy.retention);
        Self { number: 0, seed: fastrand::u64(..), buckets: MIN_BUCKETS, topic_id, opened: now, closes, expires }
    }

    /// `mean_fields` is how full this one's buckets are.
    pub fn next(&self, mean_fields: f64, policy: &Policy, topic_id: u32, now: Millis) -> Self {
        let elapsed = (now.min(self.closes) - self.opened).max(1);
        let growth = mean_fields / PLANNED_FIELDS * span(policy) as f64 / elapsed as f64;
        let buckets = ((f64::from(self.buckets) * growth.min(MAX_GROWTH)) as u32).clamp(MIN_BUCKETS, MAX_BUCKETS);
        Self { number: self.number + 1, buckets, ..Self::first(policy, topic_id, now) }
    }

    /// It is too old once the retention has been raised, since it would expire before what is added now.
    pub fn takes_pointers(&self, policy: &Policy, topic_id: u32, now: Millis) -> bool {
        self.topic_id == topic_id && now < self.closes && now + time::millis(policy.retention) <= self.expires
    }

    pub fn life_left(&self, now: Millis) -> Duration {
        Duration::from_millis((self.expires - now).max(1) as u64)
    }

    pub fn bucket_of(&self, id: u64) -> u32 {
        (Digest::of(&[&self.seed.to_le_bytes(), &id.to_le_bytes()]).short() % u64::from(self.buckets.max(1))) as u32
    }
}

/// How long one segment takes pointers.
fn span(policy: &Policy) -> Millis {
    time::millis(policy.retention / policy.segments).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Millis = 3_600_000;
    const POLICY: Policy =
        Policy { service: "test", after: Duration::ZERO, retention: Duration::from_secs(14 * 86_400), segments: 14 };

    #[test]
    fn the_next_segment_is_sized_for_the_pace_at_which_the_last_filled() {
        let last = Segment { buckets: 1_000, ..Segment::first(&POLICY, 1, 0) };
        let cases = [
            ("as planned", 72.0, 24 * HOUR, 1_000),
            ("half as busy", 36.0, 24 * HOUR, 500),
            ("full at noon", 90.0, 12 * HOUR, 2_500),
            ("a backlog", 90.0, 1_000, 8_000),
            ("the traffic paused after it closed", 72.0, 96 * HOUR, 1_000),
            ("empty", 0.0, 24 * HOUR, MIN_BUCKETS),
        ];
        for (case, mean_fields, now, buckets) in cases {
            assert_eq!(last.next(mean_fields, &POLICY, 1, now).buckets, buckets, "{case}");
        }
    }

    #[test]
    fn a_segment_takes_only_pointers_that_it_outlives() {
        let segment = Segment::first(&POLICY, 1, 0);
        let longer = Policy { retention: 2 * POLICY.retention, ..POLICY };
        assert!(segment.takes_pointers(&POLICY, 1, 23 * HOUR));
        assert!(!segment.takes_pointers(&POLICY, 1, 24 * HOUR));
        assert!(!segment.takes_pointers(&longer, 1, HOUR));
        assert!(!segment.takes_pointers(&POLICY, 2, HOUR));
    }
}
