//! The open connections, and which of them closes when a new one needs its slot.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, timeout};

use super::Sender;
use super::sender::SenderCounts;

/// A new connection has this long to show a key before it can be closed for a newer one.
const MIN_AGE: Duration = Duration::from_secs(1);
const RECHECK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
struct State {
    /// Whose key it showed last.
    sender: Sender,
    opened: Instant,
    last_used: Instant,
    requests: usize,
    is_closing: bool,
}

#[derive(Default)]
struct Table {
    open: HashMap<u64, watch::Sender<State>>,
    last_id: u64,
}

pub(crate) struct Connections {
    slots: Arc<Semaphore>,
    table: Arc<Mutex<Table>>,
}

fn lock(table: &Mutex<Table>) -> MutexGuard<'_, Table> {
    table.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Connections {
    pub fn new(limit: usize) -> Self {
        Self { slots: Arc::new(Semaphore::new(limit)), table: Arc::default() }
    }

    /// At the limit, it asks another connection to close and waits for that.
    pub async fn admit(&self) -> ConnectionSlot {
        let permit = loop {
            if self.slots.available_permits() == 0 {
                self.close_one();
            }
            if let Ok(Ok(permit)) = timeout(RECHECK_INTERVAL, self.slots.clone().acquire_owned()).await {
                break permit;
            }
        };
        let now = Instant::now();
        let state = State { sender: Sender::default(), opened: now, last_used: now, requests: 0, is_closing: false };
        let state = watch::Sender::new(state);
        let mut table = lock(&self.table);
        table.last_id += 1;
        let id = table.last_id;
        table.open.insert(id, state.clone());
        ConnectionSlot { id, table: self.table.clone(), connection: Connection(state), _permit: permit }
    }

    /// Picks the sender with the most connections, and of those the one that has been idle for longest.
    pub fn close_one(&self) {
        let table = lock(&self.table);
        let mut candidates: Vec<_> = table.open.values().map(|channel| (*channel.borrow(), channel)).collect();
        let is_any_closing = candidates.iter().any(|(state, _)| state.is_closing);
        candidates.retain(|(state, _)| !state.is_closing);
        let mut counts = SenderCounts::default();
        for (state, _) in &candidates {
            counts.update(state.sender, |count| count + 1);
        }
        let now = Instant::now();
        let is_old_enough = |state: &State| now >= state.opened + MIN_AGE;
        let chosen = candidates.iter().max_by_key(|(state, _)| {
            (counts.of(state.sender), is_old_enough(state), state.requests == 0, Reverse(state.last_used))
        });
        // Closing a busy connection may cost a request, so it is done only when no slot is about to be free.
        let may_close = |state: &State| is_old_enough(state) && (state.requests == 0 || !is_any_closing);
        if let Some((_, channel)) = chosen.filter(|(state, _)| may_close(state)) {
            channel.send_modify(|state| state.is_closing = true);
        }
    }
}

/// Counts against the limit until it is dropped.
pub(crate) struct ConnectionSlot {
    pub connection: Connection,
    id: u64,
    table: Arc<Mutex<Table>>,
    _permit: OwnedSemaphorePermit,
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        lock(&self.table).open.remove(&self.id);
    }
}

/// Comes with each request, as an extension.
#[derive(Clone)]
pub(crate) struct Connection(watch::Sender<State>);

impl Connection {
    /// Counts the connection against `sender`, and as busy until the result is dropped.
    pub fn begin_request(&self, sender: Sender) -> ActiveRequest {
        self.0.send_modify(|state| {
            state.sender = sender;
            state.requests += 1;
        });
        ActiveRequest(self.clone())
    }

    pub fn is_idle(&self) -> bool {
        self.0.borrow().requests == 0
    }

    pub async fn idle(&self) {
        self.until(|state| state.requests == 0).await;
    }

    pub async fn asked_to_close(&self) {
        self.until(|state| state.is_closing).await;
    }

    async fn until(&self, condition: fn(&State) -> bool) {
        // It fails only when no sender is left, and `self` is one.
        let _ = self.0.subscribe().wait_for(condition).await;
    }
}

pub(crate) struct ActiveRequest(Connection);

impl Drop for ActiveRequest {
    fn drop(&mut self) {
        self.0.0.send_modify(|state| {
            state.requests -= 1;
            state.last_used = Instant::now();
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_sender_with_most_connections_loses_an_idle_one_but_never_a_new_one() {
        let connections = Connections::new(4);
        let mut slots = Vec::new();
        let mut requests = Vec::new();
        for key in [1, 2, 2, 2] {
            let slot = connections.admit().await;
            requests.push(slot.connection.begin_request(Sender { project: 1, key }));
            slots.push(slot);
        }
        requests.remove(2);
        requests.remove(0);
        let closing = || Vec::from_iter(slots.iter().map(|slot| slot.connection.0.borrow().is_closing));

        connections.close_one();
        assert_eq!(closing(), [false; 4]);
        tokio::time::advance(MIN_AGE).await;
        connections.close_one();
        assert_eq!(closing(), [false, false, true, false]);
    }
}
