//! Keeps the lists and the compacted topic in step with the store.

use std::collections::{BTreeMap, BTreeSet};

use spanloom_model::ids::HexId;
use spanloom_model::{Digest, Millis, Tenant};
use spanloom_runner::{Outbox, Topic};
use spanloom_store::{Op, StoreError};

use super::left_out;
use crate::group::{Group, Groups};
use crate::shelf::{Handle, MAX_RANKED, Shelf, highest};
use crate::stored::{decode, encode};

const TOMBSTONE_POLL: Millis = 1_000;
const TOMBSTONES_PER_POLL: usize = 1_000;
/// The digest of no summary.
const UNKNOWN: Digest = HexId([0; 16]);

#[derive(Default)]
pub(super) struct Publisher {
    uncommitted: FollowUp,
    due: FollowUp,
    last_poll: Option<Millis>,
}

/// Work for after a commit.
#[derive(Default)]
struct FollowUp {
    /// Several consumers publish for a merged conversation, and the slower may overwrite the newer summary.
    /// So each looks again after its commit, and publishes again if the store has moved on.
    shared: BTreeMap<Handle, Digest>,
    /// Erased conversations whose tombstones are written.
    paid: Vec<Vec<u8>>,
}

impl Publisher {
    pub fn publish(
        &mut self,
        shelf: &Shelf,
        mut changed: BTreeSet<Handle>,
        now: Millis,
        outbox: &mut Outbox,
    ) -> Result<(), StoreError> {
        changed.extend(self.erased(shelf, now)?);
        if changed.is_empty() && self.due.shared.is_empty() {
            return Ok(());
        }
        let groups = Groups::load(shelf, changed.iter().chain(self.due.shared.keys()))?;
        for (handle, published) in &self.due.shared {
            let group = groups.group(handle);
            if group.root != *handle || Digest::of(&[&payload(&group)]) != *published {
                changed.insert(handle.clone());
            }
        }
        let (mut roots, mut operations, mut projects) = (BTreeSet::new(), Vec::new(), BTreeMap::<Tenant, u64>::new());
        for handle in &changed {
            let root = groups.root(handle);
            if root != handle {
                push(outbox, handle, &[]);
            }
            roots.insert(root);
        }
        for root in roots {
            let group = groups.group(root);
            let payload = payload(&group);
            push(outbox, root, &payload);
            if !group.merged.is_empty() {
                self.uncommitted.shared.insert(root.clone(), Digest::of(&[&payload]));
            }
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
        self.due.shared.clear();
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
        let FollowUp { shared, paid } = std::mem::take(&mut self.uncommitted);
        self.due.shared.extend(shared);
        self.due.paid.extend(paid);
    }

    pub fn reset(&mut self) {
        self.due.shared.extend(std::mem::take(&mut self.uncommitted).shared.into_keys().map(|root| (root, UNKNOWN)));
    }
}

/// Empty, which is a tombstone, when nothing is stored.
fn payload(group: &Group) -> Vec<u8> {
    group.summary().and_then(|summary| serde_json::to_vec(&summary).ok()).unwrap_or_default()
}

fn push(outbox: &mut Outbox, handle: &Handle, payload: &[u8]) {
    let key = handle.tenant.record_key(&handle.id);
    if !outbox.push(Topic::Conversations, key.as_bytes(), |bytes| bytes.extend_from_slice(payload)) {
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
