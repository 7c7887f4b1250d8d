//! Keeps what is stored within a size, by removing what was written longest ago.

use std::time::Duration;

use spanloom_model::{Millis, time};
use spanloom_store::{Account, Ledger, Op, Reply, ServerReport, StoreError};

use super::accounts::SHARDS;
use super::{Storage, highest};
use crate::ConversationsSettings;

/// The default budget, as a share of `maxmemory`: in the resolver's Redis, and in one for transcripts alone.
const SHARED_SHARE: f64 = 0.5;
const OWN_SHARE: f64 = 0.75;
/// When a node is fuller than this, for whatever reason, transcripts make way.
const FULLEST_NODE: f64 = 0.85;
const ACCOUNTS_PER_READ: usize = 8;
/// Bounds the time of one call.
const MAX_ROUNDS: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct TranscriptUsage {
    pub bytes: u64,
    /// `None` if neither `conversations.max_size` nor Redis' `maxmemory` is set.
    pub budget: Option<u64>,
    /// When the oldest of what is stored was last written.
    pub oldest: Option<Millis>,
}

impl TranscriptUsage {
    /// Transcripts keep this share of their budget however full Redis is, since the page would otherwise be of no use.
    pub const LEAST_SHARE: f64 = 0.1;

    pub fn is_over_budget(&self) -> bool {
        self.budget.is_some_and(|budget| self.bytes > budget)
    }
}

impl ConversationsSettings {
    /// What transcripts may take while there is room. `servers` are the primaries of their Redis.
    pub fn budget(&self, servers: &[ServerReport]) -> Option<u64> {
        let share = if self.redis.is_some() { OWN_SHARE } else { SHARED_SHARE };
        let of_maxmemory = ServerReport::capacity(servers).map(|capacity| (capacity as f64 * share) as u64);
        self.max_size.map(|size| size.0 as u64).or(of_maxmemory)
    }
}

/// The budget, less what the rest of Redis' content has taken of it. `bytes` is what transcripts take now.
fn budget_now(settings: &ConversationsSettings, servers: &[ServerReport], bytes: u64) -> Option<u64> {
    let budget = settings.budget(servers)?;
    // A Redis that evicts is meant to be full.
    let limited = servers.iter().filter(|server| server.max_bytes > 0 && !server.evicts());
    let room = limited.map(|server| (server.max_bytes as f64 * FULLEST_NODE) as i64 - server.used_bytes as i64).min();
    let fitting = room.map_or(budget, |room| bytes.saturating_add_signed(room.saturating_mul(servers.len() as i64)));
    Some(fitting.clamp((budget as f64 * TranscriptUsage::LEAST_SHARE) as u64, budget))
}

impl Storage {
    pub fn usage(&self) -> Result<TranscriptUsage, StoreError> {
        let ledgers = self.ledgers(1)?;
        let bytes = ledgers.iter().map(|ledger| ledger.total_bytes).sum();
        // Some managed services forbid `INFO`.
        let servers = self.store.report().unwrap_or_default();
        let oldest = ledgers.iter().filter_map(|ledger| Some(ledger.oldest.first()?.time)).min();
        Ok(TranscriptUsage { bytes, budget: budget_now(&self.settings, &servers, bytes), oldest })
    }

    /// What was last written before this time has been removed, though its retention was not over.
    pub fn evicted_until(&self) -> Result<Option<Millis>, StoreError> {
        let ranked = self.store.run_one(highest(self.keys.evicted_until(), 1))?.ranked();
        Ok(ranked.first().map(|(_, time)| *time as Millis))
    }

    /// Removes the oldest until the rest fits, and stops counting what has expired. Returns the usage after that, which
    /// is still over the budget if there was too much for one call.
    pub fn make_room(&self, now: Millis) -> Result<TranscriptUsage, StoreError> {
        let mut usage = self.usage()?;
        // Times are stored in whole seconds, rounded down.
        let expired_before = now - time::millis(self.ttl()) - 1_000;
        let mut has_more = usage.is_over_budget() || usage.oldest.is_some_and(|oldest| oldest < expired_before);
        let mut evicted_until = None;
        for _ in 0..MAX_ROUNDS {
            if !has_more {
                break;
            }
            let ledgers = self.ledgers(ACCOUNTS_PER_READ)?;
            usage.bytes = ledgers.iter().map(|ledger| ledger.total_bytes).sum();
            let mut due = Vec::new();
            for account in oldest_first(ledgers) {
                usage.oldest = Some(account.time);
                has_more = usage.is_over_budget() || account.time < expired_before;
                if !has_more {
                    break;
                }
                usage.bytes = usage.bytes.saturating_sub(account.bytes);
                due.push(account);
            }
            has_more &= !due.is_empty();
            evicted_until = evicted_until.max(self.evict(due, expired_before)?);
        }
        metrics::gauge!("spanloom_transcripts_bytes").set(usage.bytes as f64);
        metrics::gauge!("spanloom_transcripts_budget_bytes").set(usage.budget.unwrap_or(0) as f64);
        if let Some(time) = evicted_until {
            // By the end of this, the retention would have removed the same.
            let ttl = Duration::from_millis((time - expired_before).max(0) as u64);
            let note = Op::Rank {
                key: self.keys.evicted_until(),
                member: Vec::new(),
                score: time as u64,
                max_members: 1,
                ttl,
            };
            // A Redis that is still full refuses it, but then the next call has a later time to note.
            if let Err(error) = self.store.run_one(note)
                && !usage.is_over_budget()
            {
                return Err(error);
            }
        }
        Ok(usage)
    }

    fn ledgers(&self, count: usize) -> Result<Vec<Ledger>, StoreError> {
        let reads: Vec<Op> = (0..SHARDS).map(|shard| Op::GetLedger { key: self.keys.ledger(shard), count }).collect();
        Ok(self.store.run(&reads)?.into_iter().map(Reply::ledger).collect())
    }
}

/// A ledger that was read only in part may have more accounts, from the time of its last on. So later ones are left out.
fn oldest_first(ledgers: Vec<Ledger>) -> Vec<Account> {
    let read_until = ledgers.iter().filter_map(|ledger| Some(ledger.oldest.get(ACCOUNTS_PER_READ - 1)?.time)).min();
    let mut accounts: Vec<Account> = ledgers.into_iter().flat_map(|ledger| ledger.oldest).collect();
    accounts.retain(|account| read_until.is_none_or(|until| account.time <= until));
    accounts.sort_by_key(|account| account.time);
    accounts
}

#[cfg(test)]
mod tests {
    use spanloom_config::units::Size;

    use super::*;

    #[test]
    fn the_budget_is_a_share_of_maxmemory_and_gives_way_in_a_full_redis() {
        let node = |used_bytes, max_bytes| ServerReport { used_bytes, max_bytes, ..ServerReport::default() };
        let cache = ServerReport { eviction_policy: "allkeys-lru".into(), ..node(1_000, 1_000) };
        let cases = [
            ("no Redis", None, vec![], None),
            ("no limit", None, vec![node(400, 0)], None),
            ("a setting alone", Some(Size(70)), vec![node(400, 0)], Some(70)),
            ("room", None, vec![node(400, 1_000)], Some(500)),
            ("the resolver has grown", None, vec![node(900, 1_000)], Some(250)),
            ("a setting that does not fit", Some(Size(2_000)), vec![node(400, 1_000)], Some(750)),
            ("full", None, vec![node(2_000, 1_000)], Some(50)),
            ("one node of a cluster is nearly full", None, vec![node(100, 1_000), node(900, 1_000)], Some(200)),
            ("a cache", None, vec![cache], Some(500)),
        ];
        for (case, max_size, servers, expected) in cases {
            let settings = ConversationsSettings { max_size, ..ConversationsSettings::default() };
            assert_eq!(budget_now(&settings, &servers, 300), expected, "{case}");
        }
    }
}
