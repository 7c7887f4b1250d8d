//! The held traces, and which of them are next.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use spanloom_model::{Digest, Millis};
use spanloom_runner::Clock;

use crate::ResolverSettings;
use crate::hold::Held;

/// More would share their round trips better, and no longer fit in the processor's cache.
const BATCH_TRACES: usize = 192;
const BATCH_BYTES: usize = 4 << 20;
const SWEEP_INTERVAL: Millis = 50;
const LONGEST_RETRY: Millis = 800;

/// Why a trace leaves before its wait is over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    Memory,
    Deadline,
    /// No more input will come.
    End,
}

/// A held trace with its place in the queue.
pub(crate) struct Ticket {
    pub trace: Held,
    pub due: Millis,
    pub urgency: Option<Urgency>,
    /// The other consumers have been told which keys it will give.
    pub announced: bool,
    /// Since when, by the wall clock, it has waited only for a turn that is itself waiting.
    pub behind_since: Option<Millis>,
    pub has_left: bool,
    slot: Digest,
    number: u64,
    held_since: Millis,
    attempts: u32,
    next_attempt: Millis,
}

impl Ticket {
    /// Undoes a run that panicked halfway.
    pub fn restore(&mut self) {
        self.trace.repack();
        self.has_left = false;
        self.announced = false;
    }
}

#[derive(Default)]
pub(crate) struct Queue {
    /// By age.
    tickets: BTreeMap<u64, Box<Ticket>>,
    numbers: HashMap<Digest, u64>,
    next_number: u64,
    untried: BTreeSet<(Millis, u64)>,
    /// Tried, and waiting for an earlier turn.
    waiting: BTreeSet<u64>,
    unannounced: BTreeSet<(Millis, u64)>,
    /// Traces to take next, the first at the end.
    sweep: Vec<u64>,
    next_sweep: Millis,
    pub bytes: usize,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.tickets.len()
    }

    /// All that fell due earlier has left, or has announced its keys.
    pub fn unsettled_since(&self) -> Option<Millis> {
        self.untried.first().into_iter().chain(self.unannounced.first()).map(|(due, _)| *due).min()
    }

    /// All that fell due earlier has left.
    pub fn oldest_due(&self) -> Option<Millis> {
        self.waiting.iter().map(|number| self.tickets[number].due).chain(self.untried_since()).min()
    }

    pub fn untried_since(&self) -> Option<Millis> {
        self.untried.first().map(|(due, _)| *due)
    }

    /// Traces that came before the time was known have been held since now.
    pub fn start_clock(&mut self, now: Millis) {
        if now != 0 {
            self.tickets.values_mut().for_each(|ticket| ticket.held_since = now);
        }
    }

    /// Lets `change` add to a trace, and starts its wait anew.
    pub fn update(
        &mut self,
        slot: Digest,
        now: Millis,
        new: impl FnOnce() -> Held,
        change: impl FnOnce(&mut Held) -> Millis,
    ) {
        let number = *self.numbers.entry(slot).or_insert(self.next_number);
        self.next_number += 1;
        let ticket = self.tickets.entry(number).or_insert_with(|| {
            let trace = new();
            self.bytes += trace.bytes;
            let (urgency, behind_since) = (None, None);
            Box::new(Ticket {
                trace,
                due: 0,
                urgency,
                announced: false,
                behind_since,
                has_left: false,
                slot,
                number,
                held_since: now,
                attempts: 0,
                next_attempt: 0,
            })
        });
        if ticket.attempts > 0 {
            self.waiting.remove(&number);
            self.unannounced.remove(&(ticket.due, number));
        }
        self.untried.remove(&(ticket.due, number));
        self.bytes -= ticket.trace.bytes;
        (ticket.due, ticket.attempts, ticket.announced) = (change(&mut ticket.trace), 0, false);
        self.bytes += ticket.trace.bytes;
        self.untried.insert((ticket.due, number));
    }

    pub fn put_back(&mut self, mut ticket: Box<Ticket>, now: Millis) {
        // A turn behind a waiting one is sure to be answered soon. Any other may be asking for nothing.
        let pause = if ticket.behind_since.is_some() { 0 } else { SWEEP_INTERVAL << ticket.attempts.min(8) };
        (ticket.attempts, ticket.next_attempt) = (ticket.attempts.saturating_add(1), now + pause.min(LONGEST_RETRY));
        self.waiting.insert(ticket.number);
        if !ticket.announced {
            self.unannounced.insert((ticket.due, ticket.number));
        }
        self.bytes += ticket.trace.bytes;
        self.numbers.insert(ticket.slot, ticket.number);
        self.tickets.insert(ticket.number, ticket);
    }

    /// The traces to work on now, in the order in which they started. Empty when there are none.
    #[expect(clippy::vec_box, reason = "tickets move in and out of the queue, and are large")]
    pub fn take_batch(&mut self, clock: &Clock, settings: &ResolverSettings, max_bytes: usize) -> Vec<Box<Ticket>> {
        if self.sweep.is_empty() {
            self.plan_sweep(clock, settings);
        }
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < BATCH_TRACES && bytes < BATCH_BYTES.min(max_bytes) {
            let Some((number, urgency)) = self.next(clock, settings) else { break };
            let Some(mut ticket) = self.remove(number) else { continue };
            ticket.urgency = urgency;
            bytes += ticket.trace.bytes;
            batch.push(ticket);
        }
        batch.sort_by_key(|ticket| (ticket.trace.start, ticket.number));
        batch
    }

    fn next(&mut self, clock: &Clock, settings: &ResolverSettings) -> Option<(u64, Option<Urgency>)> {
        while let Some(number) = self.sweep.pop() {
            if clock.finishing || self.waiting.contains(&number) {
                return Some((number, clock.finishing.then_some(Urgency::End)));
            }
        }
        let (&oldest, ticket) = self.tickets.first_key_value()?;
        if clock.now - ticket.held_since > settings.max_hold.millis() {
            return Some((oldest, Some(Urgency::Deadline)));
        }
        if let Some((_, number)) = self.untried.first().filter(|(due, _)| *due <= clock.arrived) {
            return Some((*number, None));
        }
        // A little room is made at once, so that a full queue does not leave one trace at a time.
        (self.bytes > settings.memory_budget.0 / 16 * 15).then_some((oldest, Some(Urgency::Memory)))
    }

    fn plan_sweep(&mut self, clock: &Clock, settings: &ResolverSettings) {
        if clock.finishing {
            self.sweep = self.tickets.keys().copied().collect();
        } else if clock.now >= self.next_sweep {
            let is_worth_trying = |ticket: &Ticket| {
                ticket.next_attempt <= clock.now
                    || (!ticket.announced && ticket.due <= clock.group_arrived)
                    || ticket.due.saturating_add(settings.link_slack.millis()) <= clock.group_settled
            };
            self.sweep = self.waiting.iter().copied().filter(|number| is_worth_trying(&self.tickets[number])).collect();
            self.next_sweep = clock.now + SWEEP_INTERVAL;
        }
        self.sweep.sort_by_cached_key(|number| std::cmp::Reverse((self.tickets[number].trace.start, *number)));
    }

    fn remove(&mut self, number: u64) -> Option<Box<Ticket>> {
        let ticket = self.tickets.remove(&number)?;
        self.numbers.remove(&ticket.slot);
        if !self.untried.remove(&(ticket.due, number)) {
            self.waiting.remove(&number);
            self.unannounced.remove(&(ticket.due, number));
        }
        self.bytes -= ticket.trace.bytes;
        Some(ticket)
    }
}
