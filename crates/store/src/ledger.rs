//! A ledger says how many bytes each of many things takes, when each was last written, and what they take in all.
//!
//! It is one sorted set, so that an account and the total change together. An account's score is its time in the high
//! bits and its size in the low ones. The total is the member with no name, whose score is negative, so it comes first.
//! `redis/charge.lua` and `redis/close_account.lua` use the same format.

use spanloom_model::Millis;

/// Sizes are rounded to so many bytes, so an account holds at most 512 MiB.
const UNIT_BYTES: u64 = 128;
const SIZE_BITS: u32 = 22;
const MAX_UNITS: u64 = (1 << SIZE_BITS) - 1;
/// Times are seconds since July 2017. A score has 53 bits, which lasts until 2085.
const EPOCH_SECONDS: i64 = 1_500_000_000;
const MAX_SECONDS: i64 = (1 << (53 - SIZE_BITS)) - 1;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ledger {
    pub total_bytes: u64,
    pub oldest: Vec<Account>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Account {
    /// Never empty.
    pub name: Vec<u8>,
    /// Stored in whole seconds.
    pub time: Millis,
    pub bytes: u64,
}

impl Account {
    pub(crate) fn score(&self) -> u64 {
        let seconds = (self.time / 1_000 - EPOCH_SECONDS).clamp(0, MAX_SECONDS) as u64;
        seconds << SIZE_BITS | (self.bytes.saturating_add(UNIT_BYTES / 2) / UNIT_BYTES).min(MAX_UNITS)
    }

    pub(crate) fn of_score(name: Vec<u8>, score: u64) -> Self {
        Self { name, time: ((score >> SIZE_BITS) as i64 + EPOCH_SECONDS) * 1_000, bytes: bytes_of(score) }
    }
}

pub(crate) fn bytes_of(score: u64) -> u64 {
    (score & MAX_UNITS) * UNIT_BYTES
}

/// The later of the two times, with the sum of the two sizes.
pub(crate) fn charged(old_score: u64, charge: u64) -> u64 {
    old_score.max(charge) & !MAX_UNITS | ((old_score & MAX_UNITS) + (charge & MAX_UNITS)).min(MAX_UNITS)
}

impl Ledger {
    /// `members` are the lowest of the sorted set.
    pub(crate) fn of_members(members: Vec<(Vec<u8>, f64)>) -> Self {
        let mut ledger = Self::default();
        for (name, score) in members {
            if name.is_empty() {
                ledger.total_bytes = (-score as u64).saturating_sub(1) * UNIT_BYTES;
            } else {
                ledger.oldest.push(Account::of_score(name, score as u64));
            }
        }
        ledger
    }
}
