//! Goes through a service's keys, a little at a time, and takes erased people out of them.
//!
//! An index by person would cost memory for every turn. A sweep costs nothing until someone is erased, and one pass
//! serves all the erasures that are waiting for it.

use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use spanloom_model::{Millis, Tenant};
use spanloom_store::value::{read, read_reply, versioned};
use spanloom_store::{Cursor, Key, Keyspace, Op, Reply, Store, StoreError};

use crate::{Erasable, Erased, Provenance, RETENTION};

const MAX_WAITING_REQUESTS: usize = 1 << 20;
const REQUESTS_PER_PASS: usize = 100_000;
/// A request's score is its time, and none is later than this.
const ANY_TIME: u64 = 1 << 52;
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
/// How soon another replica takes over from one that died while it swept.
const LEASE: Duration = Duration::from_secs(10);

/// The services that store people's IDs under keys which erasure cannot derive.
#[derive(Clone, Copy)]
pub enum SweptService {
    Resolver,
    Feedback,
}

impl SweptService {
    fn name(self) -> &'static str {
        match self {
            Self::Resolver => "resolver",
            Self::Feedback => "feedback",
        }
    }

    /// A ranking of [`Request`]s.
    fn requests(self, keyspace: &Keyspace) -> Key {
        keyspace.named("sweep-requests", self.name())
    }
}

#[derive(Clone, Copy, PartialEq, Message)]
struct Request {
    #[prost(fixed64, tag = "1")]
    person: u64,
    #[prost(message, required, tag = "2")]
    until: Provenance,
}

/// Asks each service to remove what it stored of a person before `time`.
pub fn request_sweeps(keyspace: &Keyspace, tenant: &Tenant, person: &str, time: Millis) -> [Op; 2] {
    let request = Request { person: Erasable::Person(person).hash(), until: Provenance::new(tenant, time) };
    [SweptService::Resolver, SweptService::Feedback].map(|service| Op::Rank {
        key: service.requests(keyspace),
        member: versioned(&request),
        score: time.max(0) as u64,
        max_members: MAX_WAITING_REQUESTS,
        ttl: RETENTION,
    })
}

/// Gives the writes that take erased people out of one key's value.
pub type Scrub<'a> = &'a dyn Fn(&str, &Key, Reply, &Erased) -> Result<Vec<Op>, StoreError>;

pub struct Sweeper {
    service: SweptService,
    /// The kinds of key to go through.
    kinds: &'static [&'static str],
    store: Arc<dyn Store>,
    keyspace: Keyspace,
    /// Tells this replica's lease from another's.
    replica: u64,
    pass: Option<Pass>,
    next_step: Millis,
}

/// One walk through all of the keys.
struct Pass {
    requests: Vec<Vec<u8>>,
    erased: Erased,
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
        let sweeper = Self { service, kinds, store, keyspace, replica: fastrand::u64(1..), pass: None, next_step: 0 };
        sweeper.count("done", 0);
        sweeper.count("failed", 0);
        sweeper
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
                tracing::warn!("{} could not sweep erased users out of Redis: {cause}", self.service.name());
                self.count("failed", 1);
                RETRY_DELAY
            }
            outcome => outcome?,
        };
        self.next_step = now + pause;
        Ok(())
    }

    /// Returns the pause before the next step.
    fn begin(&mut self) -> Result<Millis, StoreError> {
        if self.read_requests(1)?.is_empty() || !self.hold_lease()? {
            return Ok(POLL_INTERVAL);
        }
        let requests = self.read_requests(REQUESTS_PER_PASS)?;
        let mut erased = Erased::default();
        for encoded in &requests {
            if let Some(Request { person, until }) = read(encoded)? {
                erased.insert(person, until);
            }
        }
        self.pass = Some(Pass { requests, erased, kind: 0, cursor: Cursor::default() });
        Ok(START_DELAY)
    }

    fn read_requests(&self, count: usize) -> Result<Vec<Vec<u8>>, StoreError> {
        let read = Op::GetRanked { key: self.service.requests(&self.keyspace), max_score: ANY_TIME, skip: 0, count };
        Ok(self.store.run_one(read)?.ranked().into_iter().map(|(request, _)| request).collect())
    }

    /// One replica sweeps at a time. Two at once would only waste work.
    fn hold_lease(&self) -> Result<bool, StoreError> {
        let key = self.keyspace.named("sweep-lease", self.service.name());
        let claim = Op::SetIfAbsent { key: key.clone(), value: versioned(&self.replica), ttl: LEASE };
        let is_ours = read_reply::<u64>(self.store.run_one(claim)?)?.is_none_or(|holder| holder == self.replica);
        if is_ours {
            self.store.run_one(Op::Touch { key, ttl: LEASE })?;
        }
        Ok(is_ours)
    }

    fn continue_pass(&mut self, mut pass: Pass, scrub: Scrub<'_>) -> Result<(), StoreError> {
        // This renews the lease, but the pass goes on even if another replica has taken it. Otherwise, when commits
        // are slower than the lease, replicas would keep making each other start over.
        self.hold_lease()?;
        let mut keys_read = 0;
        for _ in 0..PAGES_PER_STEP {
            let Some(kind) = self.kinds.get(pass.kind) else { return self.finish(pass) };
            let page = self.store.scan(&self.keyspace.named(kind, ""), pass.cursor)?;
            for keys in page.keys.chunks(KEYS_PER_READ) {
                let reads: Vec<Op> = keys.iter().cloned().map(Op::Get).collect();
                let mut writes = Vec::new();
                for (key, value) in keys.iter().zip(self.store.run(&reads)?) {
                    writes.extend(scrub(kind, key, value, &pass.erased)?);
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

    fn finish(&self, pass: Pass) -> Result<(), StoreError> {
        let key = self.service.requests(&self.keyspace);
        let count = pass.requests.len();
        let removals: Vec<Op> =
            pass.requests.into_iter().map(|member| Op::Unrank { key: key.clone(), members: vec![member] }).collect();
        self.store.run(&removals)?;
        tracing::info!("{} has swept {count} erased IDs out of Redis", self.service.name());
        self.count("done", 1);
        Ok(())
    }

    fn count(&self, result: &'static str, amount: u64) {
        metrics::counter!("spanloom_erasure_sweeps_total", "service" => self.service.name(), "result" => result)
            .increment(amount);
    }
}
