//! The accounting of one pool: who holds what, who is served next, and who is evicted.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::RequestHandle;
use super::sender::SenderCounts;

/// Room usually comes by itself, so a request waits this long before it evicts one that is making progress.
const EVICTION_DELAY: Duration = Duration::from_millis(100);

/// Later accounts have higher IDs.
pub(super) type AccountId = usize;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    /// Nobody passes the first in the queue, so small requests cannot starve a large one.
    Strict,
    /// Whoever fits is served. Requests that grow need this, since the first in the queue may be waiting for their room.
    Overtaking,
}

/// How much a request that grows step by step will hold in the end. It sets nothing aside.
#[derive(Clone, Copy)]
pub(crate) enum DeclaredSize {
    Exactly(usize),
    AtMost(usize),
}

impl DeclaredSize {
    pub fn limit(self) -> usize {
        let (Self::Exactly(limit) | Self::AtMost(limit)) = self;
        limit
    }
}

struct Account {
    handle: RequestHandle,
    size: DeclaredSize,
    held: usize,
    /// What it is waiting for, on top of `held`.
    wanted: usize,
    first_blocked: Option<Instant>,
    granted: Arc<Notify>,
}

impl Account {
    /// What it is likely to add before it ends. An upload of unknown length is taken to be half done.
    fn expected_growth(&self) -> usize {
        match self.size {
            DeclaredSize::Exactly(total) => total.saturating_sub(self.held).max(self.wanted),
            DeclaredSize::AtMost(_) => self.held + self.wanted,
        }
    }
}

pub(super) struct Accounting {
    order: Order,
    max_waiting: usize,
    free: usize,
    accounts: BTreeMap<AccountId, Account>,
    waiting: BTreeSet<AccountId>,
    held: SenderCounts,
    /// The value of `sequence` when each sender was last served, so that equals take turns.
    last_served: SenderCounts,
    /// Rises with each account that is opened or served.
    sequence: usize,
}

impl Accounting {
    pub fn new(capacity: usize, order: Order, max_waiting: usize) -> Self {
        Self {
            order,
            max_waiting,
            free: capacity,
            accounts: BTreeMap::new(),
            waiting: BTreeSet::new(),
            held: SenderCounts::default(),
            last_served: SenderCounts::default(),
            sequence: 0,
        }
    }

    pub fn open(&mut self, handle: RequestHandle, size: DeclaredSize, granted: Arc<Notify>) -> AccountId {
        self.sequence += 1;
        self.accounts.insert(self.sequence, Account { handle, size, held: 0, wanted: 0, first_blocked: None, granted });
        self.sequence
    }

    pub fn close(&mut self, id: AccountId, now: Instant) {
        self.set_held(id, 0);
        self.accounts.remove(&id);
        self.waiting.remove(&id);
        self.serve_and_evict(now);
    }

    pub fn held(&self, id: AccountId) -> usize {
        self.accounts.get(&id).map_or(0, |account| account.held)
    }

    pub fn is_waiting(&self, id: AccountId) -> bool {
        self.waiting.contains(&id)
    }

    /// Grants `total` in all, or puts the account in the queue for it.
    pub fn ask(&mut self, id: AccountId, total: usize, now: Instant) {
        let Some(account) = self.accounts.get_mut(&id).filter(|account| account.held < total) else { return };
        account.wanted = total - account.held;
        self.waiting.insert(id);
        match self.order {
            Order::Strict => self.serve(),
            // Nothing was freed, so the others in the queue still do not fit.
            Order::Overtaking => drop(self.grant_if_safe(id)),
        }
        if self.is_waiting(id) {
            self.accounts.entry(id).and_modify(|account| account.first_blocked = account.first_blocked.or(Some(now)));
            self.shorten_queue();
            self.evict_for(id, now);
        }
    }

    /// Grants `total` in all if that much is free, ahead of the queue: the account has had its turn already.
    pub fn try_grow(&mut self, id: AccountId, total: usize) -> bool {
        let total = total.max(self.held(id));
        let fits = total - self.held(id) <= self.free;
        if fits {
            self.set_held(id, total);
        }
        fits
    }

    /// The account will ask for no more, and keeps at most `total`.
    pub fn settle(&mut self, id: AccountId, total: usize, now: Instant) {
        self.set_held(id, total.min(self.held(id)));
        self.accounts.entry(id).and_modify(|account| account.size = DeclaredSize::Exactly(account.held));
        self.serve_and_evict(now);
    }

    /// Evicts one request in favour of a waiting one, if that is fair.
    ///
    /// A request is evicted if its sender holds more than the waiting sender will hold once its request is whole. With
    /// 64 slots, one project may hold all 64, and a second can push it back to 32. A stalled upload is evicted even if
    /// the two senders hold the same.
    pub fn evict_for(&mut self, id: AccountId, now: Instant) {
        let Some(waiter) = self.accounts.get(&id).filter(|waiter| waiter.wanted > 0 && !waiter.handle.is_evicted())
        else {
            return;
        };
        let holders = || self.accounts.iter().filter(|(_, holder)| holder.held > 0);
        // An evicted request is about to free its room, which may be enough.
        if holders().any(|(_, holder)| holder.handle.is_evicted()) {
            return;
        }
        let has_waited = waiter.first_blocked.is_some_and(|since| now >= since + EVICTION_DELAY);
        let own = self.held.of(waiter.handle.sender);
        let may_evict = |holder: &Account| {
            let other = self.held.of(holder.handle.sender);
            let is_same_project = holder.handle.sender.project == waiter.handle.sender.project;
            let (own, other) = if is_same_project { (own.key, other.key) } else { (own.project, other.project) };
            if holder.handle.is_stalled(now) {
                return other >= own;
            }
            has_waited && holder.handle.can_be_evicted() && other > own + waiter.expected_growth()
        };
        // Among one sender's requests, the smallest and latest has the least to send again.
        let victim = holders().filter(|(_, holder)| may_evict(holder)).max_by_key(|(id, holder)| {
            (holder.handle.is_stalled(now), self.held.of(holder.handle.sender), Reverse(holder.held), **id)
        });
        if let Some((_, victim)) = victim {
            victim.handle.evict();
        }
    }

    fn serve_and_evict(&mut self, now: Instant) {
        self.serve();
        if let Some(first) = self.first_in_queue(&self.waiting) {
            self.evict_for(first, now);
        }
    }

    fn serve(&mut self) {
        let mut queue = self.waiting.clone();
        while let Some(first) = self.first_in_queue(&queue) {
            if !self.grant_if_safe(first) && self.order == Order::Strict {
                return;
            }
            queue.remove(&first);
        }
    }

    /// The project that holds least, then the key of it that holds least, then that key's oldest request.
    fn first_in_queue(&self, queue: &BTreeSet<AccountId>) -> Option<AccountId> {
        queue.iter().copied().min_by_key(|id| {
            let sender = self.accounts.get(id).map(|account| account.handle.sender).unwrap_or_default();
            let held = self.held.of(sender);
            let served = self.last_served.of(sender);
            (held.project, served.project, held.key, served.key, *id)
        })
    }

    /// When the queue is too long, the sender with the most requests in it loses its latest.
    fn shorten_queue(&self) {
        let handles = self.waiting.iter().filter_map(|id| self.accounts.get(id)).map(|account| &account.handle);
        let queue: Vec<&RequestHandle> = handles.filter(|handle| !handle.is_evicted()).collect();
        if queue.len() <= self.max_waiting {
            return;
        }
        let mut counts = SenderCounts::default();
        for handle in &queue {
            counts.update(handle.sender, |count| count + 1);
        }
        if let Some(latest) = queue.iter().max_by_key(|handle| counts.of(handle.sender)) {
            latest.evict();
        }
    }

    fn grant_if_safe(&mut self, id: AccountId) -> bool {
        if !self.is_safe_to_grant(id) {
            return false;
        }
        let Some(account) = self.accounts.get_mut(&id) else { return false };
        let total = account.held + std::mem::take(&mut account.wanted);
        account.granted.notify_one();
        self.sequence += 1;
        self.last_served.update(account.handle.sender, |_| self.sequence);
        self.waiting.remove(&id);
        self.set_held(id, total);
        true
    }

    /// The banker's algorithm: afterwards there must be an order in which every request can reach its size, each with
    /// the room that those before it give back. So half-read requests never wait for each other in a circle.
    fn is_safe_to_grant(&self, id: AccountId) -> bool {
        let Some(asker) = self.accounts.get(&id) else { return false };
        let Some(mut free) = self.free.checked_sub(asker.wanted) else { return false };
        if asker.size.limit() <= asker.held + self.free {
            return true;
        }
        let mut needs_and_holdings = Vec::with_capacity(self.accounts.len());
        for (other_id, account) in &self.accounts {
            let held = account.held + if *other_id == id { account.wanted } else { 0 };
            needs_and_holdings.push((account.size.limit().saturating_sub(held), held));
        }
        needs_and_holdings.sort_unstable();
        for (need, held) in needs_and_holdings {
            if need > free {
                return false;
            }
            free += held;
        }
        true
    }

    fn set_held(&mut self, id: AccountId, total: usize) {
        let Some(account) = self.accounts.get_mut(&id) else { return };
        let before = std::mem::replace(&mut account.held, total);
        self.free = self.free + before - total;
        self.held.update(account.handle.sender, |held| held + total - before);
    }
}

#[cfg(test)]
mod tests;
