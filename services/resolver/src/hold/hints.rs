//! What senders have been seen to do, which tells whether more of a trace is likely to come.

use foldhash::HashSet;
use spanloom_model::{Digest, outline};

/// Far more than the services and routes of a deployment, unless its span names hold IDs.
const MAX_HINTS: usize = 10_000;

/// Hints only lengthen waits, so they are kept in memory and may be forgotten.
#[derive(Default)]
pub(crate) struct SenderHints {
    /// Services that have sent messages as log records. Their calls are worth a wait, whatever the library.
    logging_services: HashSet<Digest>,
    /// The routes of traces that have had AI activity. A route is the hash of a root span's service and name.
    ai_routes: HashSet<Digest>,
}

impl SenderHints {
    /// Learns from a group, and says whether its service is known to send messages as log records.
    pub(super) fn observe_group(&mut self, tenant: Digest, group: &outline::Group) -> bool {
        let service = || Digest::of(&[&tenant.0, &group.service]);
        if group.logs && group.items.iter().any(|item| item.content.is_some()) {
            insert(&mut self.logging_services, service());
        }
        !self.logging_services.is_empty() && self.logging_services.contains(&service())
    }

    /// Learns from a trace, and says whether any with its route has had AI activity.
    pub(super) fn observe_route(&mut self, route: Digest, has_ai: bool) -> bool {
        if has_ai {
            insert(&mut self.ai_routes, route);
        }
        has_ai || self.ai_routes.contains(&route)
    }
}

fn insert(hints: &mut HashSet<Digest>, hint: Digest) {
    if hints.len() == MAX_HINTS {
        hints.clear();
    }
    hints.insert(hint);
}
