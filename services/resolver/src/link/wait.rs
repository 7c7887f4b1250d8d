//! Whether a turn goes on with the matches that it has, or waits for the turn before it. No I/O.
//!
//! That turn may be in another partition, with another consumer. Going on without it is not wrong, since a merge mends
//! it later. But enriched spans cannot be called back, so a short wait is worth while.

use spanloom_matching::Confidence;
use spanloom_model::Millis;
use spanloom_runner::Clock;

use crate::ResolverSettings;
use crate::hold::Ticket;

/// Which of a trace's reasons to wait have run out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct WaitState {
    /// Every consumer has read the input that reached Kafka before the trace fell due.
    pub all_arrived: bool,
    /// Every consumer has published or announced the traces that fell due up to `link_slack` after this one.
    pub all_settled: bool,
    /// Not even a turn that is known to be waiting is waited for.
    pub is_exhausted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitReason {
    /// What it needs may be in input that some consumer has yet to deal with.
    MoreInput,
    /// The turn that it continues is known, and is itself waiting.
    BehindAnother,
}

/// What the search for a turn's latest needs has found.
#[derive(Clone, Copy, Debug)]
pub(super) struct Findings {
    /// The turn quotes a reply, names a previous response, or has history embedded or is likely to.
    pub expects_earlier_turn: bool,
    /// Of the best match for such a need.
    pub strongest: Option<Confidence>,
    /// The turn names its conversation, or an earlier flush of its trace has decided it.
    pub has_conversation: bool,
    /// One of its matches is a turn that is itself waiting.
    pub has_pending_match: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NextStep {
    Settle,
    /// The turn before may be lost, so the prompt's older replies are tried.
    SearchOlderReplies,
    Wait(WaitReason),
}

impl WaitState {
    /// For a trace that has to leave now.
    const OVER: Self = Self { all_arrived: true, all_settled: true, is_exhausted: true };

    pub fn of(ticket: &Ticket, clock: &Clock, settings: &ResolverSettings) -> Self {
        if ticket.urgency.is_some() { Self::OVER } else { Self::at(ticket.due, ticket.behind_since, clock, settings) }
    }

    pub fn at(due: Millis, behind_since: Option<Millis>, clock: &Clock, settings: &ResolverSettings) -> Self {
        let all_settled = due.saturating_add(settings.link_slack.millis()) <= clock.group_settled;
        let has_waited = behind_since.is_some_and(|since| clock.now - since >= settings.link_wait.millis());
        Self { all_arrived: due <= clock.group_arrived, all_settled, is_exhausted: all_settled && has_waited }
    }

    pub(super) fn next_step(self, findings: &Findings) -> NextStep {
        if !findings.expects_earlier_turn || findings.strongest == Some(Confidence::Sure) {
            return NextStep::Settle;
        }
        // A turn that has some conversation to go to waits only for input that came before it, to keep turns in order.
        let has_somewhere_to_go = findings.has_conversation || findings.strongest.is_some();
        let is_wait_over = if has_somewhere_to_go { self.all_arrived } else { self.all_settled };
        if !is_wait_over {
            let reason = if findings.has_pending_match { WaitReason::BehindAnother } else { WaitReason::MoreInput };
            return NextStep::Wait(reason);
        }
        if findings.strongest == Some(Confidence::Probable) { NextStep::Settle } else { NextStep::SearchOlderReplies }
    }
}

#[cfg(test)]
mod tests {
    use Confidence::{Probable, Sure, Weak};
    use NextStep::{SearchOlderReplies, Settle};

    use super::*;

    const EARLY: WaitState = WaitState { all_arrived: false, all_settled: false, is_exhausted: false };
    const ARRIVED: WaitState = WaitState { all_arrived: true, ..EARLY };
    const SETTLED: WaitState = WaitState { all_settled: true, ..ARRIVED };

    #[test]
    fn a_wait_runs_out_as_the_group_gets_on() {
        // The trace fell due at 10 s. `link_slack` is 5 s and `link_wait` 30 s, and it is now 100 s.
        let cases = [
            ("a consumer has not read that far", 9_999, 9_999, None, EARLY),
            ("all have", 10_000, 10_000, None, ARRIVED),
            ("one has not settled the slack", 99_000, 14_999, None, ARRIVED),
            ("all have settled it", 99_000, 15_000, None, SETTLED),
            ("behind another for a while", 99_000, 99_000, Some(70_001), SETTLED),
            ("behind another for too long", 99_000, 99_000, Some(70_000), WaitState::OVER),
            ("behind another in a backlog", 99_000, 14_999, Some(0), ARRIVED),
        ];
        for (case, group_arrived, group_settled, behind_since, wanted) in cases {
            let clock = Clock { group_arrived, group_settled, ..Clock::caught_up(100_000) };
            assert_eq!(WaitState::at(10_000, behind_since, &clock, &ResolverSettings::default()), wanted, "{case}");
        }
    }

    #[test]
    fn the_less_a_turn_has_found_the_longer_it_waits() {
        const INPUT: NextStep = NextStep::Wait(WaitReason::MoreInput);
        const BEHIND: NextStep = NextStep::Wait(WaitReason::BehindAnother);
        let nothing =
            Findings { expects_earlier_turn: true, strongest: None, has_conversation: false, has_pending_match: false };
        let found = |confidence| Findings { strongest: Some(confidence), ..nothing };
        // The step while it is early, once all have arrived, and once all have settled.
        let cases = [
            ("a first turn", Findings { expects_earlier_turn: false, ..nothing }, [Settle; 3]),
            ("a sure match", found(Sure), [Settle; 3]),
            ("a probable match", found(Probable), [INPUT, Settle, Settle]),
            ("a weak match", found(Weak), [INPUT, SearchOlderReplies, SearchOlderReplies]),
            (
                "a match that is waiting",
                Findings { has_pending_match: true, ..found(Probable) },
                [BEHIND, Settle, Settle],
            ),
            (
                "its own ID",
                Findings { has_conversation: true, ..nothing },
                [INPUT, SearchOlderReplies, SearchOlderReplies],
            ),
            ("nothing", nothing, [INPUT, INPUT, SearchOlderReplies]),
        ];
        for (case, findings, wanted) in cases {
            assert_eq!([EARLY, ARRIVED, SETTLED].map(|state| state.next_step(&findings)), wanted, "{case}");
        }
    }
}
