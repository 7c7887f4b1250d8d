//! A thread beside each consumer that asks where its partitions end, and trades progress with its peers.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Offset, TopicPartitionList};
use spanloom_model::Millis;
use spanloom_store::{Keyspace, Op, Reply, Store, StoreError};

use super::board::{Board, Peers, Report};
use super::consumer::Events;
use super::{Cluster, RunError};
use crate::Subscription;

const KAFKA_TIMEOUT: Duration = Duration::from_secs(1);
const BOARD_TTL: Duration = Duration::from_secs(60);
const MAX_MEMBERS: usize = 10_000;
const METADATA_INTERVAL: Duration = Duration::from_secs(5);

/// Where a partition ended, and the time that reading up to there proves.
pub(super) struct End {
    pub topic_name: String,
    pub number: i32,
    pub offset: i64,
    pub time: Millis,
}

#[derive(Default)]
pub(super) struct Exchange {
    // From the runner.
    pub assigned: Vec<(String, i32)>,
    pub report: Report,
    /// Counts the calls of [`Exchange::reassign`].
    epoch: u64,
    // From the probe.
    pub ends: Vec<End>,
    pub peers: Peers,
    pub upstream: Millis,
    pub store_error: Option<StoreError>,
    pub store_answered: Option<Instant>,
    pub kafka_answered: Option<Instant>,
}

impl Exchange {
    /// What was found out for other partitions no longer holds: one that left may be further behind than any peer was.
    pub fn reassign(&mut self, assigned: Vec<(String, i32)>) {
        self.report = Report { partitions: assigned.len() as u32, ..Report::default() };
        (self.assigned, self.peers, self.ends) = (assigned, Peers::default(), Vec::new());
        self.epoch += 1;
    }
}

pub(super) struct Probe {
    exchange: Arc<Mutex<Exchange>>,
    stop: mpsc::Sender<()>,
    thread: JoinHandle<()>,
}

struct Prober {
    exchange: Arc<Mutex<Exchange>>,
    /// Not the group's consumer, whose connections are taken up by long polls.
    client: BaseConsumer<Events>,
    subscription: Subscription,
    topics: Vec<String>,
    store: Arc<dyn Store>,
    keyspace: Keyspace,
    name: Vec<u8>,
    beat: u64,
    group: Board,
    upstream: Board,
    partitions: Option<(usize, Instant)>,
}

fn lock(exchange: &Mutex<Exchange>) -> MutexGuard<'_, Exchange> {
    exchange.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Probe {
    pub fn start(
        cluster: &Cluster,
        subscription: &Subscription,
        store: Arc<dyn Store>,
        name: &str,
    ) -> Result<Self, RunError> {
        let board = || Board::new(cluster.settings.stall_timeout.0, Instant::now());
        let exchange = Arc::<Mutex<Exchange>>::default();
        let mut prober = Prober {
            exchange: exchange.clone(),
            // The high watermark, so that an open transaction does not pass for the end.
            client: cluster.client(&[("isolation.level", "read_uncommitted".into())], Events::default())?,
            topics: subscription.topics.iter().flat_map(|topic| cluster.names.topics(*topic)).collect(),
            subscription: subscription.clone(),
            store,
            keyspace: Keyspace::new(&cluster.names.namespace),
            name: name.into(),
            beat: 0,
            group: board(),
            upstream: board(),
            partitions: None,
        };
        let interval = Duration::from_millis(if subscription.keeps_in_step { 100 } else { 500 });
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            prober.look();
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                prober.look();
            }
            prober.leave();
        });
        Ok(Self { exchange, stop, thread })
    }

    pub fn exchange(&self) -> MutexGuard<'_, Exchange> {
        lock(&self.exchange)
    }

    pub fn stop(self) {
        drop(self.stop);
        // A panic there has been logged, and there is nothing left to do about it.
        let _ = self.thread.join();
    }
}

impl Prober {
    fn uses_store(&self) -> bool {
        self.subscription.needs_store || self.subscription.keeps_in_step
    }

    fn look(&mut self) {
        while self.client.poll(Duration::ZERO).is_some() {}
        self.count_partitions();
        let epoch = lock(&self.exchange).epoch;
        let now = spanloom_model::time::now();
        let traded = if self.uses_store() { self.trade_progress() } else { Ok((Peers::NONE, None)) };
        let (peers, upstream) = *traded.as_ref().unwrap_or(&(Peers::NONE, Some(0)));
        let upstream = upstream.unwrap_or(now);
        // The upstream's progress was read first, so what it stands for lies before these ends.
        let ends = self.ends(if self.subscription.watermark.is_some() { upstream } else { now });
        let mut exchange = lock(&self.exchange);
        exchange.upstream = upstream;
        exchange.store_answered = traded.is_ok().then(Instant::now);
        exchange.store_error = traded.err();
        if ends.is_some() {
            exchange.kafka_answered = Some(Instant::now());
        }
        if exchange.epoch == epoch {
            exchange.peers = peers;
            if let Some(ends) = ends {
                exchange.ends = ends;
            }
        }
    }

    fn count_partitions(&mut self) {
        if self.partitions.is_some_and(|(count, asked)| count > 0 && asked.elapsed() < METADATA_INTERVAL) {
            return;
        }
        let count = |topic: &String| {
            let metadata = self.client.fetch_metadata(Some(topic), KAFKA_TIMEOUT).ok()?;
            Some(metadata.topics().iter().map(|topic| topic.partitions().len()).sum::<usize>())
        };
        let counted = self.topics.iter().map(count).sum::<Option<usize>>();
        if counted.is_some() {
            lock(&self.exchange).kafka_answered = Some(Instant::now());
        }
        self.partitions = counted.or(self.partitions.map(|(count, _)| count)).map(|count| (count, Instant::now()));
    }

    fn trade_progress(&mut self) -> Result<(Peers, Option<Millis>), StoreError> {
        self.beat += 1;
        let key = self.keyspace.named("progress", self.subscription.name);
        let fields = vec![(self.name.clone(), lock(&self.exchange).report.stamped(self.beat))];
        let mut operations = vec![
            Op::PutFields { key: key.clone(), fields, max_fields: MAX_MEMBERS, ttl: BOARD_TTL },
            Op::GetAllFields(key.clone()),
        ];
        operations
            .extend(self.subscription.upstream.map(|name| Op::GetAllFields(self.keyspace.named("progress", name))));
        operations
            .extend(self.group.dead(Instant::now()).into_iter().map(|name| Op::DeleteField { key: key.clone(), name }));
        let mut boards = self.store.run(&operations)?.into_iter().skip(1).map(Reply::fields);
        let now = Instant::now();
        self.group.update(boards.next().unwrap_or_default(), now);
        let peers = self.group.peers(&self.name, self.partitions.map_or(usize::MAX, |(count, _)| count), now);
        if self.subscription.upstream.is_none() {
            return Ok((peers, None));
        }
        self.upstream.update(boards.next().unwrap_or_default(), now);
        Ok((peers, self.upstream.upstream(now)))
    }

    fn ends(&self, time: Millis) -> Option<Vec<End>> {
        let mut wanted = TopicPartitionList::new();
        for (topic, number) in &lock(&self.exchange).assigned {
            wanted.add_partition_offset(topic, *number, Offset::End).ok()?;
        }
        if wanted.count() == 0 {
            return None;
        }
        let found = self.client.offsets_for_times(wanted, KAFKA_TIMEOUT).ok()?;
        let ends = found.elements().into_iter().filter_map(|element| match (element.error(), element.offset()) {
            (Ok(()), Offset::Offset(offset)) => {
                Some(End { topic_name: element.topic().into(), number: element.partition(), offset, time })
            }
            _ => None,
        });
        Some(ends.collect())
    }

    fn leave(&self) {
        if self.uses_store() {
            let key = self.keyspace.named("progress", self.subscription.name);
            // If this fails, the peers notice the silence.
            let _ = self.store.run_one(Op::DeleteField { key, name: self.name.clone() });
        }
    }
}
