//! Removes a conversation or a trace before its time, with all that leads to it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spanloom_model::{Millis, TraceId};
use spanloom_store::{Account, Key, Op, StoreError};

use super::Storage;
use super::accounts::{self, AccountName};
use super::conversations::ConversationEntries;
use super::format::ErasureIndexEntry;
use super::keys::{NameHash, field_name, tag};
use super::merges::{MergeGraph, MergeGroup};
use crate::examples;
use crate::names::{ConversationRef, List};

/// So many conversations are read at once, which bounds the memory.
const CONVERSATIONS_PER_READ: usize = 32;
const MEMBERS_PER_WRITE: usize = 1_000;
/// An account's time is rounded down to this.
const SECOND: Millis = 1_000;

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
    /// An account from before `expired_before` is only closed, since its keys have expired by themselves.
    pub(super) fn evict(&self, accounts: Vec<Account>, expired_before: Millis) -> Result<(), StoreError> {
        let mut removal = Removal::default();
        let mut conversations = BTreeMap::new();
        let mut evicted_until = None;
        for Account { name, time, .. } in accounts {
            match AccountName::decode(&name)? {
                Some(AccountName::Conversation(conversation)) => {
                    conversations.insert(conversation, time);
                    continue;
                }
                Some(AccountName::Trace { tenant, id, person, session }) if time >= expired_before => {
                    removal.data.extend(self.keys.all_of_trace(&tenant, id).map(Op::Delete));
                    self.unindex_trace(id, None, person.as_slice(), session.as_slice(), &mut removal);
                    evicted_until = evicted_until.max(Some(time));
                    count_evicted("trace");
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
                    self.remove_member(member, &entries, group, &mut removal);
                }
                count_evicted("conversation");
            }
        }
        self.send(removal)?;
        // These take memory, which a full Redis has only now.
        let note = |time: Millis| Op::Rank {
            key: self.keys.evicted_until(),
            member: Vec::new(),
            score: (time + SECOND) as u64,
            max_members: 1,
            // By then the retention would have removed the same.
            ttl: Duration::from_millis((time + SECOND - expired_before) as u64),
        };
        renewals.extend(evicted_until.map(note));
        self.store.run(&renewals).map(drop)
    }

    fn remove_member(
        &self,
        member: &ConversationRef,
        entries: &ConversationEntries,
        group: &MergeGroup,
        removal: &mut Removal,
    ) {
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
        for &trace in &entries.traces {
            removal.data.extend([keys.trace_head(tenant, trace), keys.trace_map(tenant, trace)].map(Op::Delete));
            self.unindex_trace(trace, Some(id), &people, &sessions, removal);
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
    }

    fn unindex_trace(
        &self,
        id: TraceId,
        conversation: Option<&String>,
        people: &[NameHash],
        sessions: &[NameHash],
        removal: &mut Removal,
    ) {
        let entry = ErasureIndexEntry::Trace { id, conversation: conversation.cloned() }.encode();
        people.iter().for_each(|person| removal.unrank(self.keys.erasure_index(*person), entry.clone()));
        sessions.iter().for_each(|session| removal.unrank(self.keys.session_traces(*session), id.0.to_vec()));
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
