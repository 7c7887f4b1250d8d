//! Merged conversations. A merge moves no data: it links two conversations, which are then read as one.
//!
//! A summary is published after every change, and reading all members each time would make a chain of merges cost the
//! square of its length. So a link with many members behind it also has their [`Subtotal`].

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spanloom_model::Millis;
use spanloom_model::merge::survivor_in_memory;
use spanloom_store::{Op, StoreError};

use super::Storage;
use super::format::{from_json, to_json};
use super::keys::{Field, field_name, tag};
use crate::names::ConversationRef;
use crate::summary::{ConversationTotals, MAX_NAMES, Summary};

/// The most conversations that are read as one.
const MAX_MEMBERS: usize = 4_096;
/// Each backward link may have a subtotal beside it.
const MAX_LINK_FIELDS: usize = 2 * MAX_MEMBERS;
/// A link with more members behind it gets a subtotal.
const FEW_MEMBERS: usize = 8;
/// Members behind a subtotal are read, and their expiry renewed, so many times within the retention.
const RENEWALS: u32 = 16;

/// A merge record comes once under each conversation. Either copy writes both links, so their order does not matter.
pub(super) fn link(storage: &Storage, from: &ConversationRef, into: &ConversationRef) -> [Op; 2] {
    let forward = (vec![tag::MERGED_INTO], to_json(&into.id));
    let backward = (field_name(tag::MERGED_FROM, from.id.as_bytes()), to_json(&from.id));
    [
        storage.put(storage.keys.links(into), vec![backward], MAX_LINK_FIELDS),
        // One more, so that a map full of backward links still has room for the forward one.
        storage.put(storage.keys.links(from), vec![forward], MAX_LINK_FIELDS + 1),
    ]
}

pub(super) fn is_merged_away(storage: &Storage, conversation: &ConversationRef) -> Result<bool, StoreError> {
    let read = Op::GetFields { key: storage.keys.links(conversation), names: vec![vec![tag::MERGED_INTO]] };
    Ok(storage.store.run_one(read)?.values().pop().flatten().is_some())
}

/// A conversation together with all that were merged into it.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Subtotal {
    totals: Option<ConversationTotals>,
    members: usize,
    /// The least of their IDs, as many as a summary lists.
    ids: BTreeSet<String>,
    /// When the expiry of all of them had last been renewed, by the wall clock.
    renewed: Millis,
}

impl Subtotal {
    fn add(&mut self, other: &Self) {
        if let Some(totals) = &other.totals {
            self.totals.get_or_insert_default().merge(totals);
        }
        self.members += other.members;
        self.ids.extend(other.ids.iter().cloned());
        // One more, since a summary leaves out the survivor's.
        while self.ids.len() > MAX_NAMES + 1 {
            self.ids.pop_last();
        }
        self.renewed = self.renewed.min(other.renewed);
    }

    fn says_the_same_as(&self, other: &Self) -> bool {
        to_json(&(&self.totals, self.members, &self.ids)) == to_json(&(&other.totals, other.members, &other.ids))
    }
}

/// One conversation's links, and its own totals.
#[derive(Default)]
struct Member {
    merged_into: Option<ConversationRef>,
    merged_from: BTreeSet<ConversationRef>,
    /// By the IDs of some in `merged_from`.
    subtotals: BTreeMap<String, Subtotal>,
    totals: Option<ConversationTotals>,
}

impl Member {
    fn read(conversation: &ConversationRef, links: Vec<Field>, totals: &[u8]) -> Result<Self, StoreError> {
        let mut member = Self { totals: from_json(totals)?, ..Self::default() };
        for (name, value) in links {
            if let Some(id) = name.strip_prefix(&[tag::SUBTOTAL]) {
                member
                    .subtotals
                    .extend(from_json(&value)?.map(|subtotal| (String::from_utf8_lossy(id).into(), subtotal)));
                continue;
            }
            let other = from_json::<String>(&value)?.map(|id| ConversationRef::new(&conversation.tenant, &id));
            if name == [tag::MERGED_INTO] {
                member.merged_into = other;
            } else {
                member.merged_from.extend(other);
            }
        }
        Ok(member)
    }
}

/// Some conversations, and those that are linked to them by merges.
pub(super) struct MergeGraph {
    members: HashMap<ConversationRef, Member>,
    /// Those that have been worked out, so that each chain is followed once.
    survivors: RefCell<HashMap<ConversationRef, ConversationRef>>,
}

/// What there is to publish of a survivor, and to store with that.
pub(crate) struct SummedGroup {
    /// Its `merged` has only the first few.
    pub group: MergeGroup,
    /// They make all members expire together, and bring the subtotals up to date.
    pub(super) writes: Vec<Op>,
    /// The members whose stored subtotal was wrong or missing.
    pub corrected: Vec<ConversationRef>,
}

impl MergeGraph {
    /// With all members. One round trip, and one more for each level of merges.
    pub fn load<'a>(
        storage: &Storage,
        conversations: impl IntoIterator<Item = &'a ConversationRef>,
    ) -> Result<Self, StoreError> {
        Self::load_until(storage, conversations, |_| false)
    }

    /// Without the members behind a subtotal, unless they are due for renewal. Read it with [`Self::sum_up`].
    pub fn load_for_summaries<'a>(
        storage: &Storage,
        conversations: impl IntoIterator<Item = &'a ConversationRef>,
        now: Millis,
    ) -> Result<Self, StoreError> {
        let interval = renewal_interval(storage).as_millis();
        Self::load_until(storage, conversations, |subtotal| u128::from(now.abs_diff(subtotal.renewed)) < interval)
    }

    fn load_until<'a>(
        storage: &Storage,
        conversations: impl IntoIterator<Item = &'a ConversationRef>,
        is_enough: impl Fn(&Subtotal) -> bool,
    ) -> Result<Self, StoreError> {
        let mut unread: BTreeSet<ConversationRef> = conversations.into_iter().cloned().collect();
        let limit = unread.len().saturating_mul(MAX_MEMBERS);
        let mut members = HashMap::new();
        while !unread.is_empty() && members.len() < limit {
            let mut reads = Vec::new();
            for conversation in &unread {
                reads.push(Op::GetAllFields(storage.keys.links(conversation)));
                reads.push(Op::GetFields { key: storage.keys.entries(conversation), names: vec![vec![tag::TOTALS]] });
            }
            let mut replies = storage.store.run(&reads)?.into_iter();
            for conversation in std::mem::take(&mut unread) {
                let links = replies.next().unwrap_or_default().fields();
                let totals = replies.next().unwrap_or_default().values().pop().flatten();
                let member = Member::read(&conversation, links, &totals.unwrap_or_default())?;
                let sources = member
                    .merged_from
                    .iter()
                    .filter(|source| !member.subtotals.get(&source.id).is_some_and(&is_enough));
                unread.extend(member.merged_into.iter().chain(sources).cloned());
                members.insert(conversation, member);
            }
            unread.retain(|conversation| !members.contains_key(conversation));
        }
        Ok(Self { members, survivors: RefCell::default() })
    }

    fn merged_into(&self, conversation: &ConversationRef) -> Option<&ConversationRef> {
        self.members.get(conversation)?.merged_into.as_ref()
    }

    /// What a conversation is called now.
    pub fn survivor(&self, conversation: &ConversationRef) -> ConversationRef {
        if self.merged_into(conversation).is_none() {
            return conversation.clone();
        }
        let mut known = self.survivors.borrow_mut();
        let mut passed = Vec::new();
        let survivor = survivor_in_memory(conversation, |conversation| {
            passed.push((*conversation).clone());
            known.get(conversation).or_else(|| self.merged_into(conversation))
        })
        .clone();
        known.extend(passed.into_iter().map(|member| (member, survivor.clone())));
        survivor
    }

    /// The members that are loaded, from the survivor on, each after the one that it was merged into.
    fn members_of<'a>(&'a self, survivor: &'a ConversationRef) -> Vec<(&'a ConversationRef, &'a Member)> {
        let mut members = Vec::new();
        let mut unvisited = vec![survivor];
        while let Some(current) = unvisited.pop() {
            let Some(member) = self.members.get(current) else { continue };
            members.push((current, member));
            // A backward link counts only if the forward link agrees. In a cycle, one leads back to the survivor.
            let agrees = |source: &&ConversationRef| *source != survivor && self.merged_into(source) == Some(current);
            unvisited.extend(member.merged_from.iter().filter(agrees));
        }
        members
    }

    pub fn group(&self, conversation: &ConversationRef) -> MergeGroup {
        let survivor = self.survivor(conversation);
        let members = self.members_of(&survivor);
        let mut totals: Option<ConversationTotals> = None;
        for own in members.iter().filter_map(|(_, member)| member.totals.as_ref()) {
            totals.get_or_insert_default().merge(own);
        }
        let mut merged: Vec<ConversationRef> = members.iter().skip(1).map(|(name, _)| (*name).clone()).collect();
        merged.sort();
        MergeGroup { survivor, merged, totals }
    }

    pub fn sum_up(&self, storage: &Storage, survivor: &ConversationRef, now: Millis) -> SummedGroup {
        let members = self.members_of(survivor);
        let mut sums: HashMap<&ConversationRef, Subtotal> = HashMap::new();
        let mut writes = Vec::new();
        let mut corrected = Vec::new();
        for &(name, member) in members.iter().rev() {
            let ids = BTreeSet::from([name.id.clone()]);
            let mut sum = Subtotal { totals: member.totals.clone(), members: 1, ids, renewed: now };
            for source in &member.merged_from {
                let stored = member.subtotals.get(&source.id);
                let Some(current) = sums.remove(source) else {
                    stored.filter(|_| !self.members.contains_key(source)).inspect(|stored| sum.add(stored));
                    continue;
                };
                sum.add(&current);
                if stored.is_some() || current.members > FEW_MEMBERS {
                    writes.push(put_subtotal(storage, name, source, &current));
                    corrected
                        .extend(stored.is_none_or(|stored| !stored.says_the_same_as(&current)).then(|| source.clone()));
                }
            }
            sums.insert(name, sum);
        }
        let Subtotal { totals, members: count, ids, .. } = sums.remove(survivor).unwrap_or_default();
        let keys = &storage.keys;
        if count <= 1 {
            writes.push(Op::Touch { key: keys.messages(survivor), ttl: storage.ttl() });
        } else {
            // Those behind a subtotal have to last until they are next read.
            let ttl = storage.ttl() + if count > FEW_MEMBERS { renewal_interval(storage) } else { Duration::ZERO };
            let all = members.iter().flat_map(|(name, _)| [keys.entries(name), keys.messages(name), keys.links(name)]);
            writes.extend(all.map(|key| Op::Touch { key, ttl }));
        }
        let merged = ids.iter().filter(|id| **id != survivor.id).map(|id| ConversationRef::new(&survivor.tenant, id));
        SummedGroup {
            group: MergeGroup { survivor: survivor.clone(), merged: merged.collect(), totals },
            writes,
            corrected,
        }
    }
}

fn renewal_interval(storage: &Storage) -> Duration {
    storage.ttl() / RENEWALS
}

/// It is written only while its link exists, so that it does not outlast an erasure.
fn put_subtotal(storage: &Storage, into: &ConversationRef, from: &ConversationRef, subtotal: &Subtotal) -> Op {
    Op::PutFieldsIf {
        key: storage.keys.links(into),
        guard: field_name(tag::MERGED_FROM, from.id.as_bytes()),
        expected: to_json(&from.id),
        fields: vec![(field_name(tag::SUBTOTAL, from.id.as_bytes()), to_json(subtotal))],
        ttl: storage.ttl(),
    }
}

/// A conversation with all that were merged into it.
pub(crate) struct MergeGroup {
    pub survivor: ConversationRef,
    pub merged: Vec<ConversationRef>,
    /// Absent when no member has anything stored.
    pub totals: Option<ConversationTotals>,
}

impl MergeGroup {
    pub fn members(&self) -> impl Iterator<Item = &ConversationRef> {
        std::iter::once(&self.survivor).chain(&self.merged)
    }

    pub fn summary(&self) -> Option<Summary> {
        self.totals.as_ref().map(|totals| totals.summary(&self.survivor, &self.merged))
    }
}
