//! Conversations that turn out to be one. The ID that is given up gets an alias, which points to the survivor.

use prost::Message;
use spanloom_matching::{Fit, LinkKey};
use spanloom_model::Digest;
use spanloom_model::merge::{MAX_CHAIN, survivor};
use spanloom_store::{Op, StoreError};

use super::BatchCache;
use crate::state::Kind;
use crate::state::values::{self, Alias, ConversationId};
use crate::trace::Trace;

/// A merge for which a record is to be published.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Merge {
    pub from: String,
    pub into: String,
}

/// The hash under which a conversation's alias and owner are stored.
pub(super) fn key_of(tenant: Digest, conversation: &ConversationId) -> Digest {
    Digest::of(&[&tenant.0, &[conversation.id_source as u8], conversation.id.as_bytes()])
}

impl BatchCache<'_> {
    pub(super) fn fetch_aliases(&mut self, mut keys: Vec<Digest>) -> Result<(), StoreError> {
        keys.sort_unstable();
        keys.dedup();
        keys.retain(|key| !self.aliases.contains_key(key));
        for (key, reply) in keys.iter().zip(self.state.get_all(Kind::Alias, &keys)?) {
            self.aliases.insert(*key, values::read_reply(reply)?);
        }
        Ok(())
    }

    /// Saves the look-up of an alias for an ID that has only now been made.
    pub(super) fn note_unmerged(&mut self, trace: &Trace, conversation: &ConversationId) {
        self.aliases.insert(key_of(trace.tenant_hash, conversation), None);
    }

    /// What a conversation is called now.
    ///
    /// Each alias on the way that these same Kafka records caused is added to `merges`. So a merge is published
    /// whether it was made just now, or by an attempt that was not committed.
    pub(super) fn current(
        &mut self,
        trace: &Trace,
        start: &ConversationId,
        merges: &mut Vec<Merge>,
    ) -> Result<ConversationId, StoreError> {
        survivor(start.clone(), |conversation| {
            if conversation.is_explicit() {
                return Ok(None);
            }
            let key = key_of(trace.tenant_hash, conversation);
            if !self.aliases.contains_key(&key) {
                self.fetch_aliases(vec![key])?;
            }
            let Some(Some(alias)) = self.aliases.get(&key) else { return Ok(None) };
            if trace.range().repeats(&alias.cause) {
                let merge = Merge { from: conversation.id.clone(), into: alias.into.id.clone() };
                if !merges.contains(&merge) {
                    merges.push(merge);
                }
            }
            Ok(Some(alias.into.clone()))
        })
    }

    /// Returns the survivor. Two explicit IDs stay two, and then it is the first.
    pub(super) fn merge(
        &mut self,
        trace: &Trace,
        one: &ConversationId,
        other: &ConversationId,
        merges: &mut Vec<Merge>,
    ) -> Result<ConversationId, StoreError> {
        // Another consumer may set the alias first, to some third ID. So both are followed again until they meet.
        for _ in 0..MAX_CHAIN {
            let one = self.current(trace, one, merges)?;
            let other = self.current(trace, other, merges)?;
            // Records name a conversation by its ID alone, so equal IDs are one whatever their sources.
            if one.id == other.id || (one.is_explicit() && other.is_explicit()) {
                return Ok(one);
            }
            let (into, from) = if one < other { (one, other) } else { (other, one) };
            self.set_alias(key_of(trace.tenant_hash, &from), Alias { into, cause: trace.range() })?;
        }
        Ok(one.clone())
    }

    /// An alias that is there already stays.
    fn set_alias(&mut self, key: Digest, alias: Alias) -> Result<(), StoreError> {
        // The old ID may still be written for a while after this, and such entries then live a full retention.
        let ttl = self.state.settings.alias_retention();
        let write = Op::SetIfAbsent { key: self.state.key(Kind::Alias, key), value: values::versioned(&alias), ttl };
        let earlier = values::read_reply(self.state.store.run_one(write)?)?;
        self.aliases.insert(key, Some(earlier.unwrap_or(alias)));
        Ok(())
    }

    /// A conversation that names nobody goes to the first user who continues it, so that it never joins two. Says
    /// whether that is `user`.
    pub(super) fn claim_ownership(
        &self,
        trace: &Trace,
        conversation: &ConversationId,
        user: u64,
    ) -> Result<bool, StoreError> {
        self.claim_first(Kind::Owner, key_of(trace.tenant_hash, conversation), user)
    }

    /// A cache may have given a first answer to many strangers, with no call and no span. So its conversation goes on
    /// with the first question that follows it, and no other. Says whether `fit` has that question.
    pub(super) fn claim_sequel(&self, give: &LinkKey, fit: &Fit) -> Result<bool, StoreError> {
        let Some(sequel) = fit.sequel else { return Ok(true) };
        self.claim_first(Kind::Sequel, Digest::of(&[&give.call, &sequel.caller.to_le_bytes()]), sequel.question)
    }

    /// Stores `value` unless one is there already. Says whether the one that stays is `value`.
    fn claim_first<T: Message + Default + PartialEq>(
        &self,
        kind: Kind,
        hash: Digest,
        value: T,
    ) -> Result<bool, StoreError> {
        let key = self.state.key(kind, hash);
        let claim = Op::SetIfAbsent { key, value: values::versioned(&value), ttl: self.state.settings.retention.0 };
        Ok(values::read_reply::<T>(self.state.store.run_one(claim)?)?.is_none_or(|first| first == value))
    }
}
