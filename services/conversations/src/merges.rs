//! Merged conversations. A merge moves no data: it links two conversations, which are then read as one.

use std::collections::{BTreeSet, HashMap};

use spanloom_model::merge::survivor_in_memory;
use spanloom_store::{Op, StoreError};

use crate::keys::{ConversationRef, Field, field_name, tag};
use crate::storage::Storage;
use crate::stored::{decode, encode};
use crate::summary::{ConversationTotals, Summary};

/// The most conversations that are read as one.
const MAX_MEMBERS: usize = 4_096;

/// A merge record comes once under each conversation. Either copy writes both links, so their order does not matter.
pub(crate) fn link(storage: &Storage, from: &ConversationRef, into: &ConversationRef) -> [Op; 2] {
    let forward = (vec![tag::MERGED_INTO], encode(&into.id));
    let backward = (field_name(tag::MERGED_FROM, from.id.as_bytes()), encode(&from.id));
    [
        storage.put(storage.keys.links(into), vec![backward], MAX_MEMBERS),
        // One more, so that a map full of backward links still has room for the forward one.
        storage.put(storage.keys.links(from), vec![forward], MAX_MEMBERS + 1),
    ]
}

/// One conversation's links, and its own totals.
#[derive(Default)]
struct Member {
    merged_into: Option<ConversationRef>,
    merged_from: BTreeSet<ConversationRef>,
    totals: Option<ConversationTotals>,
}

impl Member {
    fn read(conversation: &ConversationRef, links: Vec<Field>, totals: &[u8]) -> Result<Self, StoreError> {
        let mut member = Self { totals: decode(totals)?, ..Self::default() };
        for (name, value) in links {
            let other = decode::<String>(&value)?.map(|id| ConversationRef::new(&conversation.tenant, &id));
            if name == [tag::MERGED_INTO] {
                member.merged_into = other;
            } else {
                member.merged_from.extend(other);
            }
        }
        Ok(member)
    }
}

/// Some conversations, and all that are linked to them by merges.
pub(crate) struct MergeGraph(HashMap<ConversationRef, Member>);

impl MergeGraph {
    /// One round trip, and one more for each level of merges.
    pub fn load<'a>(
        storage: &Storage,
        conversations: impl IntoIterator<Item = &'a ConversationRef>,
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
                unread.extend(member.merged_into.iter().chain(&member.merged_from).cloned());
                members.insert(conversation, member);
            }
            unread.retain(|conversation| !members.contains_key(conversation));
        }
        Ok(Self(members))
    }

    fn merged_into(&self, conversation: &ConversationRef) -> Option<&ConversationRef> {
        self.0.get(conversation)?.merged_into.as_ref()
    }

    /// What a conversation is called now.
    pub fn survivor<'a>(&'a self, conversation: &'a ConversationRef) -> &'a ConversationRef {
        survivor_in_memory(conversation, |conversation| self.merged_into(conversation))
    }

    pub fn group(&self, conversation: &ConversationRef) -> MergeGroup {
        let survivor = self.survivor(conversation);
        let mut group = MergeGroup { survivor: survivor.clone(), merged: Vec::new(), totals: None };
        let mut unvisited = vec![survivor];
        while let Some(current) = unvisited.pop() {
            let Some(member) = self.0.get(current) else { continue };
            if let Some(own) = &member.totals {
                group.totals.get_or_insert_default().merge(own);
            }
            for source in &member.merged_from {
                // A backward link counts only if the forward link agrees. In a cycle, one leads back to the survivor.
                if source != survivor && self.merged_into(source) == Some(current) {
                    group.merged.push(source.clone());
                    unvisited.push(source);
                }
            }
        }
        group.merged.sort();
        group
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
