//! How far the other consumers have come. Each writes a report to its service's `progress` hash in the store.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use prost::Message;
use spanloom_model::Millis;

/// A consumer whose heartbeat stands still for this long is taken for dead. A live one reports several times a second.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(1_500);
const VERSION: u32 = 1;

#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct ProgressReport {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    /// Changes with every report. Readers note when they see it change, so the hosts' clocks need not agree.
    #[prost(uint64, tag = "2")]
    pub heartbeat: u64,
    #[prost(uint32, tag = "3")]
    pub partitions: u32,
    #[prost(int64, tag = "4")]
    pub arrived: Millis,
    #[prost(int64, tag = "5")]
    pub settled: Millis,
    /// What this consumer knows the whole group to have settled.
    #[prost(int64, tag = "6")]
    pub group_settled: Millis,
    /// Rises while the consumer works. Its times may stand still meanwhile, as at the start of a backlog.
    #[prost(uint64, tag = "7")]
    pub rounds: u64,
    /// A hash of the Kafka cluster's ID, or zero. Deployments on two clusters may share a store.
    #[prost(fixed32, tag = "8")]
    pub cluster: u32,
    /// This consumer's part in [`crate::Clock::confirmed`]. The first release sends neither this nor the next.
    #[prost(int64, optional, tag = "9")]
    pub confirmed: Option<Millis>,
    /// What this consumer knows the whole group to have confirmed.
    #[prost(int64, optional, tag = "10")]
    pub group_confirmed: Option<Millis>,
}

impl ProgressReport {
    pub fn encode_with_heartbeat(self, heartbeat: u64) -> Vec<u8> {
        Self { version: VERSION, heartbeat, ..self }.encode_to_vec()
    }
}

/// The slowest of the other consumers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct SlowestPeer {
    pub arrived: Millis,
    pub settled: Millis,
}

impl SlowestPeer {
    pub const NONE: Self = Self { arrived: Millis::MAX, settled: Millis::MAX };
}

struct Member {
    report: ProgressReport,
    /// When its heartbeat last changed.
    last_heard: Instant,
    /// When its `rounds` last rose.
    last_worked: Instant,
}

impl Member {
    fn is_live(&self, now: Instant) -> bool {
        now - self.last_heard <= HEARTBEAT_TIMEOUT
    }
}

/// What one consumer knows of a group's progress: its own group's, or that of the service before it.
pub(super) struct PeerProgress {
    members: HashMap<Vec<u8>, Member>,
    stall_timeout: Duration,
    /// When every partition last had an owner that reports.
    last_complete: Instant,
    last_slowest: SlowestPeer,
    confirmed: Millis,
}

impl PeerProgress {
    pub fn new(stall_timeout: Duration, now: Instant) -> Self {
        Self {
            members: HashMap::new(),
            stall_timeout,
            last_complete: now,
            last_slowest: SlowestPeer::default(),
            confirmed: 0,
        }
    }

    /// The store could not be read until now, so the members' silence says nothing about them.
    pub fn reset_stall_timer(&mut self, now: Instant) {
        self.last_complete = now;
        self.members.values_mut().for_each(|member| member.last_worked = now);
    }

    /// A report that cannot be read is ignored, and its consumer then counts as silent.
    pub fn update(&mut self, fields: Vec<(Vec<u8>, Vec<u8>)>, cluster: u32, now: Instant) {
        let is_ours = |report: &ProgressReport| report.version == VERSION && [0, cluster].contains(&report.cluster);
        let mut before = std::mem::take(&mut self.members);
        for (name, value) in fields {
            let Some(report) = ProgressReport::decode(&*value).ok().filter(is_ours) else {
                continue;
            };
            let mut member = before.remove(&name).unwrap_or(Member { report, last_heard: now, last_worked: now });
            if member.report.heartbeat != report.heartbeat {
                member.last_heard = now;
            }
            if member.report.rounds != report.rounds {
                member.last_worked = now;
            }
            self.members.insert(name, Member { report, ..member });
        }
    }

    /// Members that have been silent for so long that their reports can be deleted.
    pub fn dead(&self, now: Instant) -> Vec<Vec<u8>> {
        let is_dead = |member: &Member| now - member.last_heard > 2 * self.stall_timeout + HEARTBEAT_TIMEOUT;
        self.members.iter().filter(|(_, member)| is_dead(member)).map(|(name, _)| name.clone()).collect()
    }

    fn working(&self, now: Instant) -> impl Iterator<Item = (&Vec<u8>, &Member)> {
        self.members
            .iter()
            .filter(move |(_, member)| member.report.partitions > 0 && now - member.last_worked <= self.stall_timeout)
    }

    fn owners(&self, now: Instant) -> impl Iterator<Item = &ProgressReport> {
        let live = self.members.values().filter(move |member| member.is_live(now));
        live.map(|member| &member.report).filter(|report| report.partitions > 0)
    }

    fn is_complete(&self, partitions: usize, now: Instant) -> bool {
        self.owners(now).map(|report| report.partitions as usize).sum::<usize>() >= partitions
    }

    /// What all of the group has confirmed. It moves only while every partition has a live owner.
    pub fn group_confirmed(&mut self, partitions: usize, now: Instant) -> Millis {
        if self.is_complete(partitions, now) {
            let slowest = self.owners(now).map(|report| report.confirmed.unwrap_or(report.settled)).min();
            self.confirmed = self.confirmed.max(slowest.unwrap_or(0));
        }
        self.confirmed
    }

    /// What a group that feeds this one has confirmed. It never goes back, so a dead consumer's report counts too.
    pub fn upstream_confirmed(&mut self) -> Millis {
        let reports = self.members.values().map(|member| &member.report);
        self.confirmed = reports
            .map(|report| report.group_confirmed.unwrap_or(report.group_settled))
            .fold(self.confirmed, Millis::max);
        self.confirmed
    }

    /// The slowest of the other consumers. While some partition has no live owner, its progress is unknown, so the
    /// last answer is repeated for up to the stall timeout.
    pub fn slowest_peer(&mut self, own_name: &[u8], partitions: usize, now: Instant) -> SlowestPeer {
        if self.is_complete(partitions, now) {
            self.last_complete = now;
        } else if now - self.last_complete <= self.stall_timeout {
            return self.last_slowest;
        }
        let mut peers = SlowestPeer::NONE;
        let mut with_own = SlowestPeer::NONE;
        for (name, member) in self.working(now).filter(|(_, member)| member.is_live(now)) {
            let slower = |peers: SlowestPeer| SlowestPeer {
                arrived: peers.arrived.min(member.report.arrived),
                settled: peers.settled.min(member.report.settled),
            };
            with_own = slower(with_own);
            if name != own_name {
                peers = slower(peers);
            }
        }
        // The kept answer includes this consumer, since the next partition without an owner may be one of its own.
        self.last_slowest = with_own;
        peers
    }

    /// How far a group that feeds this one has come. Nothing if it has been dead or stuck for too long.
    pub fn upstream(&mut self, now: Instant) -> Option<Millis> {
        let live = self.working(now).filter(|(_, member)| member.is_live(now));
        if let Some(settled) = live.map(|(_, member)| member.report.group_settled).min() {
            self.last_complete = now;
            self.last_slowest.settled = settled;
        }
        (now - self.last_complete <= self.stall_timeout).then_some(self.last_slowest.settled)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STALL: Duration = Duration::from_secs(10);

    fn field(name: &str, heartbeat: u64, partitions: u32, time: Millis) -> (Vec<u8>, Vec<u8>) {
        let report = ProgressReport {
            partitions,
            arrived: time,
            settled: time,
            group_settled: time,
            ..ProgressReport::default()
        };
        (name.into(), ProgressReport { rounds: heartbeat, ..report }.encode_with_heartbeat(heartbeat))
    }

    /// What a peer and a downstream reader make of a consumer that has reported the same time for long.
    fn seen_standing_still(rounds_a_second: u64) -> (Millis, Option<Millis>) {
        let start = Instant::now();
        let mut group = PeerProgress::new(STALL, start);
        let mut downstream = PeerProgress::new(STALL, start);
        let slow = ProgressReport {
            partitions: 2,
            arrived: 100,
            settled: 100,
            group_settled: 100,
            ..ProgressReport::default()
        };
        let refresh = |seconds: u64| {
            let now = start + Duration::from_secs(seconds);
            let slow = (
                "slow".into(),
                ProgressReport { rounds: seconds * rounds_a_second, ..slow }.encode_with_heartbeat(seconds),
            );
            group.update(vec![field("me", seconds, 2, 900), slow.clone()], 1, now);
            downstream.update(vec![slow], 1, now);
            (group.slowest_peer(b"me", 4, now).arrived, downstream.upstream(now))
        };
        (0..30).map(refresh).collect::<Vec<_>>()[29]
    }

    #[test]
    fn a_consumer_that_works_is_waited_for_though_its_time_stands_still() {
        assert_eq!(seen_standing_still(1), (100, Some(100)));
    }

    #[test]
    fn a_consumer_that_reports_but_commits_nothing_is_not_waited_for() {
        assert_eq!(seen_standing_still(0), (Millis::MAX, None));
    }

    #[test]
    fn a_dead_peer_stalls_the_others_only_for_a_time() {
        let start = Instant::now();
        let mut progress = PeerProgress::new(STALL, start);
        let mut slowest_at = |seconds: u64| {
            let now = start + Duration::from_secs(seconds);
            progress.update(vec![field("me", seconds, 2, 900 + seconds as Millis), field("dead", 0, 2, 100)], 1, now);
            progress.slowest_peer(b"me", 4, now).arrived
        };
        assert_eq!([slowest_at(0), slowest_at(5), slowest_at(11)], [100, 100, Millis::MAX]);
    }

    #[test]
    fn a_dead_peer_is_forgotten_once_its_partitions_have_an_owner() {
        let start = Instant::now();
        let mut progress = PeerProgress::new(STALL, start);
        progress.update(vec![field("me", 0, 2, 900), field("dead", 0, 2, 100)], 1, start);
        let later = start + Duration::from_secs(3);
        progress.update(vec![field("me", 1, 4, 100), field("dead", 0, 2, 100)], 1, later);
        assert_eq!(progress.slowest_peer(b"me", 4, later), SlowestPeer::NONE);
    }

    #[test]
    fn nothing_is_assumed_of_partitions_that_nobody_has_reported() {
        let start = Instant::now();
        let mut progress = PeerProgress::new(STALL, start);
        progress.update(vec![field("me", 0, 2, 900)], 1, start);
        assert_eq!(progress.slowest_peer(b"me", 4, start).arrived, 0);
    }

    #[test]
    fn nothing_is_confirmed_for_a_dead_peer_however_long_it_stays_away() {
        let start = Instant::now();
        let mut progress = PeerProgress::new(STALL, start);
        for seconds in [0, 5, 3_600] {
            let now = start + Duration::from_secs(seconds);
            progress.update(vec![field("me", seconds, 2, 900 + seconds as Millis), field("dead", 0, 2, 100)], 1, now);
            assert_eq!(progress.group_confirmed(4, now), 100);
        }
    }

    #[test]
    fn an_outage_of_the_store_does_not_count_against_the_upstream() {
        let start = Instant::now();
        let mut progress = PeerProgress::new(STALL, start);
        let later = start + 10 * STALL;
        progress.update(vec![field("upstream", 0, 2, 100)], 1, start);
        assert_eq!(progress.upstream(start), Some(100));
        progress.reset_stall_timer(later);
        progress.update(Vec::new(), 1, later);
        assert_eq!(progress.upstream(later), Some(100));
    }

    #[test]
    fn reports_from_another_cluster_are_passed_over() {
        let now = Instant::now();
        let report = ProgressReport { cluster: 2, group_confirmed: Some(900), ..ProgressReport::default() };
        let mut progress = PeerProgress::new(STALL, now);
        progress.update(vec![("stranger".into(), report.encode_with_heartbeat(1))], 1, now);
        assert_eq!(progress.upstream_confirmed(), 0);
    }
}
