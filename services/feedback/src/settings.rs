//! How long signals wait for their targets, and targets for their signals.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spanloom_config::units::{Period, Size};
use spanloom_offload::Policy;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct FeedbackSettings {
    /// How long a signal waits for its target before it is published as unmatched.
    pub wait: Period,
    /// How long a signal waits for its most exact target when a less exact one is known.
    pub exact_wait: Period,
    /// How long after an answer a signal still finds it, and how long a repeated signal is known as such.
    pub retention: Period,
    /// How long an answer stays in Redis once it is in the `feedback-state` topic too. At `retention` or above, nothing is moved there.
    pub offload_after: Period,
    /// The memory for waiting signals. Past it, the oldest leave early.
    pub memory_budget: Size,
}

impl Default for FeedbackSettings {
    fn default() -> Self {
        Self {
            wait: Period::hours(1),
            exact_wait: Period::minutes(1),
            retention: Period::days(14),
            offload_after: Period::hours(1),
            memory_budget: Size::mib(64),
        }
    }
}

impl FeedbackSettings {
    pub fn offload_policy(&self) -> Policy {
        // Many segments, so that pointers outlive their retention by little. Few signals have to look in them.
        Policy { service: "feedback", after: self.offload_after.0, retention: self.retention.0, segments: 14 }
    }

    pub fn check(&self) -> Result<(), String> {
        if !(Period::seconds(1)..=Period::days(3_650)).contains(&self.retention) {
            return Err("feedback.retention must be between 1s and 3650d".into());
        }
        if self.offload_after < Period::seconds(1) {
            return Err("feedback.offload_after must be at least 1s".into());
        }
        if self.memory_budget < Size::kib(64) {
            return Err("feedback.memory_budget must be at least 64KiB".into());
        }
        Ok(())
    }
}
