//! The services, with state topics in memory and a store whose keys leave when a test says so.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use serde_json::Value;
use spanloom_config::units::Period;
use spanloom_feedback::{Feedback, FeedbackSettings, LateFeedback};
use spanloom_model::Millis;
use spanloom_offload::Offload;
use spanloom_prices::Prices;
use spanloom_resolver::{Resolver, ResolverSettings};
use spanloom_runner::Service;
use spanloom_store::{Cursor, Key, MemoryStore, Op, Page, Reply, Store, StoreError};
use spanloom_testkit::MemoryLog;

use crate::rig::{self, Rig, keyspace};

/// Notes the keys whose lives have been cut short, so that a test can end them.
pub struct Ageing {
    memory: Arc<MemoryStore>,
    cut_short: Mutex<BTreeSet<Key>>,
    stall: Mutex<Option<Stall>>,
}

/// After so many round trips the store stalls, for long enough that all that has been offered leaves it.
struct Stall {
    round_trips: usize,
    offload: Arc<Offload>,
    now: Millis,
}

impl Ageing {
    fn end_short_lives(&self) -> usize {
        let expired = std::mem::take(&mut *self.cut_short.lock().unwrap());
        self.memory.run(&Vec::from_iter(expired.iter().cloned().map(Op::Delete))).unwrap();
        expired.len()
    }
}

impl Store for Ageing {
    fn run(&self, operations: &[Op]) -> Result<Vec<Reply>, StoreError> {
        let due = self.stall.lock().unwrap().take_if(|stall| {
            let is_due = stall.round_trips == 0;
            stall.round_trips = stall.round_trips.saturating_sub(1);
            is_due
        });
        if let Some(Stall { offload, now, .. }) = due {
            offload.write_queued(|| Ok(()), now).unwrap();
            self.end_short_lives();
        }
        let mut cut_short = self.cut_short.lock().unwrap();
        for operation in operations {
            match operation {
                Op::TouchIfLength { key, length, .. } => {
                    let value = self.memory.run_one(Op::Get(key.clone()))?.value();
                    cut_short.extend(value.filter(|value| value.len() == *length).map(|_| key.clone()));
                }
                Op::Set { key, .. } | Op::Append { key, .. } | Op::Prepend { key, .. } => _ = cut_short.remove(key),
                _ => {}
            }
        }
        self.memory.run(operations)
    }

    fn scan(&self, prefix: &Key, cursor: Cursor) -> Result<Page, StoreError> {
        self.memory.scan(prefix, cursor)
    }
}

pub struct Moving {
    pub rig: Rig,
    pub store: Arc<Ageing>,
    /// The resolver's and the feedback service's.
    pub logs: [Arc<MemoryLog>; 2],
    pub offloads: [Arc<Offload>; 2],
}

impl Moving {
    pub fn new() -> Self {
        Self::with(ResolverSettings::default())
    }

    pub fn with(of_resolver: ResolverSettings) -> Self {
        let memory = Arc::new(MemoryStore::new(usize::MAX));
        let store = Arc::new(Ageing { memory: memory.clone(), cut_short: Mutex::default(), stall: Mutex::default() });
        let of_feedback = FeedbackSettings::default();
        let logs = [Arc::<MemoryLog>::default(), Arc::default()];
        let offload =
            |policy, log: &Arc<MemoryLog>| Arc::new(Offload::new(policy, store.clone(), keyspace(), log.clone()));
        let offloads =
            [offload(of_resolver.offload_policy(), &logs[0]), offload(of_feedback.offload_policy(), &logs[1])];
        let prices = Prices::load(&Default::default()).unwrap();
        let services: Vec<Box<dyn Service>> = vec![
            rig::labeler(),
            Box::new(Resolver::new(&of_resolver, prices, store.clone(), keyspace()).with_offload(offloads[0].clone())),
            Box::new(Feedback::new(&of_feedback, store.clone(), keyspace()).with_offload(offloads[1].clone())),
            Box::new(LateFeedback::new(&of_feedback, store.clone(), keyspace(), offloads[1].clone())),
        ];
        Self { rig: Rig::of(services, memory), store, logs, offloads }
    }

    pub fn write_queued(&self) -> [Result<(), String>; 2] {
        self.offloads.each_ref().map(|offload| offload.write_queued(|| Ok(()), self.rig.now))
    }

    /// Returns how many keys have left the store.
    pub fn let_two_hours_pass(&mut self) -> usize {
        let count = self.move_out();
        self.rig.wait(Period::hours(2));
        count
    }

    pub fn move_out(&self) -> usize {
        let _ = self.write_queued();
        self.store.end_short_lives()
    }

    pub fn stall_after(&self, round_trips: usize) {
        let stall = Stall { round_trips, offload: self.offloads[0].clone(), now: self.rig.now };
        *self.store.stall.lock().unwrap() = Some(stall);
    }

    /// Says whether it has happened.
    pub fn cancel_stall(&self) -> bool {
        self.store.stall.lock().unwrap().take().is_none()
    }

    pub fn signal(&mut self, signal: &Value) {
        self.rig.pass(signal.to_string().as_bytes());
    }

    pub fn keys_of(&self, kind: &str) -> usize {
        self.rig.store.dump().keys().filter(|key| key.split(':').nth(1) == Some(kind)).count()
    }
}
