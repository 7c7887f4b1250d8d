//! When a signal is worth a first look-up, and how long it waits for a better target.

use std::collections::VecDeque;

use spanloom_model::Millis;
use spanloom_model::record::JoinedBy;
use spanloom_runner::Clock;

use crate::FeedbackSettings;

/// Bounds the memory while the index is behind. Past it, each sample replaces the one before.
const MAX_SAMPLES: usize = 1_024;

/// Whether a signal that names `wanted`, and has found `found`, should be looked up again later.
///
/// A wait ends by the confirmed time, so that no outage upstream is taken for the absence of an answer.
pub(crate) fn should_wait(
    wanted: JoinedBy,
    found: Option<JoinedBy>,
    since: Millis,
    clock: &Clock,
    settings: &FeedbackSettings,
) -> bool {
    let wait = match (wanted, found) {
        (JoinedBy::User | JoinedBy::Unmatched, _) => return false,
        (_, Some(found)) if found == wanted => return false,
        (_, Some(_)) => settings.exact_wait.min(settings.wait),
        (_, None) => settings.wait,
    };
    clock.confirmed < since.saturating_add(wait.millis())
}

/// How far the index has come, in the time at which input first reached Kafka.
///
/// Suppose that at 12:00:05 the resolver had finished all input up to 12:00:02. Once this service's group has read the
/// records topic up to 12:00:05, the index therefore has all input up to 12:00:02.
#[derive(Default)]
pub(crate) struct IndexProgress {
    samples: VecDeque<Sample>,
    indexed: Millis,
}

struct Sample {
    taken_at: Millis,
    resolver_finished: Millis,
}

impl IndexProgress {
    pub fn update(&mut self, clock: &Clock) {
        if self.samples.len() == MAX_SAMPLES {
            self.samples.pop_back();
        }
        self.samples.push_back(Sample { taken_at: clock.now, resolver_finished: clock.upstream });
        while let Some(sample) = self.samples.pop_front_if(|sample| sample.taken_at <= clock.group_arrived) {
            self.indexed = sample.resolver_finished;
        }
    }

    /// The records of all input that is older are in the index.
    pub fn indexed(&self) -> Millis {
        self.indexed
    }
}

#[cfg(test)]
mod tests {
    use spanloom_model::record::JoinedBy::{Conversation, Response, Span, Trace, Unmatched, User};

    use super::*;

    const SINCE: Millis = 1_000_000;
    const MINUTE: Millis = 60_000;
    const HOUR: Millis = 60 * MINUTE;

    /// The wall clock is far ahead, as after an outage.
    fn waits(wanted: JoinedBy, found: Option<JoinedBy>, confirmed_for: Millis, settings: &FeedbackSettings) -> bool {
        let clock = Clock { confirmed: SINCE + confirmed_for, ..Clock::caught_up(SINCE + 100 * HOUR) };
        should_wait(wanted, found, SINCE, &clock, settings)
    }

    #[test]
    fn the_wait_depends_on_what_was_found() {
        let cases = [
            (Response, Some(Response), 0),
            (Conversation, Some(Conversation), 0),
            (User, None, 0),
            (Unmatched, None, 0),
            (Response, Some(Trace), MINUTE),
            (Span, Some(Trace), MINUTE),
            (Trace, Some(Conversation), MINUTE),
            (Response, None, HOUR),
            (Conversation, None, HOUR),
        ];
        let settings = FeedbackSettings::default();
        for (wanted, found, wait) in cases {
            assert_eq!(waits(wanted, found, wait - 1, &settings), wait > 0, "{wanted:?}, {found:?}");
            assert!(!waits(wanted, found, wait, &settings), "{wanted:?}, {found:?}");
        }
    }

    #[test]
    fn a_less_exact_target_is_not_held_longer_than_none() {
        let defaults = FeedbackSettings::default();
        let settings = FeedbackSettings { wait: defaults.exact_wait, exact_wait: defaults.wait, ..defaults };
        assert!(!waits(Response, Some(Trace), MINUTE, &settings));
    }

    #[test]
    fn the_index_reaches_the_resolver_once_the_group_has_read_that_far() {
        let mut progress = IndexProgress::default();
        for (now, upstream, group_arrived, expected) in [(5, 2, 4, 0), (8, 6, 5, 2), (9, 7, 7, 2), (12, 11, 12, 11)] {
            progress.update(&Clock { now, upstream, group_arrived, ..Clock::default() });
            assert_eq!(progress.indexed(), expected, "at {now}");
        }
    }

    #[test]
    fn a_long_backlog_keeps_few_samples_and_still_catches_up() {
        let mut progress = IndexProgress::default();
        for now in 1..5_000 {
            progress.update(&Clock { now, upstream: now, ..Clock::default() });
        }
        assert_eq!(progress.samples.len(), MAX_SAMPLES);
        progress.update(&Clock::caught_up(5_000));
        assert_eq!(progress.indexed(), 5_000);
    }
}
