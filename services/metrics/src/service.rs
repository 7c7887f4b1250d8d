//! The `metrics` service: records in, observations out.

use spanloom_model::record::Record;
use spanloom_runner::{Accepted, Backlog, Clock, Failure, Input, Outbox, Service, Subscription, Tally, Topic};
use spanloom_store::StoreError;

use crate::batch::Batch;
use crate::registry::Registry;

const KIND: &str = "record";

pub struct Metrics {
    registry: Registry,
    uncommitted: Batch,
}

impl Metrics {
    pub fn new(registry: Registry) -> Self {
        Self { uncommitted: Batch::new(registry.settings()), registry }
    }
}

impl Service for Metrics {
    fn subscription(&self) -> Subscription {
        Subscription::new("metrics", &[Topic::Records])
    }

    fn accept(&mut self, input: &Input<'_>, outbox: &mut Outbox) -> Result<Accepted, Failure> {
        outbox.count(Tally::items_in(KIND), 1);
        match Record::parse(input.payload) {
            Ok(ref record) => self.uncommitted.add(record),
            Err(error) => {
                outbox.count(Tally::dead_lettered(KIND), 1);
                return Err(error.into());
            }
        }
        outbox.count(Tally::items_out(KIND), 1);
        outbox.note_ingested(input.ingested);
        Ok(Accepted::Done)
    }

    fn advance(&mut self, clock: &Clock, _: &mut Outbox) -> Result<(), StoreError> {
        self.registry.sweep(clock.now);
        Ok(())
    }

    fn committed(&mut self) {
        self.registry.apply(&self.uncommitted);
        self.uncommitted.clear();
    }

    fn backlog(&self) -> Backlog {
        Backlog { full: self.uncommitted.is_full(), ..Backlog::default() }
    }

    fn reset(&mut self) {
        self.uncommitted.clear();
    }
}
