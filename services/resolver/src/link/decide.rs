//! Decides the conversation of every part of a trace, or of none.

use spanloom_matching::LinkKey;
use spanloom_store::StoreError;

use super::search::{self, Match, Reach};
use super::settle::settle;
use super::wait::{Findings, NextStep};
use super::{BatchCache, Statistics, WaitReason, WaitState};
use crate::analyse::{Analysis, Call, ConversationPart};
use crate::trace::Trace;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Decided,
    Wait(WaitReason),
}

enum Outcome {
    /// The best match comes first.
    Matches(Vec<Match>),
    Wait(WaitReason),
}

pub(crate) fn decide(
    trace: &Trace,
    analysis: &mut Analysis,
    wait: WaitState,
    cache: &mut BatchCache<'_>,
) -> Result<Verdict, StoreError> {
    // A trace that ends a task sums up the task's other traces, which may still be on their way to the store.
    if !analysis.task_outcomes.is_empty() && !wait.all_settled {
        return Ok(Verdict::Wait(WaitReason::MoreInput));
    }
    let mut matches_by_part = Vec::with_capacity(analysis.parts.len());
    for part in &mut analysis.parts {
        match find_matches(part, &analysis.calls, wait, cache)? {
            Outcome::Matches(matches) => matches_by_part.push(matches),
            Outcome::Wait(reason) => return Ok(Verdict::Wait(reason)),
        }
    }
    for (part, matches) in analysis.parts.iter_mut().zip(matches_by_part) {
        settle(trace, part, &mut analysis.calls, &matches, cache)?;
    }
    Ok(Verdict::Decided)
}

fn find_matches(
    part: &mut ConversationPart,
    calls: &[Call],
    wait: WaitState,
    cache: &mut BatchCache<'_>,
) -> Result<Outcome, StoreError> {
    let mut matches = search::matches(part, Reach::Exact, wait, cache)?;
    let is_found = matches.iter().any(|found| found.need(part).implies_earlier_turn());
    if !is_found && Reach::on_miss(part, wait, cache) != Reach::Exact {
        matches = search::matches(part, Reach::Latest, wait, cache)?;
    }
    let findings = findings(part, &matches, cache.statistics);
    part.seems_first = !findings.expects_earlier_turn;
    match wait.next_step(&findings) {
        NextStep::Wait(reason) => return Ok(Outcome::Wait(reason)),
        NextStep::SearchOlderReplies => {
            part.read_older_needs(calls);
            matches = search::matches(part, Reach::All, wait, cache)?;
        }
        NextStep::Settle => {}
    }
    search::sort_best_first(part, &mut matches);
    // The turn that it continues has no conversation yet to pass on.
    if part.explicit.is_none() && matches.first().is_some_and(Match::is_pending) {
        return Ok(Outcome::Wait(WaitReason::BehindAnother));
    }
    Ok(Outcome::Matches(matches))
}

fn findings(part: &ConversationPart, matches: &[Match], statistics: &Statistics) -> Findings {
    let links = || matches.iter().filter(|found| found.need(part).is_met_by_earlier_turn());
    let has_conversation = part.explicit.is_some() || !part.earlier_decisions.is_empty();
    Findings {
        expects_earlier_turn: part.keys.needs.iter().any(LinkKey::implies_earlier_turn)
            || links().next().is_some()
            || statistics.expects_history(part),
        may_hide_history: !has_conversation && statistics.may_hide_history(part),
        strongest: links().filter_map(|found| found.confidence).max(),
        has_conversation,
        has_pending_match: matches.iter().any(Match::is_pending),
    }
}
