//! Log records that describe a call to a model, or hold some of its messages.

use std::borrow::Cow;

use spanloom_model::facts::{Facts, Operation};
use spanloom_model::message::Exchange;
use spanloom_otlp::{LogRecord, MAX_ITEM_PARTS, Resource, Scope, Value};

use crate::Reader;
use crate::explain::{Explainer, Explanation};
use crate::facts::{self, Observer, Unobserved};
use crate::field::Field;
use crate::format::Holds;
use crate::found::{Found, Item, find_event};
use crate::messages::{self, Messages};
use crate::operation::{self, Basis};

#[derive(Debug)]
pub struct LogReading<'a> {
    pub facts: Facts,
    pub exchange: Exchange<'a>,
    /// It holds only some messages of a call, which other log records complete.
    pub fragment: bool,
    /// What ties it to other log records if it names no trace. It may be empty.
    pub correlation_id: String,
}

/// A log record that some dialect knows as an event.
struct KnownLog<'s, 'a> {
    found: Found<'s, 'a>,
    basis: Basis<'a>,
    holds: Holds,
    messages: Messages<'a>,
}

impl Reader {
    /// `None` for a record that is no dialect's event.
    pub fn log<'a>(
        &'a self,
        log: &LogRecord<'a>,
        resource: &Resource<'_>,
        scope: &Scope<'_>,
    ) -> Option<LogReading<'a>> {
        self.with_known_log(log, scope, |known| {
            let facts = self.log_facts(&known, log, resource, &mut Unobserved);
            let exchange = known.messages.exchange;
            let fragment = known.holds != Holds::Call || !describes_whole_call(&facts, &exchange);
            LogReading { facts, exchange, fragment, correlation_id: known.found.text(Field::CorrelationId) }
        })
    }

    pub fn explain_log(&self, log: &LogRecord<'_>, resource: &Resource<'_>, scope: &Scope<'_>) -> Option<Explanation> {
        self.with_known_log(log, scope, |known| {
            let mut explainer = Explainer::new(self, &known.found, known.basis, resource);
            self.log_facts(&known, log, resource, &mut explainer);
            explainer.finish(&known.messages)
        })
    }

    /// Takes a function, since what was found may borrow a list of attributes that is made here.
    fn with_known_log<'a, T>(
        &'a self,
        log: &LogRecord<'a>,
        scope: &Scope<'_>,
        read: impl FnOnce(KnownLog<'_, 'a>) -> T,
    ) -> Option<T> {
        let item = Item { scope: scope.name, body: log.body, ..Item::of_attributes(&log.attributes) };
        let id = find_event(&self.vocabulary, log.event_name, item)?;
        let event = self.vocabulary.event(id);
        let mut attributes = Cow::Borrowed(&log.attributes);
        if event.holds == Holds::Call && matches!(log.body, Value::Map(_)) {
            attributes.to_mut().0.extend(log.body.entries().take(MAX_ITEM_PARTS));
        }
        let mut found = Found::scanned(&self.vocabulary, Item { attributes: &attributes, ..item }, Some(id));
        let of_event = Basis::Event { dialect: &self.vocabulary.compiled(id.dialect).file };
        let basis =
            operation::classify(&mut found, |_| (event.operation.map_or(Operation::Chat, |name| name.0), of_event));
        let messages = messages::of_log(&found, id, log.event_name);
        Some(read(KnownLog { found, basis, holds: event.holds, messages }))
    }

    fn log_facts<'a>(
        &self,
        known: &KnownLog<'_, 'a>,
        log: &LogRecord<'_>,
        resource: &Resource<'_>,
        observer: &mut impl Observer<'a>,
    ) -> Facts {
        let mut facts = facts::read(&known.found, known.basis, &self.settings, observer);
        // A record with a span gets the resource's values from the root span.
        self.complete_context(&mut facts, Some(resource).filter(|_| log.span_id.is_none()), log.trace_id, observer);
        facts
    }
}

fn describes_whole_call(facts: &Facts, exchange: &Exchange<'_>) -> bool {
    let Some(call) = &facts.call else { return exchange.input.is_empty() == exchange.output.is_empty() };
    let names_call = call.usage.is_known() || !call.model().is_empty() || !call.response_id.is_empty();
    names_call || (!exchange.input.is_empty() && !exchange.output.is_empty())
}
