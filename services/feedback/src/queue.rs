//! The waiting signals, and which of them are due for a look-up.

use std::collections::{BTreeMap, BTreeSet};

use spanloom_model::Millis;
use spanloom_model::record::JoinedBy;
use spanloom_model::signal::Signal;
use spanloom_runner::{Clock, Input, Position};

use crate::duplicates::Change;

const BATCH_SIGNALS: usize = 500;
/// The pause between two look-ups doubles from the first to the longest.
const FIRST_RETRY: Millis = 100;
const LONGEST_RETRY: Millis = 2_000;
/// With very many signals waiting the longest pause grows, so that retries stay at about 5,000 a second.
const RETRIES_PER_MILLISECOND: Millis = 5;
/// Keeps the shift from overflowing. By then the pause is over an hour.
const MAX_DOUBLINGS: u32 = 16;
/// Decoded JSON takes about this many times its text.
const DECODED_SIZE_FACTOR: usize = 3;

pub(crate) struct Waiting {
    pub signal: Signal,
    pub position: Position,
    /// When its wait began: when it reached the signals topic. On an input topic with CreateTime, the signal's own
    /// `ingested` is by its sender's clock, which may be hours behind.
    pub since: Millis,
    pub attempts: u32,
    /// It is published at this attempt with whatever is known, because memory is short or the input has ended.
    pub must_leave: bool,
    pub is_released: bool,
    /// Set at its first attempt, if it changes an earlier signal.
    pub change: Option<Box<Change>>,
    /// What has moved to Kafka and could give it a better target, as known at `asked_at`.
    pub in_kafka: Option<JoinedBy>,
    pub asked_at: Option<Millis>,
    /// Counts signals in the order in which they were added.
    number: u64,
    bytes: usize,
    next_attempt: Millis,
}

/// Orders signals by a time, and then by their numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ByTime {
    time: Millis,
    number: u64,
}

impl Waiting {
    fn by_ingested(&self) -> ByTime {
        ByTime { time: self.signal.ingested, number: self.number }
    }

    fn by_next_attempt(&self) -> ByTime {
        ByTime { time: self.next_attempt, number: self.number }
    }
}

#[derive(Default)]
pub(crate) struct Queue {
    /// By their numbers, so the oldest is first.
    signals: BTreeMap<u64, Waiting>,
    next_number: u64,
    /// Those that have had no look-up, by when they reached Kafka.
    untried: BTreeSet<ByTime>,
    /// The others, by the wall-clock time of their next look-up.
    retries: BTreeSet<ByTime>,
    /// The sizes of those that reached Kafka after `confirmed`, by that time. The resolver may not have seen their
    /// targets yet.
    unconfirmed: BTreeMap<ByTime, usize>,
    /// The latest [`Clock::confirmed`].
    pub confirmed: Millis,
    pub unconfirmed_bytes: usize,
    pub bytes: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.signals.len()
    }

    pub fn add(&mut self, signal: Signal, change: Option<Box<Change>>, input: &Input<'_>) {
        let number = self.next_number;
        self.next_number += 1;
        self.untried.insert(ByTime { time: signal.ingested, number });
        self.insert(Waiting {
            since: signal.ingested.max(input.ingested),
            signal,
            position: input.position,
            attempts: 0,
            must_leave: false,
            is_released: false,
            change,
            in_kafka: None,
            asked_at: None,
            number,
            bytes: size_of::<Waiting>() + DECODED_SIZE_FACTOR * input.payload.len(),
            next_attempt: 0,
        });
    }

    pub fn put_back(&mut self, mut waiting: Waiting, now: Millis) {
        let longest = LONGEST_RETRY.max(self.signals.len() as Millis / RETRIES_PER_MILLISECOND);
        waiting.next_attempt = now + (FIRST_RETRY << waiting.attempts.min(MAX_DOUBLINGS)).min(longest);
        waiting.attempts = waiting.attempts.saturating_add(1);
        self.retries.insert(waiting.by_next_attempt());
        self.insert(waiting);
    }

    fn insert(&mut self, waiting: Waiting) {
        if waiting.signal.ingested > self.confirmed {
            self.unconfirmed.insert(waiting.by_ingested(), waiting.bytes);
            self.unconfirmed_bytes += waiting.bytes;
        }
        self.bytes += waiting.bytes;
        self.signals.insert(waiting.number, waiting);
    }

    fn remove(&mut self, number: u64) -> Option<Waiting> {
        let waiting = self.signals.remove(&number)?;
        self.untried.remove(&waiting.by_ingested());
        self.retries.remove(&waiting.by_next_attempt());
        self.unconfirmed_bytes -= self.unconfirmed.remove(&waiting.by_ingested()).unwrap_or(0);
        self.bytes -= waiting.bytes;
        Some(waiting)
    }

    pub fn confirm(&mut self, confirmed: Millis) {
        self.confirmed = confirmed;
        while let Some(oldest) = self.unconfirmed.first_entry().filter(|oldest| oldest.key().time <= confirmed) {
            self.unconfirmed_bytes -= oldest.remove();
        }
    }

    /// A signal is first due once the index has the records of all input up to its own time, that is up to `indexed`.
    /// While the queue holds more than `budget`, the oldest are due at once.
    pub fn take_batch(&mut self, clock: &Clock, indexed: Millis, budget: usize, max_bytes: usize) -> Vec<Waiting> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while batch.len() < BATCH_SIGNALS && bytes < max_bytes {
            let must_leave = clock.finishing || self.bytes > budget;
            let next = if must_leave {
                self.signals.keys().next().copied()
            } else {
                first_due(&self.untried, indexed).or_else(|| first_due(&self.retries, clock.now))
            };
            let Some(waiting) = next.and_then(|number| self.remove(number)) else { break };
            bytes += waiting.bytes;
            batch.push(Waiting { must_leave, ..waiting });
        }
        batch
    }
}

fn first_due(schedule: &BTreeSet<ByTime>, now: Millis) -> Option<u64> {
    schedule.first().filter(|first| first.time <= now).map(|first| first.number)
}

#[cfg(test)]
mod tests {
    use spanloom_runner::Topic;

    use super::*;

    const SIGNAL_BYTES: usize = size_of::<Waiting>();

    /// Each signal is known by when it reached Kafka.
    fn queue_of(times: &[Millis]) -> Queue {
        let mut queue = Queue::default();
        for &ingested in times {
            queue.add(Signal { ingested, ..Signal::default() }, None, &Input::new(Topic::Signals, b"", ingested));
        }
        queue
    }

    fn due(queue: &mut Queue, now: Millis) -> Vec<Waiting> {
        queue.take_batch(&Clock::caught_up(now), now, usize::MAX, usize::MAX)
    }

    #[test]
    fn a_signal_is_due_once_it_is_indexed_or_has_to_leave() {
        let cases: [(_, _, _, _, &[(Millis, bool)]); 5] = [
            ("the index is behind", 9, 3, false, &[]),
            ("the index has reached two", 20, 3, false, &[(10, false), (20, false)]),
            ("one is over the budget", 9, 2, false, &[(30, true)]),
            ("both", 10, 2, false, &[(30, true), (10, false)]),
            ("the input has ended", 9, 3, true, &[(30, true), (10, true), (20, true)]),
        ];
        for (case, indexed, room, finishing, expected) in cases {
            let mut queue = queue_of(&[30, 10, 20]);
            let clock = Clock { finishing, ..Clock::caught_up(100) };
            let batch = queue.take_batch(&clock, indexed, room * SIGNAL_BYTES, usize::MAX);
            let found = batch.iter().map(|waiting| (waiting.signal.ingested, waiting.must_leave));
            assert_eq!(Vec::from_iter(found), expected, "{case}");
            assert_eq!(queue.bytes, (3 - expected.len()) * SIGNAL_BYTES, "{case}");
        }
    }

    #[test]
    fn the_pause_between_look_ups_doubles_up_to_a_limit() {
        let mut queue = queue_of(&[0]);
        let mut now = 0;
        let mut waiting = due(&mut queue, now).remove(0);
        for pause in [100, 200, 400, 800, 1_600, 2_000, 2_000] {
            queue.put_back(waiting, now);
            now += pause;
            assert!(due(&mut queue, now - 1).is_empty(), "before {pause}");
            waiting = due(&mut queue, now).remove(0);
        }
    }

    #[test]
    fn a_batch_is_bounded_in_signals_and_in_bytes() {
        let mut queue = queue_of(&[0; BATCH_SIGNALS + 3]);
        assert_eq!(queue.take_batch(&Clock::default(), 0, usize::MAX, 2 * SIGNAL_BYTES).len(), 2);
        assert_eq!(due(&mut queue, 0).len(), BATCH_SIGNALS);
        assert_eq!(queue.len(), 1);
    }

    #[test]
    fn a_signal_is_unconfirmed_until_the_clock_reaches_it_or_it_leaves() {
        let mut queue = queue_of(&[10, 20, 30]);
        queue.confirm(10);
        assert_eq!(queue.unconfirmed_bytes, 2 * SIGNAL_BYTES);
        let taken = due(&mut queue, 20);
        assert_eq!(queue.unconfirmed_bytes, SIGNAL_BYTES);
        taken.into_iter().for_each(|waiting| queue.put_back(waiting, 20));
        assert_eq!(queue.unconfirmed_bytes, 2 * SIGNAL_BYTES);
        queue.confirm(30);
        assert_eq!(queue.unconfirmed_bytes, 0);
    }
}
