//! Takes a batch of traces through every step, so that they share their round trips to the store.

use std::ops::Range;

use spanloom_erasure::{Candidates, Erased};
use spanloom_prices::Prices;
use spanloom_runner::{Clock, Outbox, PANICKED, Tally};
use spanloom_store::{Op, StoreError};

use crate::analyse::{Analysis, TraceHistory};
use crate::hold::{Held, Outputs, Ticket, Urgency};
use crate::link::{self, BatchCache, Verdict, WaitState};
use crate::publish::{Unfinished, Writer, tasks};
use crate::state::{State, flushes};
use crate::{identity, publish};

pub(crate) const DAMAGED: &str = "not a record that a labeler wrote";

/// A trace whose conversations are decided.
struct Decided<'a> {
    ticket: &'a mut Ticket,
    analysis: Box<Analysis>,
    /// The places of its postings among the ledger's writes.
    postings: Range<usize>,
    /// It has to be analysed again.
    is_outdated: bool,
}

/// Publishes the traces that can leave, and sets their `has_left`.
pub(crate) fn resolve(
    tickets: &mut [Box<Ticket>],
    clock: &Clock,
    state: &State,
    prices: &mut Prices,
    outbox: &mut Outbox,
) -> Result<(), StoreError> {
    let mut cache = BatchCache::new(state);
    let mut unread: Vec<&mut Held> =
        tickets.iter_mut().map(|ticket| &mut ticket.trace).filter(|trace| trace.analysis.is_none()).collect();
    analyse(&mut unread, state, prices, &mut cache)?;
    let mut active = Vec::new();
    for ticket in tickets {
        if let Some(analysis) = ticket.trace.analysis.take() {
            active.push((WaitState::of(ticket, clock, &state.settings), &mut **ticket, analysis));
            continue;
        }
        let unfinished = publish::plain(&ticket.trace, outbox);
        if !unfinished.is_empty() {
            cache.write(flushes::remember_plain(&ticket.trace, &unfinished, state));
        }
        release(ticket, outbox);
    }
    let mut decided = decide(active, clock, &mut cache)?;
    let erased = erased_among(&decided, state)?;
    remember(&mut decided, &erased, state, &mut cache)?;

    let mut encounters = cache.flush()?.into_iter().peekable();
    for (index, Decided { ticket, mut analysis, is_outdated, .. }) in decided.into_iter().enumerate() {
        if is_outdated {
            // Its merges are in the store, and the next analysis may not come upon them again.
            let write = |outbox: &mut Outbox| Writer::new(&ticket.trace, &analysis, outbox).write_merges();
            ticket.trace.published_merges = outbox.with_first_ingested(analysis.first_ingested, write);
            continue;
        }
        let (trace, own) =
            (&ticket.trace, std::iter::from_fn(|| encounters.next_if(|encounter| encounter.trace == index)));
        link::reconcile(trace, &mut analysis, own, &mut cache)?;
        let unfinished = outbox.with_first_ingested(analysis.first_ingested, |outbox| {
            let mut unfinished = publish::enriched(trace, &analysis, &state.settings, outbox);
            tasks::finish(trace, &analysis, state, outbox, &mut unfinished).map(|()| unfinished)
        })?;
        if !unfinished.is_empty() {
            cache.write(flushes::remember(trace, &analysis, &unfinished, &erased, state));
        }
        release(ticket, outbox);
    }
    cache.flush().map(drop)
}

/// A trace that has to wait gets its analysis back.
fn decide<'a>(
    active: Vec<(WaitState, &'a mut Ticket, Box<Analysis>)>,
    clock: &Clock,
    cache: &mut BatchCache<'_>,
) -> Result<Vec<Decided<'a>>, StoreError> {
    link::prefetch(active.iter().map(|(patience, _, analysis)| (*patience, &**analysis)), cache)?;
    let mut decided = Vec::new();
    for (patience, ticket, mut analysis) in active {
        let verdict = link::decide(&ticket.trace, &mut analysis, patience, cache)?;
        if verdict == Verdict::Decided {
            let postings = cache.record_writes(|cache| link::post(&ticket.trace, &analysis, decided.len(), cache));
            decided.push(Decided { ticket, analysis, postings, is_outdated: false });
            continue;
        }
        if patience.all_arrived && !std::mem::replace(&mut ticket.announced, true) {
            link::announce(&analysis, cache);
        }
        let is_behind = verdict == Verdict::BehindAnother;
        ticket.behind_since =
            is_behind.then(|| ticket.behind_since.filter(|_| patience.all_settled).unwrap_or(clock.now));
        ticket.trace.analysis = Some(analysis);
    }
    Ok(decided)
}

fn erased_among(decided: &[Decided<'_>], state: &State) -> Result<Erased, StoreError> {
    let mut candidates = Candidates::default();
    for Decided { ticket, analysis, .. } in decided {
        for context in &analysis.contexts.all {
            candidates.add_people(&ticket.trace.tenant, [&context.user, &context.anonymous]);
        }
    }
    state.look_up(&candidates)
}

/// Writes the memos, and so finds the traces that another partition has meanwhile published a piece of.
fn remember(
    decided: &mut [Decided<'_>],
    erased: &Erased,
    state: &State,
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    let memo =
        |one: &Decided<'_>| flushes::remember(&one.ticket.trace, &one.analysis, &Unfinished::new(), erased, state);
    let lists = state.run(&decided.iter().map(memo).collect::<Vec<Op>>())?;
    for (one, list) in decided.iter_mut().zip(lists).rev() {
        one.is_outdated = flushes::is_outdated(&one.ticket.trace, &one.analysis, &list)?;
        if one.is_outdated {
            cache.withdraw(one.postings.clone());
        }
    }
    Ok(())
}

/// A trace that has nothing to do with AI is left without an analysis.
fn analyse(
    traces: &mut [&mut Held],
    state: &State,
    prices: &mut Prices,
    cache: &mut BatchCache<'_>,
) -> Result<(), StoreError> {
    let replies = state.run(&traces.iter_mut().map(|trace| flushes::recall(trace, state)).collect::<Vec<_>>())?;
    let mut read: Vec<(&mut Held, Box<Analysis>, TraceHistory)> = Vec::new();
    for (trace, reply) in traces.iter_mut().zip(replies) {
        let history = TraceHistory::read(&reply, &trace.range())?;
        trace.unpack();
        history.drop_repeats(trace);
        if trace.has_facts || history.has_context() {
            let analysis = Box::new(Analysis::new(trace, &history, prices));
            read.push((trace, analysis, history));
        }
    }
    identity::apply(read.iter_mut().map(|(trace, analysis, _)| (&**trace, &mut analysis.contexts.all[..])), state)?;
    for (trace, mut analysis, history) in read {
        analysis.find_threads(trace, history);
        // Written before any wait, so that the trace with the task's outcome finds them.
        tasks::parts(trace, &analysis, state).for_each(|part| cache.write(part));
        trace.analysis = Some(analysis);
    }
    Ok(())
}

/// Ends a trace that makes the resolver panic. Each of its records becomes a dead letter, which can be replayed.
pub(crate) fn set_aside(ticket: &mut Ticket, state: &State, outbox: &mut Outbox) -> Result<(), StoreError> {
    let trace = &ticket.trace;
    state.store.run_one(flushes::remember_set_aside(trace, state))?;
    for (kind, received) in [("span", trace.received_spans), ("log", trace.received_logs)] {
        outbox.count(Tally::items_in(kind), received);
        outbox.count(Tally::dead_lettered(kind), received);
    }
    for offset in &trace.offsets {
        outbox.reject(trace.position(*offset), "internal_error", PANICKED);
        outbox.release(trace.position(*offset));
    }
    ticket.has_left = true;
    Ok(())
}

fn release(ticket: &mut Ticket, outbox: &mut Outbox) {
    ticket.has_left = true;
    let trace = &ticket.trace;
    for (kind, is_log, received) in [("span", false, trace.received_spans), ("log", true, trace.received_logs)] {
        let new = trace.members.iter().filter(|member| member.is_log == is_log && member.outputs.has(Outputs::OTLP));
        outbox.count(Tally::items_in(kind), received);
        outbox.count(Tally::duplicates(kind), received.saturating_sub(new.count()));
    }
    match ticket.urgency {
        Some(Urgency::Memory) => outbox.count(Tally::released_early("memory"), 1),
        Some(Urgency::Deadline) => outbox.count(Tally::released_early("deadline"), 1),
        Some(Urgency::End) | None => {}
    }
    trace.damaged.iter().for_each(|offset| outbox.reject(trace.position(*offset), "undecodable", DAMAGED));
    outbox.note_ingested(trace.first_ingested);
    trace.offsets.iter().for_each(|offset| outbox.release(trace.position(*offset)));
}
