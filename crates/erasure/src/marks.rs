//! Who was erased, and when.

use std::time::Duration;

use foldhash::HashMap;
use prost::Message;
use spanloom_model::version::check_version;
use spanloom_model::{Digest, Millis, Tenant};
use spanloom_store::{Key, Keyspace, Op, Store, StoreError};

/// A mark has to outlast the input that may still wait in Kafka, which is kept for a week by default.
pub const RETENTION: Duration = Duration::from_secs(30 * 24 * 3_600);
/// A mark is this byte, and then the time in decimal.
const VERSION: u8 = 1;

#[derive(Clone, Copy)]
pub enum Erasable<'a> {
    /// By user ID or anonymous ID.
    Person(&'a str),
    Conversation(&'a str),
}

impl Erasable<'_> {
    fn kind_and_id(&self) -> [&[u8]; 2] {
        match self {
            Self::Person(id) => [b"", id.as_bytes()],
            Self::Conversation(id) => [b"conversation", id.as_bytes()],
        }
    }

    /// Leaves the project out. A sweep finds values under hashed keys, and knows their project only by [`Provenance`].
    pub(crate) fn hash(&self) -> u64 {
        Digest::of(&self.kind_and_id()).short()
    }

    fn key_hash(&self, tenant: &Tenant) -> Digest {
        let [kind, id] = self.kind_and_id();
        Digest::of(&[tenant.organization.as_bytes(), tenant.project.as_bytes(), kind, id])
    }
}

fn key(keyspace: &Keyspace, hash: Digest) -> Key {
    keyspace.key("view-erased", hash)
}

/// The project and time of a stored ID, which tell whether an erasure covers it. Values of version 1 lack it,
/// and are covered by an erasure in any project.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Message)]
pub struct Provenance {
    /// A hash of the tenant, or zero.
    #[prost(fixed32, tag = "1")]
    project: u32,
    /// When the input that named the person reached Kafka.
    #[prost(int64, tag = "2")]
    pub ingested: Millis,
}

impl Provenance {
    pub fn new(tenant: &Tenant, ingested: Millis) -> Self {
        Self { project: project_hash(tenant), ingested }
    }
}

fn project_hash(tenant: &Tenant) -> u32 {
    (tenant.digest().short() as u32).max(1)
}

/// The write that records an erasure at `time`.
pub fn mark(keyspace: &Keyspace, tenant: &Tenant, erased: Erasable<'_>, time: Millis, ttl: Duration) -> Op {
    let value = [&[VERSION], time.to_string().as_bytes()].concat();
    Op::Set { key: key(keyspace, erased.key_hash(tenant)), value, ttl }
}

/// People and conversations that may have been erased. Their marks are looked up in one round trip.
#[derive(Default)]
pub struct Candidates {
    /// By the hash in the key of the mark.
    by_key: HashMap<Digest, Candidate>,
}

struct Candidate {
    /// See [`Erasable::hash`].
    hash: u64,
    project: u32,
}

impl Candidates {
    pub fn add(&mut self, tenant: &Tenant, subject: Erasable<'_>) {
        let candidate = || Candidate { hash: subject.hash(), project: project_hash(tenant) };
        self.by_key.entry(subject.key_hash(tenant)).or_insert_with(candidate);
    }

    /// Passes over empty IDs.
    pub fn add_people<'a>(&mut self, tenant: &Tenant, ids: impl IntoIterator<Item = &'a String>) {
        for id in ids.into_iter().filter(|id| !id.is_empty()) {
            self.add(tenant, Erasable::Person(id));
        }
    }

    pub fn look_up(&self, store: &dyn Store, keyspace: &Keyspace) -> Result<Erased, StoreError> {
        let mut erased = Erased::default();
        if self.by_key.is_empty() {
            return Ok(erased);
        }
        let reads: Vec<Op> = self.by_key.keys().map(|hash| Op::Get(key(keyspace, *hash))).collect();
        for (&Candidate { hash, project }, reply) in self.by_key.values().zip(store.run(&reads)?) {
            let mark = reply.value().unwrap_or_default();
            let Some((&version, time)) = mark.split_first() else { continue };
            check_version("the mark of an erasure", version.into(), VERSION.into())?;
            if let Ok(time) = String::from_utf8_lossy(time).parse() {
                erased.insert(hash, Provenance { project, ingested: time });
            }
        }
        Ok(erased)
    }
}

/// Some erasures: for the hash of each ID, the projects and the times up to which it was erased there.
#[derive(Default)]
pub struct Erased(HashMap<u64, Vec<Provenance>>);

impl Erased {
    pub(crate) fn insert(&mut self, hash: u64, until: Provenance) {
        self.0.entry(hash).or_default().push(until);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether data of this provenance is from before an erasure of `subject`.
    pub fn covers(&self, subject: Erasable<'_>, data: Provenance) -> bool {
        let covers = |until: &Provenance| {
            (data.project == 0 || data.project == until.project) && data.ingested <= until.ingested
        };
        !self.is_empty() && self.0.get(&subject.hash()).is_some_and(|erasures| erasures.iter().any(covers))
    }

    pub fn covers_person(&self, id: &str, data: Provenance) -> bool {
        !id.is_empty() && self.covers(Erasable::Person(id), data)
    }
}

#[cfg(test)]
mod tests {
    use spanloom_store::MemoryStore;

    use super::*;

    #[test]
    fn an_erasure_covers_earlier_data_of_its_own_project() {
        let store = MemoryStore::default();
        let keyspace = Keyspace::new("test");
        let [shop, clinic] = ["shop", "clinic"].map(|project| Tenant::new("acme", project));
        store.run_one(mark(&keyspace, &shop, Erasable::Person("ann"), 100, RETENTION)).unwrap();
        let mut candidates = Candidates::default();
        for tenant in [&shop, &clinic] {
            candidates.add_people(tenant, &["ann".into(), "bob".into()]);
        }
        let erased = candidates.look_up(&store, &keyspace).unwrap();

        assert!(erased.covers_person("ann", Provenance::new(&shop, 100)));
        assert!(erased.covers_person("ann", Provenance::default()));
        assert!(!erased.covers_person("ann", Provenance::new(&shop, 101)));
        assert!(!erased.covers_person("ann", Provenance::new(&clinic, 100)));
        assert!(!erased.covers_person("bob", Provenance::new(&shop, 100)));
        assert!(!erased.covers(Erasable::Conversation("ann"), Provenance::new(&shop, 100)));
    }
}
