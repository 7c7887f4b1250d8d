//! Goes through a service's keys, a little at a time, and takes erased people out of them.
//!
//! An index by person would cost memory for every turn. A sweep costs nothing until someone is erased, and one pass
//! serves all the erasures that are waiting for it.

use std::sync::Arc;

use spanloom_model::Millis;
use spanloom_store::{Cursor, Key, Keyspace, Op, Reply, Store, StoreError};

use crate::{Erased, SweepRequests, SweptService, TakenRequests};

const POLL_INTERVAL: Millis = 1_000;
/// A batch may have looked for the mark just before the erasure, and still be writing the person's ID. A pass starts
/// late enough to find that too.
const START_DELAY: Millis = 2_000;
const RETRY_DELAY: Millis = 5_000;
const STEP_INTERVAL: Millis = 100;
/// A step ends after this many keys or pages, so that the service and Redis spend most of each interval on other work.
const KEYS_PER_STEP: usize = 2_000;
const PAGES_PER_STEP: usize = 16;
/// Few, since a value may have megabytes.
const KEYS_PER_READ: usize = 128;

/// Gives the writes that take erased people out of one key's value.
pub type Scrub<'a> = &'a dyn Fn(&str, &Key, Reply, &Erased) -> Result<Vec<Op>, StoreError>;

pub struct Sweeper {
    requests: SweepRequests,
    /// The kinds of key to go through.
    kinds: &'static [&'static str],
    store: Arc<dyn Store>,
    keyspace: Keyspace,
    pass: Option<Pass>,
    next_step: Millis,
}

/// One walk through all of the keys.
struct Pass {
    taken: TakenRequests,
    /// The index in `kinds` of the kind that is being scanned.
    kind: usize,
    cursor: Cursor,
}

impl Sweeper {
    pub fn new(
        service: SweptService,
        kinds: &'static [&'static str],
        store: Arc<dyn Store>,
        keyspace: Keyspace,
    ) -> Self {
        let requests = SweepRequests::new(service, store.clone(), keyspace.clone());
        Self { requests, kinds, store, keyspace, pass: None, next_step: 0 }
    }

    /// Does a little of the work, if it is time to. `scrub` gets each key with its kind and value.
    pub fn step(&mut self, now: Millis, scrub: Scrub<'_>) -> Result<(), StoreError> {
        if now < self.next_step {
            return Ok(());
        }
        let is_sweeping = self.pass.is_some();
        let outcome = match self.pass.take() {
            Some(pass) => self.continue_pass(pass, scrub).map(|()| STEP_INTERVAL),
            None => self.begin(),
        };
        let pause = match outcome {
            // A failed sweep does not stop the service. The pass starts over: a failover voids its cursor.
            Err(StoreError::Unavailable(cause)) if is_sweeping => {
                self.requests.report_failure(&cause);
                RETRY_DELAY
            }
            outcome => outcome?,
        };
        self.next_step = now + pause;
        Ok(())
    }

    /// Returns the pause before the next step.
    fn begin(&mut self) -> Result<Millis, StoreError> {
        let Some(taken) = self.requests.take()? else { return Ok(POLL_INTERVAL) };
        self.pass = Some(Pass { taken, kind: 0, cursor: Cursor::default() });
        Ok(START_DELAY)
    }

    fn continue_pass(&mut self, mut pass: Pass, scrub: Scrub<'_>) -> Result<(), StoreError> {
        // This renews the lease, but the pass goes on even if another replica has taken it. Otherwise, when commits
        // are slower than the lease, replicas would keep making each other start over.
        self.requests.hold_lease()?;
        let mut keys_read = 0;
        for _ in 0..PAGES_PER_STEP {
            let Some(kind) = self.kinds.get(pass.kind) else { return self.requests.finish(pass.taken) };
            let page = self.store.scan(&self.keyspace.named(kind, ""), pass.cursor)?;
            for keys in page.keys.chunks(KEYS_PER_READ) {
                let reads: Vec<Op> = keys.iter().cloned().map(Op::Get).collect();
                let mut writes = Vec::new();
                for (key, value) in keys.iter().zip(self.store.run(&reads)?) {
                    writes.extend(scrub(kind, key, value, &pass.taken.erased)?);
                }
                self.store.run(&writes)?;
            }
            pass.kind += usize::from(page.next.is_none());
            pass.cursor = page.next.unwrap_or_default();
            keys_read += page.keys.len();
            if keys_read >= KEYS_PER_STEP {
                break;
            }
        }
        self.pass = Some(pass);
        Ok(())
    }
}
