//! Finds an erased person's summaries on their topic.
//!
//! A summary stays there for long after its conversation has expired or been removed from the store, and with it every
//! index that led to it. So, as for the other services' keys, one pass reads them all for the erasures that are waiting.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::Deserialize;
use spanloom_erasure::{Erased, Provenance, SweepRequests, TakenRequests};
use spanloom_model::{Millis, Tenant};

use crate::names::ConversationRef;
use crate::storage::Storage;

const LEASE_RENEWAL: Duration = Duration::from_secs(2);
/// With so many found, their tombstones are queued without waiting to see whether they have one already.
const MAX_FOUND: usize = 100_000;

/// Takes a record's key, its payload, and when it was written.
pub type EachSummary<'a> = &'a mut dyn FnMut(&[u8], &[u8], Millis);

/// What a summary says of whose it is.
#[derive(Deserialize)]
struct Owned {
    id: String,
    organization: String,
    project: String,
    user_id: Option<String>,
    anonymous_id: Option<String>,
}

pub struct SummarySweep {
    storage: Storage,
    requests: SweepRequests,
}

impl SummarySweep {
    pub(crate) fn new(storage: Storage) -> Self {
        Self { requests: storage.summary_sweep_requests(), storage }
    }

    /// Makes a pass if an erasure is waiting for one. `read_all` has to go through the topic, each partition in order.
    pub fn run(&self, read_all: impl FnOnce(EachSummary<'_>) -> Result<(), String>) {
        // While the store is away, the service says so by itself.
        if let Ok(Some(taken)) = self.requests.take()
            && let Err(cause) = self.pass(taken, read_all)
        {
            self.requests.report_failure(&cause);
        }
    }

    fn pass(
        &self,
        taken: TakenRequests,
        read_all: impl FnOnce(EachSummary<'_>) -> Result<(), String>,
    ) -> Result<(), String> {
        let mut found = BTreeMap::new();
        let mut queued = Ok(());
        let mut renewed = Instant::now();
        read_all(&mut |key, payload, written| {
            match erased_conversation(payload, written, &taken.erased) {
                Some(conversation) => found.insert(key.to_vec(), conversation),
                // A tombstone or a later summary has taken its place.
                None => found.remove(key),
            };
            if found.len() >= MAX_FOUND {
                let outcome = self.storage.queue_tombstones(std::mem::take(&mut found).values());
                queued = std::mem::replace(&mut queued, Ok(())).and(outcome);
            }
            if renewed.elapsed() > LEASE_RENEWAL {
                // Without the lease another replica may do the same work, which does no harm.
                let _ = self.requests.hold_lease();
                renewed = Instant::now();
            }
        })?;
        let outcome = queued.and_then(|()| self.storage.queue_tombstones(found.values()));
        outcome.and_then(|()| self.requests.finish(taken)).map_err(|error| error.to_string())
    }
}

/// A summary with a user is that user's, whatever its anonymous ID.
fn erased_conversation(payload: &[u8], written: Millis, erased: &Erased) -> Option<ConversationRef> {
    let Owned { id, organization, project, user_id, anonymous_id } = serde_json::from_slice(payload).ok()?;
    let tenant = Tenant::new(organization, project);
    erased
        .covers_person(&user_id.or(anonymous_id)?, Provenance::new(&tenant, written))
        .then_some(ConversationRef { tenant, id })
}
