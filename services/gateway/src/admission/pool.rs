//! A limited amount of something, of which requests reserve parts and may wait for them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::accounting::{AccountId, Accounting};
use super::{DeclaredSize, Order, RequestHandle};
use crate::refusal::Refusal;

/// Uploads stall without any event, so a waiting request looks again this often.
const RECHECK_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(crate) struct Pool {
    capacity: usize,
    accounting: Arc<Mutex<Accounting>>,
}

impl Pool {
    pub fn new(capacity: usize, order: Order, max_waiting: usize) -> Self {
        Self { capacity, accounting: Arc::new(Mutex::new(Accounting::new(capacity, order, max_waiting))) }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// A reservation that holds nothing yet.
    pub fn open(&self, handle: &RequestHandle, size: DeclaredSize) -> Reservation {
        let granted = Arc::<Notify>::default();
        let id = self.accounting().open(handle.clone(), size, granted.clone());
        Reservation { pool: self.clone(), id, granted }
    }

    pub async fn reserve(
        &self,
        handle: &RequestHandle,
        amount: usize,
        max_wait: Duration,
    ) -> Result<Reservation, Refusal> {
        let mut reservation = self.open(handle, DeclaredSize::Exactly(amount));
        reservation.grow_to(amount, max_wait).await?;
        Ok(reservation)
    }

    fn accounting(&self) -> MutexGuard<'_, Accounting> {
        self.accounting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Gives back what it holds when it is dropped.
pub(crate) struct Reservation {
    pool: Pool,
    id: AccountId,
    granted: Arc<Notify>,
}

impl Reservation {
    pub fn held(&self) -> usize {
        self.pool.accounting().held(self.id)
    }

    /// After an error it stays in the queue until it is dropped.
    pub async fn grow_to(&mut self, total: usize, max_wait: Duration) -> Result<(), Refusal> {
        let start = Instant::now();
        self.pool.accounting().ask(self.id, total, start);
        while self.pool.accounting().is_waiting(self.id) {
            if start.elapsed() >= max_wait {
                return Err(Refusal::Busy);
            }
            if timeout(RECHECK_INTERVAL, self.granted.notified()).await.is_err() {
                self.pool.accounting().evict_for(self.id, Instant::now());
            }
        }
        Ok(())
    }

    /// Never waits, so it cannot deadlock with others that grow beyond their declared size.
    pub fn try_grow_to(&mut self, total: usize) -> bool {
        self.pool.accounting().try_grow(self.id, total)
    }

    /// Keeps at most `total`, and will not grow again.
    pub fn settle(&mut self, total: usize) {
        self.pool.accounting().settle(self.id, total, Instant::now());
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.pool.accounting().close(self.id, Instant::now());
    }
}
