//! Keeps the lists and the compacted topic in step with the store.

use std::collections::{BTreeMap, BTreeSet};

use spanloom_model::{Digest, Millis, Tenant};
use spanloom_runner::{Outbox, Topic, isolate_panics};
use spanloom_store::{Op, StoreError};

use super::left_out;
use crate::group::{Group, Groups};
use crate::shelf::{Handle, MAX_RANKED, Shelf, highest};
use crate::stored::{decode, encode};

const TOMBSTONE_POLL: Millis = 1_000;
const TOMBSTONES_PER_POLL: usize = 1_000;
/// The digest of no summary.
const UNKNOWN: Digest = Digest([0; 16]);

#[derive(Default)]
pub(super) struct Publisher {
    uncommitted: FollowUp,
    due: FollowUp,
    last_poll: Option<Millis>,
}

/// Work for after a commit.
#[derive(Default)]
struct FollowUp {
    /// After a merge, or when partitions are added, several consumers publish for one conversation, and the slower may
    /// overwrite the newer summary. So each looks again after its commit, and publishes again if the store has moved on.
    published: BTreeMap<Handle, Digest>,
    /// Erased conversations whose tombstones are written.
    paid: Vec<Vec<u8>>,
}

struct Job<'a> {
    handle: &'a Handle,
    /// The digest of what this consumer last published, if it has changed nothing since.
    published: Option<Digest>,
}

impl Publisher {
    pub fn publish(
        &mut self,
        shelf: &Shelf,
        changed: BTreeSet<Handle>,
        now: Millis,
        outbox: &mut Outbox,
    ) -> Result<(), StoreError> {
        for handle in self.erased(shelf, now)? {
            if !outbox.push_tombstone_to_every_partition(Topic::Conversations, key_of(&handle).as_bytes()) {
                outbox.count(left_out("summary_too_large"), 1);
            }
            // It may have been started anew since, which the next look finds.
            self.uncommitted.published.insert(handle, Digest::of(&[&[]]));
        }
        let unchanged = self.due.published.iter().filter(|(handle, _)| !changed.contains(*handle));
        let mut jobs: Vec<Job<'_>> =
            unchanged.map(|(handle, digest)| Job { handle, published: Some(*digest) }).collect();
        jobs.extend(changed.iter().map(|handle| Job { handle, published: None }));
        let published = &mut self.uncommitted.published;
        let work = |jobs: &mut [Job<'_>], outbox: &mut Outbox| {
            publish_summaries(shelf, jobs, outbox).map(|done| published.extend(done))
        };
        let culprits = isolate_panics(&mut jobs, outbox, work, |_| ())?;
        outbox.count(left_out("internal_error"), culprits.len());
        self.due.published.clear();
        Ok(())
    }

    /// The API erases, but only the service can write to Kafka.
    fn erased(&mut self, shelf: &Shelf, now: Millis) -> Result<Vec<Handle>, StoreError> {
        if self.last_poll.is_some_and(|last| (last..last + TOMBSTONE_POLL).contains(&now)) {
            return Ok(Vec::new());
        }
        self.last_poll = Some(now);
        let settle = |member| Op::Unrank { key: shelf.owed_tombstones(), member };
        let mut operations: Vec<Op> = self.due.paid.drain(..).map(settle).collect();
        operations.push(highest(shelf.owed_tombstones(), TOMBSTONES_PER_POLL));
        let mut handles = Vec::new();
        for (member, _) in shelf.store.run(&operations)?.pop().unwrap_or_default().ranked() {
            handles.extend(decode::<Handle>(&member)?);
            self.uncommitted.paid.push(member);
        }
        Ok(handles)
    }

    pub fn committed(&mut self) {
        let FollowUp { published, paid } = std::mem::take(&mut self.uncommitted);
        self.due.published.extend(published);
        self.due.paid.extend(paid);
    }

    pub fn reset(&mut self) {
        self.due
            .published
            .extend(std::mem::take(&mut self.uncommitted).published.into_keys().map(|root| (root, UNKNOWN)));
    }
}

/// Returns the digest of each summary that it published.
fn publish_summaries(
    shelf: &Shelf,
    jobs: &[Job<'_>],
    outbox: &mut Outbox,
) -> Result<Vec<(Handle, Digest)>, StoreError> {
    let (groups, mut roots) = (Groups::load(shelf, jobs.iter().map(|job| job.handle))?, BTreeSet::new());
    for Job { handle, published } in jobs {
        let root = groups.root(handle);
        if root != *handle {
            push(outbox, handle, &[]);
        } else if published.is_some_and(|published| published == Digest::of(&[&payload(&groups.group(root))])) {
            continue;
        }
        roots.insert(root);
    }
    let (mut published, mut operations, mut projects) = (Vec::new(), Vec::new(), BTreeMap::<Tenant, u64>::new());
    for root in roots {
        let group = groups.group(root);
        let payload = payload(&group);
        push(outbox, root, &payload);
        published.push((root.clone(), Digest::of(&[&payload])));
        let Some(ledger) = &group.ledger else { continue };
        let limit = shelf.settings.max_listed;
        let list = |list| shelf.rank(shelf.list(&root.tenant, list), root.id.clone().into(), ledger.score, limit);
        operations.extend(ledger.lists().iter().map(list));
        operations.extend(renewals(shelf, &group));
        let latest = projects.entry(root.tenant.clone()).or_default();
        *latest = ledger.score.max(*latest);
    }
    let project = |(tenant, score)| shelf.rank(shelf.projects(), encode(&tenant), score, MAX_RANKED);
    operations.extend(projects.into_iter().map(project));
    shelf.store.run(&operations)?;
    Ok(published)
}

fn key_of(handle: &Handle) -> String {
    handle.tenant.record_key(&handle.id)
}

/// Empty, which is a tombstone, when nothing is stored.
fn payload(group: &Group) -> Vec<u8> {
    group.summary().and_then(|summary| serde_json::to_vec(&summary).ok()).unwrap_or_default()
}

fn push(outbox: &mut Outbox, handle: &Handle, payload: &[u8]) {
    if !outbox.push(Topic::Conversations, key_of(handle).as_bytes(), |bytes| bytes.extend_from_slice(payload)) {
        outbox.count(left_out("summary_too_large"), 1);
    }
}

/// All parts of a conversation expire together.
fn renewals(shelf: &Shelf, group: &Group) -> Vec<Op> {
    let keys: Vec<_> = if group.merged.is_empty() {
        vec![shelf.messages(&group.root)]
    } else {
        group
            .members()
            .flat_map(|member| [shelf.entries(member), shelf.messages(member), shelf.links(member)])
            .collect()
    };
    keys.into_iter().map(|key| Op::Touch { key, ttl: shelf.ttl() }).collect()
}
