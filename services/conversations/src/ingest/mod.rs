//! The `conversations` service: records and enriched spans in, summaries out.

mod batch;
mod change;
mod entries;
mod prompts;
mod publish;

use std::sync::Arc;

use spanloom_model::Millis;
use spanloom_runner::{
    Accepted, Backlog, Clock, Failure, Input, Outbox, Position, Service, Subscription, Tally, Topic,
};
use spanloom_store::{Keyspace, Store, StoreError};

use self::change::Change;
use self::publish::Publisher;
use crate::ConversationsSettings;
use crate::shelf::Shelf;

const KIND: &str = "record";
const BATCH_CHANGES: usize = 2_000;
const BATCH_BYTES: usize = 16 << 20;

/// Something that a limit or an erasure kept out of the store.
const fn left_out(cause: &'static str) -> Tally {
    Tally { metric: "spanloom_conversations_left_out_total", label: ("cause", cause) }
}

pub struct Conversations {
    shelf: Shelf,
    held: Held,
    publisher: Publisher,
}

#[derive(Default)]
struct Held {
    inputs: Vec<(Position, Millis)>,
    changes: Vec<Change>,
    records: usize,
    bytes: usize,
}

impl Conversations {
    pub fn new(settings: &ConversationsSettings, store: Arc<dyn Store>, keyspace: Keyspace) -> Self {
        Self { shelf: Shelf::new(settings, store, keyspace), held: Held::default(), publisher: Publisher::default() }
    }

    fn read_record(&mut self, input: &Input<'_>, outbox: &mut Outbox) -> Result<Vec<Change>, Failure> {
        outbox.count(Tally::items_in(KIND), 1);
        let change = Change::of_record(input, &self.shelf.settings)
            .inspect_err(|_| outbox.count(Tally::dead_lettered(KIND), 1))?;
        match change {
            Some(_) => self.held.records += 1,
            None => outbox.count(Tally::items_out(KIND), 1),
        }
        Ok(Vec::from_iter(change))
    }
}

impl Service for Conversations {
    fn subscription(&self) -> Subscription {
        let keeps_traces = self.shelf.settings.max_trace_entries > 0;
        let topics: &[Topic] = if keeps_traces { &[Topic::Records, Topic::Spans] } else { &[Topic::Records] };
        Subscription { needs_store: true, ..Subscription::new("conversations", topics) }
    }

    fn accept(&mut self, input: &Input<'_>, outbox: &mut Outbox) -> Result<Accepted, Failure> {
        let changes = match input.topic {
            Topic::Spans => prompts::read(input, &self.shelf.settings),
            _ => self.read_record(input, outbox)?,
        };
        if changes.is_empty() {
            return Ok(Accepted::Done);
        }
        self.held.bytes += input.payload.len();
        self.held.inputs.push((input.position, input.ingested));
        self.held.changes.extend(changes);
        Ok(Accepted::Held)
    }

    fn advance(&mut self, clock: &Clock, outbox: &mut Outbox) -> Result<(), StoreError> {
        let held = std::mem::take(&mut self.held);
        let written = batch::write(&self.shelf, held.changes, outbox)?;
        self.publisher.publish(&self.shelf, written.conversations, clock.now, outbox)?;
        outbox.count(Tally::duplicates(KIND), written.duplicates);
        outbox.count(Tally::items_out(KIND), held.records - written.duplicates);
        for (position, ingested) in held.inputs {
            outbox.release(position);
            outbox.note_ingested(ingested);
        }
        Ok(())
    }

    fn committed(&mut self) {
        self.publisher.committed();
    }

    fn reset(&mut self) {
        self.held = Held::default();
        self.publisher.reset();
    }

    fn backlog(&self) -> Backlog {
        let Held { inputs, changes, bytes, .. } = &self.held;
        let full = changes.len() >= BATCH_CHANGES || *bytes >= BATCH_BYTES;
        Backlog { held: inputs.len(), bytes: *bytes, full, unsettled_since: None }
    }
}
