//! Takes a batch of traces through every step, so that they share their round trips to the store.

use spanloom_prices::Prices;
use spanloom_runner::{Clock, Outbox, Tally};
use spanloom_store::StoreError;

use crate::held::Held;
use crate::link::{self, Ledger, Patience, Verdict};
use crate::queue::{Ticket, Urgency};
use crate::state::State;
use crate::trace::{self, Analysis};
use crate::{identity, publish, tasks};

pub(crate) const DAMAGED: &str = "not a record that a labeler wrote";

/// Publishes the traces that can leave, and returns those that go on waiting.
#[expect(clippy::vec_box, reason = "tickets move in and out of the queue, and are large")]
pub(crate) fn resolve(
    mut tickets: Vec<Box<Ticket>>,
    clock: &Clock,
    state: &State,
    prices: &mut Prices,
    outbox: &mut Outbox,
) -> Result<Vec<Box<Ticket>>, StoreError> {
    let mut ledger = Ledger::new(state);
    let mut unread: Vec<&mut Held> =
        tickets.iter_mut().map(|ticket| &mut ticket.trace).filter(|trace| trace.analysis.is_none()).collect();
    analyse(&mut unread, state, prices, &mut ledger)?;
    let (mut active, mut leaving) = (Vec::new(), Vec::new());
    for mut ticket in tickets {
        match ticket.trace.analysis.take() {
            Some(analysis) => active.push((Patience::of(&ticket, clock, &state.settings), ticket, analysis)),
            None => {
                publish::plain(&ticket.trace, outbox);
                release(&ticket, outbox);
            }
        }
    }
    link::prefetch(active.iter().map(|(patience, _, analysis)| (*patience, &**analysis)), &mut ledger)?;
    let mut waiting = Vec::new();
    for (patience, mut ticket, mut analysis) in active {
        match link::decide(&ticket.trace, &mut analysis, patience, &mut ledger)? {
            Verdict::Decided => {
                ledger.write(trace::remember(&ticket.trace, &analysis, state));
                link::post(&ticket.trace, &analysis, leaving.len(), &mut ledger);
                leaving.push((ticket, analysis));
            }
            verdict => {
                if patience.all_arrived && !std::mem::replace(&mut ticket.announced, true) {
                    link::announce(&analysis, &mut ledger);
                }
                let is_behind = verdict == Verdict::BehindAnother;
                ticket.behind_since =
                    is_behind.then(|| ticket.behind_since.filter(|_| patience.all_settled).unwrap_or(clock.now));
                ticket.trace.analysis = Some(analysis);
                waiting.push(ticket);
            }
        }
    }
    let mut encounters = ledger.flush()?.into_iter().peekable();
    for (index, (ticket, analysis)) in leaving.iter_mut().enumerate() {
        let own = std::iter::from_fn(|| encounters.next_if(|encounter| encounter.trace == index));
        link::reconcile(&ticket.trace, analysis, own, &mut ledger)?;
        publish::enriched(&ticket.trace, analysis, &state.settings, outbox);
        tasks::finish(&ticket.trace, analysis, state, outbox)?;
        release(ticket, outbox);
    }
    ledger.flush()?;
    Ok(waiting)
}

/// A trace that has nothing to do with AI is left without an analysis.
fn analyse(
    traces: &mut [&mut Held],
    state: &State,
    prices: &mut Prices,
    ledger: &mut Ledger<'_>,
) -> Result<(), StoreError> {
    let replies = state.run(&traces.iter_mut().map(|trace| trace::recall(trace, state)).collect::<Vec<_>>())?;
    let mut read: Vec<(&mut Held, Box<Analysis>, trace::Past)> = Vec::new();
    for (trace, reply) in traces.iter_mut().zip(replies) {
        let past = trace::Past::read(&reply, &trace.piece())?;
        trace.unpack();
        past.drop_repeats(trace);
        if trace.has_facts || past.has_context() {
            let analysis = Box::new(Analysis::new(trace, &past, prices));
            read.push((trace, analysis, past));
        }
    }
    identity::apply(read.iter_mut().map(|(trace, analysis, _)| (&**trace, &mut analysis.contexts.all[..])), state)?;
    for (trace, mut analysis, past) in read {
        analysis.find_threads(trace, past);
        // Written before any wait, so that the trace with the task's outcome finds them.
        tasks::parts(trace, &analysis, state).for_each(|part| ledger.write(part));
        trace.analysis = Some(analysis);
    }
    Ok(())
}

fn release(ticket: &Ticket, outbox: &mut Outbox) {
    let trace = &ticket.trace;
    let logs = trace.members.iter().filter(|member| member.is_log).count();
    for (kind, kept, repeated) in
        [("span", trace.members.len() - logs, trace.repeated_spans), ("log", logs, trace.repeated_logs)]
    {
        outbox.count(Tally::items_in(kind), kept + repeated);
        outbox.count(Tally::duplicates(kind), repeated);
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
