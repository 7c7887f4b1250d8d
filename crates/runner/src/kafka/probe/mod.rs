//! Two threads beside each consumer: one exchanges progress with its peers, and one asks Kafka where its partitions end.
//!
//! They are apart so that slow brokers do not make the consumer look dead to its peers, and a slow store does not hide
//! its lag.

mod brokers;
mod peers;

use std::collections::BTreeMap;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use spanloom_model::Millis;
use spanloom_store::Store;

use self::brokers::BrokerProbe;
use self::peers::PeerProbe;
use super::board::{Peers, Report};
use super::client::TopicFacts;
use super::health::{Health, Readiness};
use super::instruments::{Instruments, warn_sparingly};
use super::progress::End;
use super::{Cluster, RunError};
use crate::Subscription;

/// Kafka is asked after each exchange with the peers, and at least this often.
const LONGEST_BROKER_INTERVAL: Duration = Duration::from_secs(1);

pub(super) type Ends = Vec<((String, i32), End)>;

/// What the runner and the two threads tell one another.
pub(super) struct Exchange {
    // From the runner.
    pub report: Report,
    /// Counts the calls of [`Exchange::reassign`].
    epoch: u64,
    // From the peers.
    pub peers: Peers,
    pub upstream: Millis,
    upstream_confirmed: Millis,
    pub group_confirmed: Millis,
    pub store_answered: Option<Instant>,
    // From the brokers.
    pub ends: Ends,
    pub topics: BTreeMap<String, TopicFacts>,
    cluster_id: u32,
    pub round_trip: Duration,
    // From all three.
    pub health: Health,
    instruments: Instruments,
    readiness: Readiness,
}

impl Exchange {
    /// What was found out for other partitions no longer holds: one that left may be further behind than any peer was.
    pub fn reassign(&mut self, partitions: usize) {
        self.report = Report { partitions: partitions as u32, confirmed: Some(0), ..Report::default() };
        self.peers = Peers::default();
        self.ends = Vec::new();
        self.epoch += 1;
    }

    pub fn publish_health(&mut self) {
        let verdict = self.health.verdict(Instant::now());
        self.instruments.observe_health(
            self.health.partitions.len(),
            self.health.lag(verdict.is_ok()),
            verdict.is_ok(),
        );
        if let Err(reason) = &verdict
            && self.instruments.has_had_time_to_start()
        {
            let service = self.instruments.service;
            warn_sparingly(service, format_args!("{service} is not ready: {reason}"));
        }
        self.readiness.set(verdict);
    }
}

fn lock(exchange: &Mutex<Exchange>) -> MutexGuard<'_, Exchange> {
    exchange.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) struct Probe {
    exchange: Arc<Mutex<Exchange>>,
    stop: mpsc::Sender<()>,
    threads: [JoinHandle<()>; 2],
}

impl Probe {
    pub fn start(
        cluster: &Cluster,
        subscription: &Subscription,
        store: Arc<dyn Store>,
        replica: &str,
        instruments: Instruments,
        readiness: Readiness,
    ) -> Result<Self, RunError> {
        let exchange = Arc::new(Mutex::new(Exchange {
            report: Report { confirmed: Some(0), ..Report::default() },
            epoch: 0,
            peers: Peers::default(),
            upstream: 0,
            upstream_confirmed: 0,
            group_confirmed: 0,
            store_answered: None,
            ends: Vec::new(),
            topics: BTreeMap::new(),
            cluster_id: 0,
            round_trip: Duration::ZERO,
            health: Health::new(cluster.settings.stuck_after.0, Instant::now()),
            instruments,
            readiness,
        }));
        let mut peers = PeerProbe::new(cluster, subscription, store, replica, exchange.clone());
        let mut brokers = BrokerProbe::new(cluster, subscription, exchange.clone())?;
        let interval = Duration::from_millis(if subscription.keeps_in_step { 100 } else { 500 });
        let (stop, stopped) = mpsc::channel();
        let (exchanged, exchanges) = mpsc::sync_channel(1);
        let watch_peers = move || {
            loop {
                peers.look();
                // It is refused only while the other thread is busy and has one waiting.
                let _ = exchanged.try_send(());
                if stopped.recv_timeout(interval) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
            peers.leave();
        };
        let watch_brokers = move || {
            while exchanges.recv_timeout(LONGEST_BROKER_INTERVAL) != Err(RecvTimeoutError::Disconnected) {
                brokers.look();
                // An exchange that came meanwhile would delay a stop by another look.
                let _ = exchanges.try_recv();
            }
        };
        let threads = [
            Builder::new().name("peers".into()).spawn(watch_peers).map_err(RunError::no_thread)?,
            Builder::new().name("brokers".into()).spawn(watch_brokers).map_err(RunError::no_thread)?,
        ];
        Ok(Self { exchange, stop, threads })
    }

    pub fn exchange(&self) -> MutexGuard<'_, Exchange> {
        lock(&self.exchange)
    }

    pub fn stop(self) {
        drop(self.stop);
        for thread in self.threads {
            // A panic there has been logged, and there is nothing left to do about it.
            let _ = thread.join();
        }
    }
}
