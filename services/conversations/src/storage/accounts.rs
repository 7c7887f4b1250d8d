//! Counts what is stored, so that the [budget](super::budget) knows the size and the age of everything.
//!
//! A conversation has one account, for its entries, messages and traces and its places in lists. A trace outside any
//! conversation has its own. The sizes are estimates of what Redis takes.

use std::collections::BTreeMap;

use prost::Message;
use spanloom_model::{Digest, Millis, Tenant, TraceId};
use spanloom_store::value::{read, versioned};
use spanloom_store::{Account, Key, Op, StoreError};

use super::Storage;
use super::keys::NameHash;
use crate::change::{Change, Item};
use crate::names::ConversationRef;

/// The accounts are spread over so many ledgers, and so over the nodes of a cluster.
pub(super) const SHARDS: u64 = 64;
/// A key with its name and expiry, and a small value.
const KEY_BYTES: usize = 220;
/// Two maps, the totals, the account itself, and a place in four lists.
const CONVERSATION_BYTES: usize = 1_500;
/// A place in a person's or a session's index.
const MEMBER_BYTES: usize = 80;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum AccountName {
    Conversation(ConversationRef),
    /// It names the indexes that lead to it, since nothing else does.
    Trace {
        tenant: Tenant,
        id: TraceId,
        person: Option<NameHash>,
        session: Option<NameHash>,
    },
}

#[derive(Message)]
struct StoredName {
    #[prost(string, tag = "1")]
    organization: String,
    #[prost(string, tag = "2")]
    project: String,
    #[prost(string, tag = "3")]
    conversation: String,
    #[prost(bytes = "vec", tag = "4")]
    trace: Vec<u8>,
    #[prost(bytes = "vec", tag = "5")]
    person: Vec<u8>,
    #[prost(bytes = "vec", tag = "6")]
    session: Vec<u8>,
}

impl AccountName {
    pub fn of(change: &Change, trace: TraceId) -> Self {
        let Change { tenant, common, item, .. } = change;
        let hash = |id: &str| NameHash::of(tenant, id);
        change.conversation().map(Self::Conversation).unwrap_or_else(|| Self::Trace {
            tenant: tenant.clone(),
            id: trace,
            person: common.person().map(hash),
            session: common.session_id.as_deref().filter(|_| matches!(item, Item::Span(_))).map(hash),
        })
    }

    fn encode(&self) -> Vec<u8> {
        let of = |tenant: &Tenant| StoredName {
            organization: tenant.organization.clone(),
            project: tenant.project.clone(),
            ..StoredName::default()
        };
        let bytes = |hash: &Option<NameHash>| hash.map(|NameHash(digest)| digest.0.to_vec()).unwrap_or_default();
        versioned(&match self {
            Self::Conversation(ConversationRef { tenant, id }) => StoredName { conversation: id.clone(), ..of(tenant) },
            Self::Trace { tenant, id, person, session } => {
                StoredName { trace: id.0.to_vec(), person: bytes(person), session: bytes(session), ..of(tenant) }
            }
        })
    }

    pub fn decode(name: &[u8]) -> Result<Option<Self>, StoreError> {
        let Some(stored) = read::<StoredName>(name)? else { return Ok(None) };
        let tenant = Tenant::new(stored.organization, stored.project);
        let hash = |bytes: &[u8]| Digest::from_bytes(bytes).map(NameHash);
        Ok(Some(match TraceId::from_bytes(&stored.trace) {
            Some(id) => Self::Trace { tenant, id, person: hash(&stored.person), session: hash(&stored.session) },
            None => Self::Conversation(ConversationRef { tenant, id: stored.conversation }),
        }))
    }

    pub fn charge(&self, bytes: u64, time: Millis, storage: &Storage) -> Op {
        let name = self.encode();
        Op::Charge { key: ledger_of(&name, storage), account: Account { name, time, bytes }, ttl: storage.ttl() }
    }

    pub fn close(&self, storage: &Storage) -> Op {
        close(self.encode(), storage)
    }
}

pub(super) fn close(name: Vec<u8>, storage: &Storage) -> Op {
    Op::CloseAccount { key: ledger_of(&name, storage), name }
}

fn ledger_of(name: &[u8], storage: &Storage) -> Key {
    storage.keys.ledger(Digest::of(&[name]).short() % SHARDS)
}

/// The bytes that one batch adds to each account.
#[derive(Default)]
pub(super) struct Charges(BTreeMap<AccountName, usize>);

impl Charges {
    pub fn add(&mut self, account: AccountName, bytes: usize) {
        // An allocator rounds sizes up, by a sixteenth on average for small ones and an eighth for large ones.
        *self.0.entry(account).or_default() += bytes + bytes / 10;
    }

    pub fn add_key(&mut self, account: AccountName) {
        self.add(account, KEY_BYTES);
    }

    pub fn add_conversation(&mut self, conversation: &ConversationRef) {
        self.add(AccountName::Conversation(conversation.clone()), CONVERSATION_BYTES);
    }

    pub fn add_merge(&mut self, from: &ConversationRef) {
        self.add_key(AccountName::Conversation(from.clone()));
    }

    pub fn add_to_trace(&mut self, account: AccountName, chunk_bytes: usize, is_new: bool) {
        let own_account = if matches!(account, AccountName::Trace { .. }) { KEY_BYTES } else { 0 };
        self.add(account, chunk_bytes + if is_new { KEY_BYTES + MEMBER_BYTES + own_account } else { 0 });
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|(account, bytes)| *self.0.entry(account).or_default() += bytes);
    }

    pub fn total(&self) -> u64 {
        self.0.values().sum::<usize>() as u64
    }

    pub fn into_writes(self, storage: &Storage, now: Millis) -> impl Iterator<Item = Op> {
        self.0.into_iter().map(move |(account, bytes)| account.charge(bytes as u64, now, storage))
    }
}
