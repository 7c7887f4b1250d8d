//! The store, with the resolver's kinds of key.

use std::sync::Arc;

use spanloom_model::Digest;
use spanloom_store::{Key, Keyspace, Op, Reply, Store, StoreError};

use crate::ResolverSettings;

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// A list of memos.
    Trace,
    /// A list of postings.
    Meeting,
    Alias,
    /// The first user to continue a conversation that had none.
    Owner,
    /// A list of the users that an anonymous ID has stood for.
    Identity,
    /// A map of a task's parts.
    Task,
    /// The piece that published something that is published once.
    Claim,
}

pub(crate) struct State {
    pub store: Arc<dyn Store>,
    pub keyspace: Keyspace,
    pub settings: ResolverSettings,
}

impl State {
    pub fn key(&self, kind: Kind, hash: Digest) -> Key {
        let name = match kind {
            Kind::Trace => "trace",
            Kind::Meeting => "meet",
            Kind::Alias => "alias",
            Kind::Owner => "owner",
            Kind::Identity => "anon",
            Kind::Task => "task",
            Kind::Claim => "claim",
        };
        self.keyspace.key(name, hash)
    }

    pub fn run(&self, operations: &[Op]) -> Result<Vec<Reply>, StoreError> {
        if operations.is_empty() { Ok(Vec::new()) } else { self.store.run(operations) }
    }

    pub fn get_all(&self, kind: Kind, hashes: &[Digest]) -> Result<Vec<Reply>, StoreError> {
        self.run(&hashes.iter().map(|hash| Op::Get(self.key(kind, *hash))).collect::<Vec<_>>())
    }
}

/// Zero for empty text.
pub(crate) fn hash_of(text: &str) -> u64 {
    if text.is_empty() { 0 } else { Digest::of(&[text.as_bytes()]).short() }
}
