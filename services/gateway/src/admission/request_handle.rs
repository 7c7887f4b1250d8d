//! What the pools know of one request, and how they end it early.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::Sender;

/// An upload that is this far behind the minimum rate is evicted for a request that waits.
pub(super) const STALLED_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The gateway keeps it waiting, so any delay is not the sender's.
    Waiting,
    /// At the minimum rate, the bytes so far would have lasted until then.
    Uploading {
        on_pace_until: Instant,
    },
    /// From here on the sender cannot hold it up, and ending it could store its data twice.
    Received,
    Evicted,
}

#[derive(Clone)]
pub(crate) struct RequestHandle {
    pub sender: Sender,
    stage: watch::Sender<Stage>,
}

impl RequestHandle {
    pub fn new(sender: Sender) -> Self {
        Self { sender, stage: watch::Sender::new(Stage::Waiting) }
    }

    pub fn mark_waiting(&self) {
        self.advance(Stage::Waiting);
    }

    pub fn mark_uploading(&self, on_pace_until: Instant) {
        self.advance(Stage::Uploading { on_pace_until });
    }

    /// False if it was evicted first.
    pub fn mark_received(&self) -> bool {
        self.advance(Stage::Received);
        !self.is_evicted()
    }

    /// Ends once the request is to give back what it holds.
    pub async fn evicted(&self) {
        // It fails only when no sender is left, and `self` is one.
        let _ = self.stage.subscribe().wait_for(|stage| *stage == Stage::Evicted).await;
    }

    pub(super) fn evict(&self) {
        self.advance(Stage::Evicted);
    }

    pub(super) fn is_evicted(&self) -> bool {
        *self.stage.borrow() == Stage::Evicted
    }

    pub(super) fn can_be_evicted(&self) -> bool {
        matches!(*self.stage.borrow(), Stage::Waiting | Stage::Uploading { .. })
    }

    pub(super) fn is_stalled(&self, now: Instant) -> bool {
        matches!(*self.stage.borrow(), Stage::Uploading { on_pace_until } if now >= on_pace_until + STALLED_AFTER)
    }

    fn advance(&self, next: Stage) {
        self.stage.send_if_modified(|stage| {
            if !matches!(stage, Stage::Received | Stage::Evicted) {
                *stage = next;
            }
            *stage == Stage::Evicted
        });
    }
}
