//! The instrumentation scopes whose spans or log records looked like calls to a model, and were not understood.
//!
//! There is one list for the process, like its metrics, so that all its labelers together stay within the bound.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Mutex, PoisonError};

use spanloom_model::text::clip;
use spanloom_runner::{Outbox, Tally};

/// Each is a series of the metric.
const MAX_SCOPES: usize = 100;
const MAX_SCOPE_BYTES: usize = 128;
const MAX_KEYS: usize = 12;
const OTHER_SCOPES: &str = "__overflow__";

static SCOPES: Mutex<BTreeMap<&'static str, NotUnderstood>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Debug)]
pub struct NotUnderstood {
    scope: &'static str,
    /// Spans and log records.
    count: u64,
    keys: BTreeSet<String>,
}

impl NotUnderstood {
    /// All so far, by the name of the scope.
    pub fn all() -> Vec<Self> {
        SCOPES.lock().unwrap_or_else(PoisonError::into_inner).values().cloned().collect()
    }
}

impl fmt::Display for NotUnderstood {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { scope, count, keys } = self;
        let noun = if *count == 1 { "span or log record" } else { "spans or log records" };
        write!(
            formatter,
            "not understood: {count} {noun} of {}",
            describe_unread(scope, keys.iter().map(String::as_str))
        )
    }
}

/// Names a scope and its keys, with nothing in it that a terminal would obey.
pub fn describe_unread<'a>(scope: &str, keys: impl Iterator<Item = &'a str>) -> String {
    let keys: Vec<&str> = keys.collect();
    format!("scope {:?}, with the keys {}", clip(scope, MAX_SCOPE_BYTES), keys.join(", "))
}

/// Counts one span or log record. The first of a scope is logged, by its keys and with none of its values.
pub(crate) fn note(scope: &str, keys: &[String], outbox: &mut Outbox) {
    let mut scopes = SCOPES.lock().unwrap_or_else(PoisonError::into_inner);
    let scope = clip(scope, MAX_SCOPE_BYTES);
    let label = match scopes.get(scope) {
        Some(known) => known.scope,
        None if scopes.len() >= MAX_SCOPES => OTHER_SCOPES,
        None => {
            let unread = describe_unread(scope, keys.iter().map(String::as_str));
            tracing::warn!("what looks like a call to a model was not understood: {unread}");
            // A label lasts as long as the process, and there are at most `MAX_SCOPES` of them.
            scope.to_owned().leak()
        }
    };
    let entry = scopes.entry(label).or_insert_with(|| NotUnderstood { scope: label, count: 0, keys: BTreeSet::new() });
    entry.count += 1;
    for key in keys {
        if entry.keys.len() < MAX_KEYS && !entry.keys.contains(key) {
            entry.keys.insert(key.clone());
        }
    }
    outbox.count(Tally { metric: "spanloom_not_understood_total", label: ("scope", label) }, 1);
}
