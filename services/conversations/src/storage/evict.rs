//! Removes a conversation or a trace before its time, with all that leads to it.
//!
//! Nothing locks it meanwhile. A turn that another replica adds in those milliseconds goes with the rest.

use std::collections::{BTreeMap, BTreeSet};

use spanloom_model::{Millis, Tenant, TraceId};
use spanloom_store::{Account, Key, Op, StoreError};

use super::Storage;
use super::accounts::{self, AccountName};
use super::conversations::ConversationEntries;
use super::format::{ErasureIndexEntry, decode_id};
use super::keys::{NameHash, field_name, tag};
use super::merges::{MergeGraph, MergeGroup};
use super::trace_head::Head;
use crate::examples;
use crate::names::{ConversationRef, List};

/// So many conversations are read at once, which bounds the memory.
const CONVERSATIONS_PER_READ: usize = 32;
const TRACES_PER_READ: usize = 256;
const MEMBERS_PER_WRITE: usize = 1_000;
/// An account's time is rounded down to this.
const SECOND: Millis = 1_000;

/// A trace whose account is closed, with the indexes that lead to it.
struct DoomedTrace {
    tenant: Tenant,
    id: TraceId,
    conversation: Option<String>,
    people: Vec<NameHash>,
    sessions: Vec<NameHash>,
}

/// The writes that remove something, in the order in which they are sent.
#[derive(Default)]
struct Removal {
    data: Vec<Op>,
    /// Only after the data, so that an erasure can find whatever is left.
    members: BTreeMap<Key, Vec<Vec<u8>>>,
    /// Last, so that a removal which fails midway is done again.
    accounts: Vec<Op>,
}

impl Removal {
    fn unrank(&mut self, key: Key, member: Vec<u8>) {
        self.members.entry(key).or_default().push(member);
    }
}

impl Storage {
    /// An account from before `expired_before` is only closed, since its keys have expired by themselves. Returns
    /// the latest time of the others.
    pub(super) fn evict(&self, accounts: Vec<Account>, expired_before: Millis) -> Result<Option<Millis>, StoreError> {
        let mut removal = Removal::default();
        let mut conversations = BTreeMap::new();
        let mut traces = Vec::new();
        let mut evicted_until = None;
        for Account { name, time, .. } in accounts {
            match AccountName::decode(&name)? {
                Some(AccountName::Conversation(conversation)) => {
                    conversations.insert(conversation, time);
                    continue;
                }
                Some(AccountName::Trace { tenant, id, person, session }) if time >= expired_before => {
                    traces.push(DoomedTrace {
                        tenant,
                        id,
                        conversation: None,
                        people: person.into_iter().collect(),
                        sessions: session.into_iter().collect(),
                    });
                    evicted_until = evicted_until.max(Some(time));
                }
                _ => {}
            }
            removal.accounts.push(accounts::close(name, self));
        }

        let merges = MergeGraph::load(self, conversations.keys())?;
        let mut groups = BTreeMap::new();
        let mut renewals = Vec::new();
        for (conversation, time) in conversations {
            let group = merges.group(&conversation);
            let account = AccountName::Conversation(conversation);
            match group.totals.as_ref().map(|totals| totals.written) {
                // It was merged into one that has gone on since.
                Some(written) if written >= time + SECOND => renewals.push(account.charge(0, written, self)),
                _ if time < expired_before => removal.accounts.push(account.close(self)),
                _ => {
                    evicted_until = evicted_until.max(Some(time));
                    removal.accounts.push(account.close(self));
                    groups.insert(group.survivor.clone(), group);
                }
            }
        }
        for some in Vec::from_iter(groups.values()).chunks(CONVERSATIONS_PER_READ) {
            let members: Vec<&ConversationRef> = some.iter().flat_map(|group| group.members()).collect();
            let mut entries = self.entries_of_each(&members)?.into_iter();
            for group in some {
                for (member, entries) in group.members().zip(entries.by_ref()) {
                    traces.extend(self.remove_member(member, &entries, group, &mut removal));
                }
                count_evicted("conversation");
            }
        }
        let doomed: BTreeSet<&ConversationRef> = groups.values().flat_map(MergeGroup::members).collect();
        for some in traces.chunks(TRACES_PER_READ) {
            self.remove_traces(some, &doomed, &mut removal)?;
        }
        self.send(removal)?;
        // A Redis that is still full refuses these. They come up again, and must not keep it from being emptied.
        if let Err(error) = self.store.run(&renewals) {
            tracing::debug!("accounts cannot be renewed: {error}");
        }
        Ok(evicted_until.map(|time| time + SECOND))
    }

    /// Returns its traces, which are left to the caller.
    fn remove_member(
        &self,
        member: &ConversationRef,
        entries: &ConversationEntries,
        group: &MergeGroup,
        removal: &mut Removal,
    ) -> Vec<DoomedTrace> {
        let keys = &self.keys;
        let ConversationRef { tenant, id } = member;
        let lists: BTreeSet<List> = group.totals.as_ref().map(|totals| totals.lists()).unwrap_or_default();
        let mut people = Vec::new();
        let mut sessions = Vec::new();
        for list in &lists {
            removal.unrank(keys.list(tenant, list), id.clone().into());
            match list {
                List::Person(person) => people.push(NameHash::of(tenant, person)),
                List::Session(session) => sessions.push(NameHash::of(tenant, session)),
                _ => {}
            }
        }
        for feedback in &entries.feedback {
            let name = field_name(tag::FEEDBACK, &feedback.id.0);
            removal
                .data
                .extend(feedback.trace_id.map(|trace| Op::DeleteField { key: keys.trace_map(tenant, trace), name }));
            let entry = ErasureIndexEntry::Feedback {
                id: feedback.id,
                trace: feedback.trace_id,
                conversation: Some(id.clone()),
            };
            let sender = feedback.user_id.as_deref().map(|user| NameHash::of(tenant, user));
            for person in people.iter().chain(&sender) {
                removal.unrank(keys.erasure_index(*person), entry.encode());
            }
        }
        for opening in entries.turns.iter().flat_map(examples::openings_of) {
            removal.unrank(keys.opening(tenant, opening.hash), id.clone().into());
        }
        removal.data.extend([keys.entries(member), keys.messages(member), keys.links(member)].map(Op::Delete));
        removal.accounts.push(AccountName::Conversation(member.clone()).close(self));
        let doomed = |&trace: &TraceId| DoomedTrace {
            tenant: tenant.clone(),
            id: trace,
            conversation: Some(id.clone()),
            people: people.clone(),
            sessions: sessions.clone(),
        };
        entries.traces.iter().map(doomed).collect()
    }

    /// A trace that has a turn of a conversation which stays, stays with it, and so do the indexes that lead to it.
    fn remove_traces(
        &self,
        traces: &[DoomedTrace],
        doomed: &BTreeSet<&ConversationRef>,
        removal: &mut Removal,
    ) -> Result<(), StoreError> {
        let keys = &self.keys;
        let heads = self
            .store
            .run(&Vec::from_iter(traces.iter().map(|trace| Op::Get(keys.trace_head(&trace.tenant, trace.id)))))?;
        for (DoomedTrace { tenant, id, conversation, people, sessions }, head) in traces.iter().zip(heads) {
            let mut others = BTreeSet::new();
            for (_, home) in Head::read(&head)?.fields.iter().filter(|(name, _)| name.first() == Some(&tag::TURN_HOME))
            {
                others.extend(
                    decode_id(home)?.map(|id| ConversationRef::new(tenant, &id)).filter(|home| !doomed.contains(home)),
                );
            }
            let checks = Vec::from_iter(others.iter().map(|other| Op::Exists(keys.entries(other))));
            if self.store.run(&checks)?.iter().any(|reply| reply.count() > 0) {
                continue;
            }
            removal.data.extend(keys.all_of_trace(tenant, *id).map(Op::Delete));
            let entry = ErasureIndexEntry::Trace { id: *id, conversation: conversation.clone() }.encode();
            people.iter().for_each(|person| removal.unrank(keys.erasure_index(*person), entry.clone()));
            sessions.iter().for_each(|session| removal.unrank(keys.session_traces(*session), id.0.to_vec()));
            if conversation.is_none() {
                count_evicted("trace");
            }
        }
        Ok(())
    }

    fn send(&self, Removal { data, members, accounts }: Removal) -> Result<(), StoreError> {
        let mut unranks = Vec::new();
        for (key, members) in members {
            unranks.extend(
                members.chunks(MEMBERS_PER_WRITE).map(|some| Op::Unrank { key: key.clone(), members: some.to_vec() }),
            );
        }
        [data, unranks, accounts].iter().try_for_each(|writes| self.store.run(writes).map(drop))
    }
}

fn count_evicted(kind: &'static str) {
    metrics::counter!("spanloom_transcripts_evicted_total", "kind" => kind).increment(1);
}
