//! What follows from a conversation's totals: its summary, and its place in lists.

use std::collections::BTreeMap;

use spanloom_erasure::{SweepRequests, SweptService};
use spanloom_model::Millis;
use spanloom_store::{Op, StoreError};

use super::format::{from_json, to_json};
use super::merges::{MergeGraph, SummedGroup};
use super::rankings::{Members, Rankings};
use super::{MAX_RANKED, Storage, highest, unrank};
use crate::names::ConversationRef;

/// An erased conversation that still needs a tombstone on the topic. The API cannot write to Kafka, so it queues these.
pub(crate) struct Tombstone {
    /// `None` if the entry is damaged.
    pub conversation: Option<ConversationRef>,
    member: Vec<u8>,
}

impl Storage {
    /// One group for each survivor among `conversations`, with the indices of those that are its members.
    pub fn sum_up(
        &self,
        conversations: &[&ConversationRef],
        now: Millis,
    ) -> Result<Vec<(SummedGroup, Vec<usize>)>, StoreError> {
        let merges = MergeGraph::load_for_summaries(self, conversations.iter().copied(), now)?;
        let mut by_survivor = BTreeMap::<ConversationRef, Vec<usize>>::new();
        for (index, conversation) in conversations.iter().enumerate() {
            by_survivor.entry(merges.survivor(conversation)).or_default().push(index);
        }
        Ok(by_survivor.into_iter().map(|(survivor, members)| (merges.sum_up(self, &survivor, now), members)).collect())
    }

    /// Also renews all members of each, so that they expire together.
    pub fn put_in_lists(&self, mut groups: Vec<SummedGroup>, now: Millis) -> Result<(), StoreError> {
        let mut writes: Vec<Op> = groups.iter_mut().flat_map(|summed| std::mem::take(&mut summed.writes)).collect();
        let mut rankings = Rankings::new(self);
        for SummedGroup { group, .. } in &groups {
            let ConversationRef { tenant, id } = &group.survivor;
            let Some(totals) = &group.totals else { continue };
            for list in totals.lists() {
                let key = self.keys.list(tenant, &list);
                rankings.add(
                    key,
                    Members::Conversations(tenant),
                    id.clone().into(),
                    totals.score,
                    self.settings.max_listed,
                );
            }
            rankings.add(self.keys.projects(), Members::Few, to_json(tenant), totals.score, MAX_RANKED);
        }
        writes.extend(rankings.writes());
        self.store.run(&writes)?;
        rankings.prune(now)
    }

    pub fn queue_tombstones<'a>(&self, erased: impl Iterator<Item = &'a ConversationRef>) -> Result<(), StoreError> {
        let queue = |conversation| self.rank(self.keys.pending_tombstones(), to_json(conversation), 0, MAX_RANKED);
        self.store.run(&Vec::from_iter(erased.map(queue))).map(drop)
    }

    /// The erasures that wait for a [`crate::SummarySweep`].
    pub fn summary_sweep_requests(&self) -> SweepRequests {
        SweepRequests::new(SweptService::Conversations, self.store.clone(), self.keys.keyspace.clone())
    }

    /// Takes `written` out of the queue, and returns up to `count` that are in it.
    pub fn next_tombstones(&self, written: Vec<Tombstone>, count: usize) -> Result<Vec<Tombstone>, StoreError> {
        let key = self.keys.pending_tombstones();
        let mut operations: Vec<Op> = written.into_iter().map(|done| unrank(key.clone(), done.member)).collect();
        operations.push(highest(key, count));
        let members = self.store.run(&operations)?.pop().unwrap_or_default().ranked();
        members.into_iter().map(|(member, _)| Ok(Tombstone { conversation: from_json(&member)?, member })).collect()
    }
}
