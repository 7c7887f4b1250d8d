//! Conversations that turn out to be one: each that is merged away leaves an alias.

use spanloom_model::Digest;
use spanloom_model::merge::{MAX_CHAIN, survivor};
use spanloom_store::{Op, StoreError};

use super::BatchCache;
use crate::hold::Held;
use crate::state::Kind;
use crate::state::values::{self, Alias, ConversationId, IdSource};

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

    /// What a conversation is called now. Merges that an uncommitted attempt at this piece made go in `merges` again.
    pub(super) fn current(
        &mut self,
        trace: &Held,
        start: &ConversationId,
        merges: &mut Vec<(String, String)>,
    ) -> Result<ConversationId, StoreError> {
        survivor(start.clone(), |conversation| {
            if conversation.id_source() == IdSource::Explicit {
                return Ok(None);
            }
            let key = key_of(trace.tenant_hash, conversation);
            if !self.aliases.contains_key(&key) {
                self.fetch_aliases(vec![key])?;
            }
            let Some(Some(alias)) = self.aliases.get(&key) else { return Ok(None) };
            let merge = trace.range().repeats(&alias.cause).then(|| (conversation.id.clone(), alias.into.id.clone()));
            merges.extend(merge.filter(|merge| !merges.contains(merge)));
            Ok(Some(alias.into.clone()))
        })
    }

    /// Returns the survivor. Two explicit IDs stay two, and then it is the first.
    pub(super) fn merge(
        &mut self,
        trace: &Held,
        one: &ConversationId,
        other: &ConversationId,
        merges: &mut Vec<(String, String)>,
    ) -> Result<ConversationId, StoreError> {
        for _ in 0..MAX_CHAIN {
            let (one, other) = (self.current(trace, one, merges)?, self.current(trace, other, merges)?);
            // Records name conversations by their ID alone.
            if one.id == other.id || (one.id_source() == IdSource::Explicit && other.id_source() == IdSource::Explicit)
            {
                return Ok(one);
            }
            let (into, from) = if one < other { (one, other) } else { (other, one) };
            let (key, alias) = (key_of(trace.tenant_hash, &from), Alias { into, cause: trace.range() });
            // Memos and postings that name the old ID may be younger than the alias.
            let ttl = self.state.settings.retention.max(self.state.settings.trace_retention).0 * 2;
            let claim =
                Op::SetIfAbsent { key: self.state.key(Kind::Alias, key), value: values::versioned(&alias), ttl };
            let earlier = values::read_reply(self.state.store.run_one(claim)?)?;
            self.aliases.insert(key, Some(earlier.unwrap_or(alias)));
        }
        Ok(one.clone())
    }

    /// A conversation that names nobody goes to the first user who continues it, so that it never joins two.
    pub(super) fn may_own(&self, trace: &Held, conversation: &ConversationId, user: u64) -> Result<bool, StoreError> {
        let key = self.state.key(Kind::Owner, key_of(trace.tenant_hash, conversation));
        let claim = Op::SetIfAbsent { key, value: values::versioned(&user), ttl: self.state.settings.retention.0 };
        Ok(values::read_reply::<u64>(self.state.store.run_one(claim)?)?.is_none_or(|owner| owner == user))
    }
}
