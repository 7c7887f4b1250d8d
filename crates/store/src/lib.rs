//! Expiring state in Redis or in memory.
//!
//! Every operation touches one key, is atomic, is safe to repeat, and leaves the key with an expiry. A batch is one
//! round trip and is not atomic: after an error, any of its operations may have been applied.
//!
//! A key holds a value, a list (one Redis string of entries), a map (a Redis hash) or a ranking (a sorted set).

mod entries;
mod key;
pub mod long_list;
mod memory;
mod redis;
pub mod value;
pub mod watchdog;

use std::time::Duration;

use spanloom_model::version::LaterVersion;

pub use entries::{Entries, Entry};
pub use key::{Key, Keyspace};
pub use memory::MemoryStore;

pub use crate::redis::{RedisSettings, RedisStore, ServerReport};

pub trait Store: Send + Sync {
    /// Returns one reply for each operation. Operations on one key are applied in order. Blocks.
    fn run(&self, operations: &[Op]) -> Result<Vec<Reply>, StoreError>;

    /// One page of the keys that start with `prefix`. From the default cursor to the last page, it finds each key that
    /// exists throughout at least once. A page may be empty before the end.
    fn scan(&self, prefix: &Key, cursor: Cursor) -> Result<Page, StoreError>;

    fn run_one(&self, operation: Op) -> Result<Reply, StoreError> {
        Ok(self.run(&[operation])?.pop().unwrap_or_default())
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    /// Which of a cluster's primaries, in the order of their addresses.
    node: usize,
    position: u64,
}

#[derive(Debug)]
pub struct Page {
    pub keys: Vec<Key>,
    /// Nothing on the last page.
    pub next: Option<Cursor>,
}

#[derive(Clone, Debug)]
pub enum Op {
    /// Replies with the value, if there is one.
    Get(Key),
    Set {
        key: Key,
        value: Vec<u8>,
        ttl: Duration,
    },
    /// Replies with the value that was there and stays, or with nothing if this one was stored.
    SetIfAbsent {
        key: Key,
        value: Vec<u8>,
        ttl: Duration,
    },
    /// Adds an entry to a list, or replaces the one with its ID, and then drops the oldest past `max_bytes`.
    /// Replies with the list as it was before. Read both that and a [`Op::Get`] with [`Reply::entries`].
    Append {
        key: Key,
        id: u64,
        value: Vec<u8>,
        max_bytes: usize,
        ttl: Duration,
    },
    Delete(Key),
    /// Renews the expiry of a key, if it exists.
    Touch {
        key: Key,
        ttl: Duration,
    },
    /// Sets fields of a map, all or none. A map that has `max_fields` takes no more, and the reply is then nothing.
    PutFields {
        key: Key,
        fields: Vec<(Vec<u8>, Vec<u8>)>,
        max_fields: usize,
        ttl: Duration,
    },
    /// Sets fields of a map if the field `guard` still has the value `expected`. Otherwise the reply is nothing.
    PutFieldsIf {
        key: Key,
        guard: Vec<u8>,
        /// Empty if the field is to be absent.
        expected: Vec<u8>,
        fields: Vec<(Vec<u8>, Vec<u8>)>,
        ttl: Duration,
    },
    /// Replies with one value or gap for each name; see [`Reply::values`].
    GetFields {
        key: Key,
        names: Vec<Vec<u8>>,
    },
    /// Replies with a whole map, in no order; see [`Reply::fields`].
    GetAllFields(Key),
    DeleteField {
        key: Key,
        name: Vec<u8>,
    },
    /// Puts a member in a ranking, or raises its score; the lowest leave past `max_members`. Scores stay below 2^53.
    Rank {
        key: Key,
        member: Vec<u8>,
        score: u64,
        max_members: usize,
        ttl: Duration,
    },
    /// Replies with members whose score is at most `max_score`, by falling score and then falling bytes, after
    /// skipping `skip`; see [`Reply::ranked`].
    GetRanked {
        key: Key,
        max_score: u64,
        skip: usize,
        count: usize,
    },
    Unrank {
        key: Key,
        member: Vec<u8>,
    },
}

impl Op {
    pub fn key(&self) -> &Key {
        match self {
            Self::Get(key) | Self::Delete(key) | Self::GetAllFields(key) => key,
            Self::Set { key, .. }
            | Self::SetIfAbsent { key, .. }
            | Self::Append { key, .. }
            | Self::Touch { key, .. }
            | Self::PutFields { key, .. }
            | Self::PutFieldsIf { key, .. }
            | Self::GetFields { key, .. }
            | Self::DeleteField { key, .. }
            | Self::Rank { key, .. }
            | Self::GetRanked { key, .. }
            | Self::Unrank { key, .. } => key,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Reply {
    #[default]
    Nothing,
    Done,
    Value(Vec<u8>),
    Values(Vec<Option<Vec<u8>>>),
    Fields(Vec<(Vec<u8>, Vec<u8>)>),
    Ranked(Vec<(Vec<u8>, u64)>),
}

impl Reply {
    pub fn value(self) -> Option<Vec<u8>> {
        if let Self::Value(value) = self { Some(value) } else { None }
    }

    /// The entries of a list, oldest first.
    pub fn entries(&self) -> Result<Entries<'_>, StoreError> {
        Entries::new(if let Self::Value(list) = self { list } else { &[] })
    }

    pub fn values(self) -> Vec<Option<Vec<u8>>> {
        if let Self::Values(values) = self { values } else { Vec::new() }
    }

    pub fn fields(self) -> Vec<(Vec<u8>, Vec<u8>)> {
        if let Self::Fields(fields) = self { fields } else { Vec::new() }
    }

    pub fn ranked(self) -> Vec<(Vec<u8>, u64)> {
        if let Self::Ranked(members) = self { members } else { Vec::new() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// A temporary fault: try the same work again later.
    #[error("Redis is unavailable: {0}")]
    Unavailable(String),
    /// A later release wrote a value in the store.
    #[error(transparent)]
    LaterVersion(#[from] LaterVersion),
    #[error("{0}")]
    Settings(String),
}
