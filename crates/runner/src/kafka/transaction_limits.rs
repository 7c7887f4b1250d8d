//! Sizes transactions and timeouts by what the brokers take.
//!
//! A transaction that a quota or a thin link cannot carry within its timeout aborts, and would abort again at the same
//! size. So the size follows how long commits take, and the timeout rises when that is not enough.

use std::time::Duration;

use crate::Outbox;

const FIRST_BYTES: usize = 1 << 20;
const LEAST_BYTES: usize = 32 << 10;
/// Below `max.poll.interval.ms`, so that a consumer stays in its group through any commit that is done in time.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(240);
/// The least that librdkafka takes.
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(1);
/// Even an empty transaction takes up to eight round trips, and should use no more than a third of its timeout.
const ROUND_TRIPS_PER_TIMEOUT: u32 = 24;
/// A request may first have to connect, log in and find its broker.
const ROUND_TRIPS_PER_REQUEST: u32 = 10;
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// A long timeout holds up readers after a crash, so it is halved after this many commits that had no use for it.
const QUICK_COMMITS_TO_SHORTEN: u32 = 50;
/// A commit that takes over half of the timeout is close to aborting, so transactions shrink.
const SLOW_DIVISOR: u32 = 2;
/// Below a third of the timeout, a transaction can grow by a quarter and still not be slow.
const GROW_DIVISOR: u32 = 3;
/// A commit within a sixteenth of the timeout would be far from slow under half of it too.
const QUICK_DIVISOR: u32 = 16;

pub(super) struct TransactionLimits {
    /// What one transaction may hold.
    pub bytes: usize,
    pub timeout: Duration,
    configured_timeout: Duration,
    longest_timeout: Duration,
    round_trip: Duration,
    quick_commits: u32,
}

impl TransactionLimits {
    pub fn new(timeout: Duration) -> Self {
        Self {
            bytes: FIRST_BYTES,
            timeout,
            configured_timeout: timeout,
            longest_timeout: LONGEST_TIMEOUT.max(timeout),
            round_trip: Duration::ZERO,
            quick_commits: 0,
        }
    }

    pub fn request_timeout(&self) -> Duration {
        REQUEST_TIMEOUT.max(self.round_trip * ROUND_TRIPS_PER_REQUEST)
    }

    pub fn saw_round_trip(&mut self, round_trip: Duration) {
        self.round_trip = round_trip;
        while self.timeout < self.least_timeout() {
            self.lengthen();
        }
    }

    pub fn committed(&mut self, bytes: usize, took: Duration) {
        if took > self.timeout / SLOW_DIVISOR {
            if bytes <= 2 * LEAST_BYTES || self.bytes == LEAST_BYTES {
                self.lengthen();
            }
            self.bytes = (self.bytes.min(bytes) / 2).max(LEAST_BYTES);
        } else if took < self.timeout / GROW_DIVISOR && bytes >= self.bytes {
            self.bytes = (self.bytes + self.bytes / 4).min(Outbox::MAX_CAPACITY);
        }
        self.quick_commits = if took < self.timeout / QUICK_DIVISOR { self.quick_commits + 1 } else { 0 };
        if self.quick_commits == QUICK_COMMITS_TO_SHORTEN {
            self.timeout = (self.timeout / 2).max(self.least_timeout());
            self.quick_commits = 0;
        }
    }

    /// A quota's penalty for the lost transaction falls on the next one, so that is both smaller and given longer.
    pub fn aborted(&mut self, took: Duration) {
        if took > self.timeout / SLOW_DIVISOR {
            self.bytes = (self.bytes / 4).max(LEAST_BYTES);
            self.lengthen();
        }
    }

    /// The broker's `transaction.max.timeout.ms` is lower than the timeout. Says whether there is a lower one to try.
    pub fn timeout_refused(&mut self) -> bool {
        let refused = self.timeout;
        self.timeout = (refused / 2).max(SHORTEST_TIMEOUT);
        self.longest_timeout = self.timeout;
        self.timeout < refused
    }

    fn least_timeout(&self) -> Duration {
        self.configured_timeout.max(self.round_trip * ROUND_TRIPS_PER_TIMEOUT).min(self.longest_timeout)
    }

    fn lengthen(&mut self) {
        self.timeout = (2 * self.timeout).min(self.longest_timeout);
        self.quick_commits = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(10);

    /// Sends full transactions, none smaller than one record, over a link of this speed. Returns how many aborted.
    fn drive(limits: &mut TransactionLimits, bytes_a_second: usize, record_bytes: usize) -> usize {
        let mut aborts = 0;
        for _ in 0..400 {
            let bytes = limits.bytes.max(record_bytes);
            let took = Duration::from_secs_f64(bytes as f64 / bytes_a_second as f64);
            if took < limits.timeout {
                limits.committed(bytes, took);
            } else {
                limits.aborted(limits.timeout);
                aborts += 1;
            }
        }
        aborts
    }

    #[test]
    fn transactions_shrink_to_what_a_slow_broker_takes_and_grow_back() {
        let mut limits = TransactionLimits::new(TIMEOUT);
        assert_eq!(drive(&mut limits, 100 << 20, 1), 0);
        assert_eq!(limits.bytes, Outbox::MAX_CAPACITY);
        assert_eq!(drive(&mut limits, 100 << 10, 1), 1);
        assert_eq!(drive(&mut limits, 100 << 20, 1), 0);
        assert_eq!((limits.bytes, limits.timeout), (Outbox::MAX_CAPACITY, TIMEOUT));
    }

    #[test]
    fn the_timeout_rises_until_a_single_record_fits() {
        let mut limits = TransactionLimits::new(TIMEOUT);
        assert_eq!(drive(&mut limits, 20 << 10, 1 << 20), 3);
        assert!(limits.timeout > Duration::from_secs(2 * 52));
    }

    #[test]
    fn a_long_round_trip_raises_both_timeouts() {
        let mut limits = TransactionLimits::new(TIMEOUT);
        limits.saw_round_trip(Duration::from_secs(1));
        assert_eq!((limits.timeout, limits.request_timeout()), (4 * TIMEOUT, TIMEOUT));
    }

    #[test]
    fn the_timeout_stays_below_one_that_the_broker_refused() {
        let mut limits = TransactionLimits::new(TIMEOUT);
        assert!(limits.timeout_refused());
        limits.aborted(TIMEOUT);
        limits.saw_round_trip(Duration::from_secs(1));
        assert_eq!(limits.timeout, TIMEOUT / 2);
    }
}
