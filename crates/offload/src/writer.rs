//! Writes the offers to the topic and the index, and then cuts their lives in the store short.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use foldhash::HashSet;
use spanloom_model::{Millis, time};
use spanloom_runner::warnings;
use spanloom_store::{Op, StoreError};

use crate::index::{KeyHash, NewPointer};
use crate::queue::Offer;
use crate::{Offload, block};

const INTERVAL: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_secs(3);
const WARNING_INTERVAL: Duration = Duration::from_secs(600);
/// Redis runs one script for a round trip, and serves nobody else meanwhile.
const KEYS_PER_ROUND_TRIP: usize = 500;

impl Offload {
    /// Starts the thread that writes the offers. `check` says what else stands in the way, if anything.
    pub fn start(
        self: &Arc<Self>,
        mut check: impl FnMut() -> Result<(), String> + Send + 'static,
    ) -> std::io::Result<()> {
        if !self.policy.is_on() {
            return Ok(());
        }
        let weak = Arc::downgrade(self);
        let work = move || {
            let mut has_failed = false;
            while let Some(offload) = weak.upgrade() {
                offload.queue.wait_for_batch(INTERVAL);
                let outcome = offload.write_queued(&mut check, time::now());
                offload.report(&outcome);
                if std::mem::replace(&mut has_failed, outcome.is_err()) && outcome.is_ok() {
                    tracing::info!("{} now moves its older state to {}", offload.policy.service, offload.log.name());
                }
                if has_failed {
                    std::thread::sleep(RETRY_PAUSE);
                }
            }
        };
        std::thread::Builder::new().name("offload".into()).spawn(work).map(drop)
    }

    /// An error says why keys stay in the store.
    pub fn write_queued(&self, check: impl FnOnce() -> Result<(), String>, now: Millis) -> Result<(), String> {
        let usable = self.usable_topic().and_then(|topic_id| check().map(|()| topic_id));
        self.queue.set_open(usable.is_ok() && self.policy.is_on());
        let topic_id = usable?;
        let offers = latest_of_each_key(self.queue.take());
        if offers.is_empty() {
            return Ok(());
        }
        let hashes: Vec<KeyHash> = offers.iter().map(|offer| KeyHash::of(&offer.key)).collect();
        let (payloads, block_of) = block::pack(&offers, &hashes, now);
        let locations = match self.log.append(&payloads) {
            Ok(locations) => locations,
            Err(error) => {
                self.queue.put_back(offers);
                return Err(error.to_string());
            }
        };
        let pointer =
            |at: usize| NewPointer { hash: hashes[at], shape: offers[at].shape, location: locations[block_of[at]] };
        let pointers: Vec<NewPointer> = (0..offers.len()).map(pointer).collect();
        let mut left = offers.len();
        for (offers, pointers) in offers.chunks(KEYS_PER_ROUND_TRIP).zip(pointers.chunks(KEYS_PER_ROUND_TRIP)) {
            if let Err(error) = self.point_and_cut(offers, pointers, topic_id, now) {
                // They are not put back, or an outage of the store would fill the topic with copies.
                self.count("turned_down", left as u64);
                return Err(error.to_string());
            }
            left -= offers.len();
        }
        Ok(())
    }

    /// Before anything depends on a topic, an empty block is written to it and read back.
    fn usable_topic(&self) -> Result<u32, String> {
        let topic_id = self.log.keeps_for(self.policy.retention)?;
        let mut tried = self.tried_topic.lock().unwrap_or_else(PoisonError::into_inner);
        if *tried != Some(topic_id) {
            let trial = || self.log.read(&self.log.append(&[block::empty()])?);
            if !matches!(trial().map_err(|error| error.to_string())?[..], [Some(_)]) {
                return Err(format!("a record of {} did not come back", self.log.name()));
            }
            *tried = Some(topic_id);
        }
        Ok(topic_id)
    }

    fn point_and_cut(
        &self,
        offers: &[Offer],
        pointers: &[NewPointer],
        topic_id: u32,
        now: Millis,
    ) -> Result<(), StoreError> {
        let mut cuts = Vec::new();
        for (offer, is_indexed) in offers.iter().zip(self.index.add(pointers, topic_id, now)?) {
            if is_indexed {
                let key = offer.key.clone();
                cuts.push(Op::TouchIfLength { key, length: offer.value.len(), ttl: self.policy.after });
            }
        }
        self.store.run(&cuts)?;
        self.count("moved", cuts.len() as u64);
        Ok(())
    }

    fn report(&self, outcome: &Result<(), String>) {
        let service = self.policy.service;
        metrics::gauge!("spanloom_offloading", "service" => service).set(u8::from(outcome.is_ok()));
        self.count("turned_down", self.queue.take_turned_down());
        if let Err(cause) = outcome
            && warnings::is_due(service, WARNING_INTERVAL)
        {
            tracing::warn!("{service} keeps all of its state in Redis, and moves none to Kafka: {cause}");
        }
    }

    fn count(&self, result: &'static str, amount: u64) {
        metrics::counter!("spanloom_offloaded_keys_total", "service" => self.policy.service, "result" => result)
            .increment(amount);
    }
}

fn latest_of_each_key(mut offers: Vec<Offer>) -> Vec<Offer> {
    let mut seen = HashSet::default();
    let mut is_latest: Vec<bool> = offers.iter().rev().map(|offer| seen.insert(&offer.key)).collect();
    offers.retain(|_| is_latest.pop() == Some(true));
    offers
}
