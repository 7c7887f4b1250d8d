//! Whether a service is ready, and how far behind it is.
//!
//! The runner and its probe both report here, and either can draw the conclusion. So a runner that is paused, or is
//! blocked in a call, still shows its lag, and is found out.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::transaction::Advance;

/// Kafka is taken to be away when it has not answered the probe for this long.
const KAFKA_SILENCE: Duration = Duration::from_secs(10);
/// A member is briefly out of its group in every rebalance.
const REBALANCE_GRACE: Duration = Duration::from_secs(10);
/// After a second failure in a row, a service has to work for this long to count as ready. It doubles with each more.
const FIRST_PROBATION: Duration = Duration::from_secs(2);
const LONGEST_PROBATION: Duration = Duration::from_secs(30);
/// Failures are forgotten after this long without one, if work was finished since.
const CALM_WITH_WORK: Duration = Duration::from_secs(5);
const CALM: Duration = Duration::from_secs(60);

/// Whether a part of the process can work, or else why not.
#[derive(Clone)]
pub struct Readiness(Arc<Mutex<Result<(), String>>>);

impl Default for Readiness {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Err("it is starting".into()))))
    }
}

impl Readiness {
    pub fn get(&self) -> Result<(), String> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set(&self, verdict: Result<(), String>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = verdict;
    }
}

/// What is known of one partition that the consumer owns.
#[derive(Default)]
pub(super) struct Offsets {
    /// The next offset to read, by the last commit.
    pub next: Option<i64>,
    /// The records before that which were still held.
    held: i64,
    pub end: Option<i64>,
}

/// What the runner says of itself at each turn of its loop.
#[derive(Default)]
pub(super) struct Turn {
    /// What it is waiting for, if it cannot work.
    pub obstacle: Option<String>,
    pub is_in_group: bool,
    /// It has paused partitions, to let the rest of its group catch up.
    pub is_held_back: bool,
    /// See [`crate::Backlog::waits_for_upstream`].
    pub waits_for_upstream: bool,
    /// A partition that has long given no records, though the consumer has had time for them.
    pub stalled_partition: Option<String>,
}

struct Failures {
    count: u32,
    last_cause: String,
    working_since: Option<Instant>,
}

pub(super) struct Health {
    stuck_after: Duration,
    pub partitions: BTreeMap<(String, i32), Offsets>,
    turn: Turn,
    last_turn: Instant,
    last_in_group: Option<Instant>,
    last_progress: Instant,
    waiting_for_upstream_since: Option<Instant>,
    failures: Option<Failures>,
    pub kafka_answered: Option<Instant>,
    pub topic_fault: Option<String>,
    pub store_fault: Option<String>,
}

impl Health {
    pub fn new(stuck_after: Duration, now: Instant) -> Self {
        Self {
            stuck_after,
            partitions: BTreeMap::new(),
            turn: Turn::default(),
            last_turn: now,
            last_in_group: None,
            last_progress: now,
            waiting_for_upstream_since: None,
            failures: None,
            kafka_answered: None,
            topic_fault: None,
            store_fault: None,
        }
    }

    pub fn turned(&mut self, turn: Turn, now: Instant) {
        if turn.is_in_group {
            self.last_in_group = Some(now);
        }
        if turn.is_held_back {
            self.last_progress = now;
        }
        self.waiting_for_upstream_since =
            turn.waits_for_upstream.then(|| self.waiting_for_upstream_since.unwrap_or(now));
        if let Some(failures) = &mut self.failures {
            failures.working_since = turn.obstacle.is_none().then(|| failures.working_since.unwrap_or(now));
        }
        self.forget_failures(CALM, now);
        self.turn = turn;
        self.last_turn = now;
    }

    /// Work was thrown away, and is to be done again.
    pub fn failed(&mut self, cause: String) {
        let count = self.failures.as_ref().map_or(1, |failures| failures.count.saturating_add(1));
        self.failures = Some(Failures { count, last_cause: cause, working_since: None });
    }

    /// Takes checkpoints that were committed or loaded. Reading held records again is no progress.
    pub fn committed(&mut self, advances: &[Advance], now: Instant) {
        for Advance { topic_name, number, checkpoint } in advances {
            let Some(offsets) = self.partitions.get_mut(&(topic_name.clone(), *number)) else { continue };
            let next = checkpoint.next;
            let held = checkpoint.held.len() as i64;
            let has_finished = offsets.next.is_some_and(|before| next - held > before - offsets.held);
            if has_finished || offsets.next < Some(next) {
                self.last_progress = now;
            }
            offsets.next = Some(next);
            offsets.held = held;
            if has_finished {
                self.forget_failures(CALM_WITH_WORK.max(self.probation()), now);
            }
        }
    }

    fn forget_failures(&mut self, calm: Duration, now: Instant) {
        self.failures.take_if(|failures| failures.working_since.is_some_and(|since| now - since >= calm));
    }

    fn probation(&self) -> Duration {
        match self.failures.as_ref().map_or(0, |failures| failures.count) {
            0 | 1 => Duration::ZERO,
            count => (FIRST_PROBATION * (1 << (count - 2).min(8))).min(LONGEST_PROBATION),
        }
    }

    fn unread(&self) -> i64 {
        self.partitions.values().filter_map(|offsets| Some((offsets.end? - offsets.next?).max(0))).sum()
    }

    /// What a service that is not ready holds is waiting for it too.
    pub fn lag(&self, is_ready: bool) -> i64 {
        self.unread() + if is_ready { 0 } else { self.partitions.values().map(|offsets| offsets.held).sum() }
    }

    pub fn verdict(&mut self, now: Instant) -> Result<(), String> {
        if self.unread() == 0 {
            self.last_progress = now;
        }
        if self.kafka_answered.is_none_or(|answered| now - answered > KAFKA_SILENCE) {
            return Err("Kafka does not answer".into());
        }
        if let Some(fault) = self.topic_fault.as_ref().or(self.store_fault.as_ref()).or(self.turn.obstacle.as_ref()) {
            return Err(fault.clone());
        }
        if now - self.last_turn > self.stuck_after {
            return Err("a call to Kafka or Redis has not returned".into());
        }
        if !self.turn.is_in_group && self.last_in_group.is_none_or(|time| now - time > REBALANCE_GRACE) {
            return Err("it is not a member of its consumer group".into());
        }
        // Only finished turns count as work, since the next call to fail may block for long.
        if let Some(Failures { count: 2.., last_cause, working_since }) = &self.failures
            && working_since.is_none_or(|since| self.last_turn - since < self.probation())
        {
            return Err(format!("its work keeps failing: {last_cause}"));
        }
        if let Some(partition) = &self.turn.stalled_partition {
            return Err(format!(
                "{partition} gives no records: it has no leader, is forbidden, or has an open transaction"
            ));
        }
        if now - self.last_progress > self.stuck_after {
            return Err("records are waiting, and it has committed none of them".into());
        }
        if self.waiting_for_upstream_since.is_some_and(|since| now - since > self.stuck_after) {
            return Err(
                "what it holds waits for a labeler or resolver that is down, or does not reach this Redis".into()
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::checkpoint::Checkpoint;
    use super::*;

    /// A consumer with one partition of 100 records, and a clock that the test moves.
    struct Rig {
        health: Health,
        now: Instant,
    }

    impl Rig {
        fn new() -> Self {
            let now = Instant::now();
            let mut rig = Self { health: Health::new(Duration::from_secs(60), now), now };
            rig.health.partitions.insert(("t".into(), 0), Offsets { end: Some(100), ..Offsets::default() });
            rig.commit(0, 0);
            rig
        }

        fn commit(&mut self, next: i64, held: i64) {
            let checkpoint = Checkpoint { next, held: (0..held).collect() };
            self.health.committed(&[Advance { topic_name: "t".into(), number: 0, checkpoint }], self.now);
        }

        fn is_ready_after_blocking(&mut self, seconds: u64) -> bool {
            self.now += Duration::from_secs(seconds);
            self.health.kafka_answered = Some(self.now);
            self.health.verdict(self.now).is_ok()
        }

        fn is_ready_after(&mut self, seconds: u64) -> bool {
            self.is_ready_after_blocking(seconds);
            self.health.turned(Turn { is_in_group: true, ..Turn::default() }, self.now);
            self.is_ready_after_blocking(0)
        }
    }

    #[test]
    fn only_waiting_work_needs_progress() {
        let mut rig = Rig::new();
        assert_eq!([rig.is_ready_after(59), rig.is_ready_after(2)], [true, false]);
        rig.commit(100, 10);
        assert!(rig.is_ready_after(3_600));
    }

    #[test]
    fn committing_the_same_held_records_again_is_no_progress() {
        let mut rig = Rig::new();
        rig.commit(40, 40);
        assert!(rig.is_ready_after(50));
        rig.commit(40, 40);
        assert!(!rig.is_ready_after(50));
        assert_eq!([rig.health.lag(true), rig.health.lag(false)], [60, 100]);
    }

    #[test]
    fn a_runner_that_is_blocked_is_not_ready_even_with_no_lag() {
        let mut rig = Rig::new();
        rig.commit(100, 1);
        assert_eq!([rig.is_ready_after(0), rig.is_ready_after_blocking(61)], [true, false]);
    }

    #[test]
    fn a_service_that_fails_again_and_again_does_not_flap() {
        let mut rig = Rig::new();
        let mut fail = || {
            rig.health.failed("no".into());
            rig.is_ready_after(0) || rig.is_ready_after(1)
        };
        assert_eq!([fail(), fail(), fail()], [true, false, false]);
        assert!(!rig.is_ready_after_blocking(30));
        assert!(rig.is_ready_after(4));
        rig.commit(1, 0);
        rig.health.failed("once more".into());
        assert!(rig.is_ready_after(0));
    }
}
