use proptest::prelude::*;

use super::*;
use crate::admission::Sender;
use crate::admission::request_handle::STALLED_AFTER;

const SHOP: Sender = Sender { project: 1, key: 1 };
const SHOP_PAGE: Sender = Sender { project: 1, key: 2 };
const BANK: Sender = Sender { project: 2, key: 3 };

/// A pool's accounting, with a clock that moves only when told to.
struct Rig {
    accounting: Accounting,
    now: Instant,
}

impl Rig {
    fn new(capacity: usize, order: Order) -> Self {
        Self { accounting: Accounting::new(capacity, order, 100), now: Instant::now() }
    }

    fn ask(&mut self, sender: Sender, size: DeclaredSize, amount: usize) -> AccountId {
        let id = self.accounting.open(RequestHandle::new(sender), size, Arc::default());
        self.accounting.ask(id, amount, self.now);
        id
    }

    fn ask_once(&mut self, sender: Sender, amount: usize) -> AccountId {
        self.ask(sender, DeclaredSize::Exactly(amount), amount)
    }

    fn handle(&self, id: AccountId) -> &RequestHandle {
        &self.accounting.accounts[&id].handle
    }

    /// Lets `time` pass and evicted requests end, and returns those.
    fn wait(&mut self, time: Duration) -> Vec<AccountId> {
        self.now += time;
        let mut evicted = Vec::new();
        loop {
            for id in self.accounting.waiting.clone() {
                self.accounting.evict_for(id, self.now);
            }
            let Some(id) = self.accounting.accounts.keys().copied().find(|id| self.handle(*id).is_evicted()) else {
                return evicted;
            };
            self.accounting.close(id, self.now);
            evicted.push(id);
        }
    }
}

#[test]
fn a_lone_key_gets_everything_until_other_projects_and_keys_take_their_shares() {
    let mut rig = Rig::new(16, Order::Strict);
    let mut flood = |sender| {
        for _ in 0..20 {
            rig.ask_once(sender, 1);
        }
        assert!(rig.wait(Duration::ZERO).is_empty());
        rig.wait(EVICTION_DELAY);
        [SHOP_PAGE, BANK, SHOP].map(|sender| rig.accounting.held.of(sender).key)
    };
    assert_eq!(flood(SHOP_PAGE), [16, 0, 0]);
    assert_eq!(flood(BANK), [8, 8, 0]);
    assert_eq!(flood(SHOP), [4, 8, 4]);
}

#[test]
fn a_received_request_is_never_evicted_and_senders_take_turns() {
    let mut rig = Rig::new(10, Order::Strict);
    let [first, second] = [SHOP, SHOP].map(|sender| rig.ask_once(sender, 10));
    assert!(rig.handle(first).mark_received());
    let other = rig.ask_once(BANK, 1);
    assert!(rig.wait(STALLED_AFTER).is_empty());
    rig.accounting.close(first, rig.now);
    assert_eq!([other, second].map(|id| rig.accounting.held(id)), [1, 0]);
}

#[test]
fn in_strict_order_small_requests_do_not_starve_a_large_one() {
    let mut rig = Rig::new(10, Order::Strict);
    let [first, large, small] = [1, 10, 1].map(|amount| rig.ask_once(SHOP, amount));
    assert!(rig.accounting.is_waiting(small));
    rig.accounting.close(first, rig.now);
    assert_eq!(rig.accounting.held(large), 10);
}

#[test]
fn a_stalled_upload_gives_way_to_its_own_key_but_not_to_a_larger_sender() {
    let mut rig = Rig::new(3, Order::Strict);
    let [server, stalled, _] = [SHOP, SHOP_PAGE, SHOP_PAGE].map(|sender| rig.ask_once(sender, 1));
    for id in [server, stalled] {
        rig.handle(id).mark_uploading(rig.now);
    }
    rig.ask_once(SHOP_PAGE, 1);
    assert!(rig.wait(STALLED_AFTER / 2).is_empty());
    assert_eq!(rig.wait(STALLED_AFTER / 2), [stalled]);
    rig.ask_once(SHOP_PAGE, 1);
    assert!(rig.wait(STALLED_AFTER).is_empty());
}

#[test]
fn declared_lengths_hold_nothing() {
    let mut rig = Rig::new(128, Order::Overtaking);
    for _ in 0..60 {
        rig.ask(SHOP, DeclaredSize::Exactly(64), 1);
    }
    let whole = rig.ask_once(SHOP, 64);
    assert_eq!(rig.accounting.held(whole), 64);
}

#[test]
fn equally_large_uploads_do_not_evict_each_other_but_a_small_one_gets_in() {
    let mut rig = Rig::new(64, Order::Overtaking);
    let first = rig.ask(SHOP, DeclaredSize::Exactly(64), 50);
    let second = rig.ask(BANK, DeclaredSize::Exactly(64), 1);
    assert!(rig.wait(EVICTION_DELAY).is_empty() && rig.accounting.is_waiting(second));
    let small = rig.ask_once(BANK, 20);
    assert_eq!(rig.wait(EVICTION_DELAY), [first]);
    assert_eq!(rig.accounting.held(small), 20);
}

#[test]
fn a_full_line_drops_the_latest_request_of_the_sender_that_fills_it() {
    let mut rig = Rig::new(1, Order::Strict);
    let flood: Vec<_> = (0..=100).map(|_| rig.ask_once(SHOP_PAGE, 1)).collect();
    let other = rig.ask_once(SHOP, 1);
    assert_eq!(rig.wait(Duration::ZERO), flood[100..]);
    assert!(rig.accounting.is_waiting(other));
}

proptest! {
    #[test]
    fn uploads_in_any_order_stay_within_the_capacity_and_all_finish(
        sizes in prop::collection::vec((1..=20_usize, any::<bool>()), 1..30),
        picks in prop::collection::vec(any::<prop::sample::Index>(), 50),
    ) {
        let mut rig = Rig::new(40, Order::Overtaking);
        let mut uploads = Vec::new();
        for (size, is_declared) in sizes {
            uploads.push((rig.ask(SHOP, if is_declared { DeclaredSize::Exactly(size) } else { DeclaredSize::AtMost(20) }, 0), size));
        }
        let mut picks = picks.iter().cycle();
        while !uploads.is_empty() {
            let running: Vec<_> = uploads.iter().copied().filter(|(id, _)| !rig.accounting.is_waiting(*id)).collect();
            prop_assert!(!running.is_empty(), "every upload waits for another");
            let (id, size) = *picks.next().unwrap().get(&running);
            if rig.accounting.held(id) == size {
                rig.accounting.close(id, rig.now);
                uploads.retain(|(other, _)| *other != id);
            } else {
                rig.accounting.ask(id, rig.accounting.held(id) + 1, rig.now);
            }
            prop_assert!(uploads.iter().map(|(id, _)| rig.accounting.held(*id)).sum::<usize>() <= 40);
        }
        prop_assert_eq!(rig.accounting.free, 40);
    }
}
