//! Warnings that cannot flood the log: each subject is logged at most once in an interval.

use std::collections::BTreeMap;
use std::fmt::Arguments;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(5);
const RARE_INTERVAL: Duration = Duration::from_secs(60);

/// At most one warning on a subject every few seconds.
pub(crate) fn warn_throttled(subject: &'static str, message: Arguments<'_>) {
    if is_due(subject, INTERVAL) {
        tracing::warn!("{message}");
    }
}

/// For a state that may be intended, and may last.
pub(crate) fn warn_rarely(subject: &'static str, message: Arguments<'_>) {
    if is_due(subject, RARE_INTERVAL) {
        tracing::warn!("{message}");
    }
}

/// Whether a warning on `subject` may be logged now. If so, the next may not until `interval` has passed.
pub fn is_due(subject: &'static str, interval: Duration) -> bool {
    static LAST_LOGGED: Mutex<BTreeMap<(&str, Duration), Instant>> = Mutex::new(BTreeMap::new());
    let mut last_logged = LAST_LOGGED.lock().unwrap_or_else(PoisonError::into_inner);
    if last_logged.get(&(subject, interval)).is_some_and(|time| time.elapsed() < interval) {
        return false;
    }
    last_logged.insert((subject, interval), Instant::now());
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_subject_is_due_once_in_its_interval() {
        assert_eq!(["a", "a", "b"].map(|subject| is_due(subject, Duration::MAX)), [true, false, true]);
        assert_eq!(["c", "c"].map(|subject| is_due(subject, Duration::ZERO)), [true, true]);
    }
}
