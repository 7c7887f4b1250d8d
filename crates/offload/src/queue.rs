//! The offers that wait to be written.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use spanloom_store::Key;

use crate::{Policy, Shape};

/// Past this, offers are turned down and their keys stay in the store.
const MAX_BYTES: usize = 16 << 20;
/// So much is written at once, without waiting for more.
const BATCH_BYTES: usize = 1 << 20;

pub(crate) struct Offer {
    pub key: Key,
    pub shape: Shape,
    pub value: Vec<u8>,
    pub life: Duration,
}

impl Offer {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.key.as_str().len() + self.value.len()
    }
}

#[derive(Default)]
struct Waiting {
    offers: Vec<Offer>,
    bytes: usize,
    turned_down: u64,
}

pub(crate) struct Queue {
    waiting: Mutex<Waiting>,
    has_batch: Condvar,
    is_open: AtomicBool,
}

impl Queue {
    pub fn new(policy: Policy) -> Self {
        Self { waiting: Mutex::default(), has_batch: Condvar::new(), is_open: policy.is_on().into() }
    }

    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_open(&self) -> bool {
        self.is_open.load(Ordering::Relaxed)
    }

    pub fn set_open(&self, is_open: bool) {
        self.is_open.store(is_open, Ordering::Relaxed);
    }

    pub fn push(&self, offer: Offer) {
        let mut waiting = self.lock();
        if !self.is_open() || waiting.bytes >= MAX_BYTES {
            waiting.turned_down += 1;
            return;
        }
        let had_batch = waiting.bytes >= BATCH_BYTES;
        waiting.bytes += offer.bytes();
        waiting.offers.push(offer);
        if !had_batch && waiting.bytes >= BATCH_BYTES {
            self.has_batch.notify_one();
        }
    }

    pub fn wait_for_batch(&self, longest: Duration) {
        drop(self.has_batch.wait_timeout_while(self.lock(), longest, |waiting| waiting.bytes < BATCH_BYTES));
    }

    pub fn take(&self) -> Vec<Offer> {
        let mut waiting = self.lock();
        waiting.bytes = 0;
        std::mem::take(&mut waiting.offers)
    }

    /// They go before those that have come since, so that the latest value of a key stays the last.
    pub fn put_back(&self, mut offers: Vec<Offer>) {
        let mut waiting = self.lock();
        let bytes: usize = offers.iter().map(Offer::bytes).sum();
        if waiting.bytes + bytes > MAX_BYTES {
            waiting.turned_down += offers.len() as u64;
            return;
        }
        offers.append(&mut waiting.offers);
        waiting.offers = offers;
        waiting.bytes += bytes;
    }

    pub fn take_turned_down(&self) -> u64 {
        std::mem::take(&mut self.lock().turned_down)
    }
}
