//! The `conversations` service: records and enriched spans in, summaries out.

mod batch;
mod change;
mod entries;
mod prompts;
mod publish;
mod revisions;

use std::collections::BTreeSet;
use std::sync::Arc;

use spanloom_model::Millis;
use spanloom_runner::{
    Accepted, Backlog, Clock, Failure, Input, Outbox, PANICKED, Position, Service, Subscription, Tally, Topic,
    isolate_panics,
};
use spanloom_store::{Keyspace, Store, StoreError};

use self::change::Change;
use self::publish::Publisher;
use crate::ConversationsSettings;
use crate::keys::ConversationRef;
use crate::storage::Storage;

const KIND: &str = "record";
/// A batch is written once it reaches either size, which bounds the memory that it holds.
const BATCH_CHANGES: usize = 2_000;
const BATCH_BYTES: usize = 16 << 20;

/// Something that a limit or an erasure kept out of the store.
const fn left_out(cause: &'static str) -> Tally {
    Tally { metric: "spanloom_conversations_left_out_total", label: ("cause", cause) }
}

pub struct Conversations {
    storage: Storage,
    held: Held,
    publisher: Publisher,
}

#[derive(Default)]
struct Held {
    inputs: Vec<HeldInput>,
    changes: usize,
    bytes: usize,
}

struct HeldInput {
    position: Position,
    ingested: Millis,
    /// From the records topic, and not the spans topic.
    is_record: bool,
    changes: Vec<Change>,
}

impl Conversations {
    pub fn new(settings: &ConversationsSettings, store: Arc<dyn Store>, keyspace: Keyspace) -> Self {
        Self {
            storage: Storage::new(settings, store, keyspace),
            held: Held::default(),
            publisher: Publisher::default(),
        }
    }

    fn read_record(&mut self, input: &Input<'_>, outbox: &mut Outbox) -> Result<Vec<Change>, Failure> {
        outbox.count(Tally::items_in(KIND), 1);
        let change = Change::of_record(input, &self.storage.settings)
            .inspect_err(|_| outbox.count(Tally::dead_lettered(KIND), 1))?;
        outbox.count(Tally::items_out(KIND), usize::from(change.is_none()));
        Ok(Vec::from_iter(change))
    }

    /// Returns the conversations that changed.
    fn store(&self, inputs: &mut [HeldInput], outbox: &mut Outbox) -> Result<BTreeSet<ConversationRef>, StoreError> {
        let mut changed = BTreeSet::new();
        let write = |inputs: &mut [HeldInput], outbox: &mut Outbox| {
            revisions::relocate(&self.storage, inputs.iter_mut().flat_map(|input| &mut input.changes))?;
            let written =
                batch::write(&self.storage, inputs.iter().flat_map(|input| &input.changes).collect(), outbox)?;
            outbox.count(Tally::duplicates(KIND), written.duplicates);
            outbox.count(
                Tally::items_out(KIND),
                inputs.iter().filter(|input| input.is_record).count() - written.duplicates,
            );
            changed.extend(written.conversations);
            Ok(())
        };
        for panicked in isolate_panics(inputs, outbox, write, |_| ())? {
            outbox.count(Tally::dead_lettered(KIND), usize::from(inputs[panicked].is_record));
            outbox.reject(inputs[panicked].position, "internal_error", PANICKED);
        }
        Ok(changed)
    }
}

impl Service for Conversations {
    fn subscription(&self) -> Subscription {
        let keeps_traces = self.storage.settings.max_trace_entries > 0;
        let topics: &[Topic] = if keeps_traces { &[Topic::Records, Topic::Spans] } else { &[Topic::Records] };
        Subscription {
            needs_store: true,
            compacted_output: Some(Topic::Conversations),
            ..Subscription::new("conversations", topics)
        }
    }

    fn accept(&mut self, input: &Input<'_>, outbox: &mut Outbox) -> Result<Accepted, Failure> {
        let changes = match input.topic {
            Topic::Spans => prompts::read(input, &self.storage.settings),
            _ => self.read_record(input, outbox)?,
        };
        if changes.is_empty() {
            return Ok(Accepted::Done);
        }
        self.held.bytes += input.payload.len();
        self.held.changes += changes.len();
        let is_record = input.topic != Topic::Spans;
        self.held.inputs.push(HeldInput { position: input.position, ingested: input.ingested, is_record, changes });
        Ok(Accepted::Held)
    }

    fn advance(&mut self, clock: &Clock, outbox: &mut Outbox) -> Result<(), StoreError> {
        let mut inputs = std::mem::take(&mut self.held).inputs;
        let changed = self.store(&mut inputs, outbox)?;
        self.publisher.publish(&self.storage, changed, clock.now, outbox)?;
        for input in inputs {
            outbox.release(input.position);
            outbox.note_ingested(input.ingested);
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
        let full = *changes >= BATCH_CHANGES || *bytes >= BATCH_BYTES;
        Backlog { held: inputs.len(), bytes: *bytes, full, ..Backlog::default() }
    }
}
