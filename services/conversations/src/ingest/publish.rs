//! Keeps the lists and the compacted topic in step with the store.

use std::collections::{BTreeMap, BTreeSet};

use spanloom_model::{Digest, Millis};
use spanloom_runner::{Outbox, Topic, isolate_panics};
use spanloom_store::StoreError;

use super::left_out;
use crate::names::ConversationRef;
use crate::storage::{MergeGroup, Storage, Tombstone};
use crate::summary::ConversationTotals;

const TOMBSTONE_POLL: Millis = 1_000;
const TOMBSTONES_PER_POLL: usize = 1_000;
/// Equals the digest of no summary, so a conversation that has it is published again.
const UNKNOWN: Digest = Digest([0; 16]);

#[derive(Default)]
pub(super) struct Publisher {
    /// From the transaction that is open.
    uncommitted: FollowUp,
    /// From transactions that have ended.
    due: FollowUp,
    last_poll: Option<Millis>,
}

/// Work for after a commit.
#[derive(Default)]
struct FollowUp {
    /// After a merge, or when partitions are added, several consumers publish for one conversation, and the slower may
    /// overwrite the newer summary. So each looks again after its commit, and publishes again if the store has moved
    /// on.
    published: BTreeMap<ConversationRef, Digest>,
    /// Erased conversations whose tombstones are written.
    written_tombstones: Vec<Tombstone>,
}

struct Job<'a> {
    conversation: &'a ConversationRef,
    /// The digest of what this consumer last published, if it has changed nothing since.
    published: Option<Digest>,
}

impl Publisher {
    pub fn publish(
        &mut self,
        storage: &Storage,
        changed: BTreeSet<ConversationRef>,
        now: Millis,
        outbox: &mut Outbox,
    ) -> Result<(), StoreError> {
        for conversation in self.erased(storage, now)? {
            if !outbox.push_tombstone_to_every_partition(Topic::Conversations, key_of(&conversation).as_bytes()) {
                outbox.count(left_out("summary_too_large"), 1);
            }
            // New records may have created it again since. The check after the commit then publishes its summary.
            self.uncommitted.published.insert(conversation, digest_of(&[]));
        }
        let unchanged = self.due.published.iter().filter(|(conversation, _)| !changed.contains(*conversation));
        let mut jobs: Vec<Job<'_>> =
            unchanged.map(|(conversation, digest)| Job { conversation, published: Some(*digest) }).collect();
        jobs.extend(changed.iter().map(|conversation| Job { conversation, published: None }));
        let published = &mut self.uncommitted.published;
        let work = |jobs: &mut [Job<'_>], outbox: &mut Outbox| {
            publish_summaries(storage, jobs, now, outbox).map(|done| published.extend(done))
        };
        let panicked = isolate_panics(&mut jobs, outbox, work, |_| ())?;
        outbox.count(left_out("internal_error"), panicked.len());
        self.due.published.clear();
        Ok(())
    }

    /// The erased conversations that still need a tombstone.
    fn erased(&mut self, storage: &Storage, now: Millis) -> Result<Vec<ConversationRef>, StoreError> {
        if self.last_poll.is_some_and(|last| (last..last + TOMBSTONE_POLL).contains(&now)) {
            return Ok(Vec::new());
        }
        self.last_poll = Some(now);
        let tombstones =
            storage.next_tombstones(std::mem::take(&mut self.due.written_tombstones), TOMBSTONES_PER_POLL)?;
        let erased = tombstones.iter().filter_map(|tombstone| tombstone.conversation.clone()).collect();
        self.uncommitted.written_tombstones.extend(tombstones);
        Ok(erased)
    }

    pub fn committed(&mut self) {
        let FollowUp { published, written_tombstones } = std::mem::take(&mut self.uncommitted);
        self.due.published.extend(published);
        self.due.written_tombstones.extend(written_tombstones);
    }

    /// It is not known whether the open transaction's summaries reached the topic, so they are published again.
    pub fn reset(&mut self) {
        for conversation in std::mem::take(&mut self.uncommitted).published.into_keys() {
            self.due.published.insert(conversation, UNKNOWN);
        }
    }
}

/// Returns what to look at again after the commit: the digest of each summary that it published, and of the tombstone
/// of each member whose subtotal it corrected.
fn publish_summaries(
    storage: &Storage,
    jobs: &[Job<'_>],
    now: Millis,
    outbox: &mut Outbox,
) -> Result<Vec<(ConversationRef, Digest)>, StoreError> {
    let mut published = Vec::new();
    let mut to_list = Vec::new();
    for (summed, own_jobs) in storage.sum_up(&Vec::from_iter(jobs.iter().map(|job| job.conversation)), now)? {
        let survivor = &summed.group.survivor;
        let payload = payload(&summed.group);
        let (digest, tombstone) = (digest_of(&payload), digest_of(&[]));
        let mut is_due = !summed.corrected.is_empty();
        for job in own_jobs.into_iter().map(|index| &jobs[index]) {
            let is_merged_away = job.conversation != survivor;
            let is_outdated = job.published != Some(if is_merged_away { tombstone } else { digest });
            if is_merged_away && is_outdated {
                push(outbox, job.conversation, &[]);
            }
            is_due |= is_outdated;
        }
        if !is_due || summed.group.totals.as_ref().is_some_and(ConversationTotals::is_only_late_feedback) {
            continue;
        }
        push(outbox, survivor, &payload);
        published.push((survivor.clone(), digest));
        if summed.group.totals.is_some() {
            published.extend(summed.corrected.iter().map(|member| (member.clone(), tombstone)));
            to_list.push(summed);
        }
    }
    storage.put_in_lists(to_list, now)?;
    Ok(published)
}

fn digest_of(payload: &[u8]) -> Digest {
    Digest::of(&[payload])
}

fn key_of(conversation: &ConversationRef) -> String {
    conversation.tenant.record_key(&conversation.id)
}

/// Empty, which is a tombstone, when nothing is stored.
fn payload(group: &MergeGroup) -> Vec<u8> {
    group.summary().and_then(|summary| serde_json::to_vec(&summary).ok()).unwrap_or_default()
}

fn push(outbox: &mut Outbox, conversation: &ConversationRef, payload: &[u8]) {
    if !outbox.push(Topic::Conversations, key_of(conversation).as_bytes(), |bytes| bytes.extend_from_slice(payload)) {
        outbox.count(left_out("summary_too_large"), 1);
    }
}
