//! How full Redis is, and what fills it.

use std::time::Duration;

use redis::{RedisResult, Value};

use super::RedisStore;
use super::connection::Connection;
use crate::{Cursor, Key, StoreError};

/// What one primary says of itself.
#[derive(Clone, Debug, Default)]
pub struct ServerReport {
    pub version: String,
    pub eviction_policy: String,
    /// What counts towards `max_bytes`.
    pub used_bytes: u64,
    /// Zero when there is no limit.
    pub max_bytes: u64,
    /// The memory of its machine. Zero if it does not say.
    pub machine_bytes: u64,
}

impl ServerReport {
    pub(super) fn of_info(info: &str) -> Self {
        let field = |name: &str| info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or("");
        let number = |name: &str| field(name).parse::<u64>().unwrap_or(0);
        Self {
            version: field("redis_version").into(),
            eviction_policy: field("maxmemory_policy").into(),
            used_bytes: number("used_memory").saturating_sub(number("mem_not_counted_for_evict")),
            max_bytes: number("maxmemory"),
            machine_bytes: number("total_system_memory"),
        }
    }

    /// What some primaries can hold together, if each has a limit. Keys spread evenly, so the smallest decides.
    pub fn capacity(servers: &[Self]) -> Option<u64> {
        let smallest = servers.iter().map(|server| server.max_bytes).min().filter(|bytes| *bytes > 0)?;
        Some(smallest.saturating_mul(servers.len() as u64))
    }

    /// Of `max_bytes`. Zero when there is no limit.
    pub fn share_used(&self) -> f64 {
        if self.max_bytes == 0 { 0.0 } else { self.used_bytes as f64 / self.max_bytes as f64 }
    }

    pub fn evicts(&self) -> bool {
        !["", "noeviction"].contains(&self.eviction_policy.as_str())
    }
}

/// Some of the keys, as good as chosen at random.
pub struct Sample {
    pub keys: Vec<SampledKey>,
    /// How many keys each of them stands for.
    pub weight: f64,
}

pub struct SampledKey {
    pub key: Key,
    pub bytes: u64,
    pub ttl: Duration,
}

/// `MEMORY USAGE` leaves out a key's expiry, and its slots in the two tables of keys.
const UNREPORTED_KEY_BYTES: u64 = 48;
/// Bounds the time in a Redis whose keys are mostly those of others.
const MAX_KEYS_EXAMINED: usize = 2_000_000;

impl RedisStore {
    /// About `count` of the keys that start with `prefix`, or all if there are fewer.
    pub fn sample(&self, prefix: &str, count: usize) -> Result<Sample, StoreError> {
        self.with_connection(|connection| {
            let mut keys = Vec::new();
            let mut examined = 0;
            let mut next = Some(Cursor::default());
            // A scan goes through the keys in the order of their hashes.
            while let Some(cursor) = next.filter(|_| keys.len() < count && examined < MAX_KEYS_EXAMINED) {
                let mut page = connection.scan(&Key(String::new()), cursor)?;
                examined += page.keys.len();
                page.keys.retain(|key| key.as_str().starts_with(prefix));
                keys.extend(measure(connection, page.keys)?);
                next = page.next;
            }
            let weight = if next.is_some() { connection.key_count()? as f64 / examined.max(1) as f64 } else { 1.0 };
            Ok(Sample { keys, weight })
        })
    }
}

/// Leaves out keys that have gone meanwhile.
fn measure(connection: &mut Connection, keys: Vec<Key>) -> RedisResult<Vec<SampledKey>> {
    let mut commands = Vec::new();
    for key in &keys {
        commands.push(redis::cmd("MEMORY").arg("USAGE").arg(key.as_str()).take());
        commands.push(redis::cmd("PTTL").arg(key.as_str()).take());
    }
    let mut replies = connection.send(commands.into_iter())?.into_iter().map(Value::extract_error);
    let mut measured = Vec::new();
    for key in keys {
        if let (Some(Value::Int(bytes)), Some(Value::Int(millis @ 0..))) =
            (replies.next().transpose()?, replies.next().transpose()?)
        {
            let ttl = Duration::from_millis(millis as u64);
            measured.push(SampledKey { key, bytes: bytes as u64 + UNREPORTED_KEY_BYTES, ttl });
        }
    }
    Ok(measured)
}
