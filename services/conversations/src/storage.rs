//! The store, with the keys and limits under which this service uses it.

use std::sync::Arc;
use std::time::Duration;

use spanloom_store::{Key, Keyspace, Op, Store};

use crate::ConversationsSettings;
use crate::keys::{Field, Keys};

/// The size of the rankings that erasure and export rely on, which a small `max_listed` must not cut short.
pub(crate) const MAX_RANKED: usize = 1 << 20;
/// Redis keeps scores as doubles, which hold whole numbers exactly up to this.
pub(crate) const MAX_SCORE: u64 = (1 << 53) - 1;

#[derive(Clone)]
pub(crate) struct Storage {
    pub store: Arc<dyn Store>,
    pub keys: Keys,
    pub settings: Arc<ConversationsSettings>,
}

impl Storage {
    pub fn new(settings: &ConversationsSettings, store: Arc<dyn Store>, keyspace: Keyspace) -> Self {
        Self { store, keys: Keys { keyspace }, settings: Arc::new(settings.clone()) }
    }

    pub fn ttl(&self) -> Duration {
        self.settings.retention.0
    }

    pub fn put(&self, key: Key, fields: Vec<Field>, max_fields: usize) -> Op {
        Op::PutFields { key, fields, max_fields, ttl: self.ttl() }
    }

    pub fn rank(&self, key: Key, member: Vec<u8>, score: u64, max_members: usize) -> Op {
        Op::Rank { key, member, score, max_members, ttl: self.ttl() }
    }
}

/// Reads the `count` highest members of a ranking.
pub(crate) fn highest(key: Key, count: usize) -> Op {
    Op::GetRanked { key, max_score: MAX_SCORE, skip: 0, count }
}
