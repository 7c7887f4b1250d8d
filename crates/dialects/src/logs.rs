//! Log records that describe a call to a model.

use std::borrow::Cow;

use spanloom_model::facts::{Facts, Operation};
use spanloom_model::message::Exchange;
use spanloom_otlp::{LogRecord, Resource, Scope, Value};

use crate::operation::{self, Classified};
use crate::{Reader, context, messages};

#[derive(Debug)]
pub struct LogReading<'a> {
    pub facts: Facts,
    pub exchange: Exchange<'a>,
    /// It holds only some messages of a call, which the other log records of its span complete.
    pub fragment: bool,
}

impl Reader {
    /// `None` for any record but a details event or an event for one message.
    pub fn log<'a>(&self, log: &LogRecord<'a>, resource: &Resource<'_>, scope: &Scope<'_>) -> Option<LogReading<'a>> {
        if !messages::is_message_event(log.event_name) {
            return None;
        }
        let is_details = log.event_name == messages::DETAILS_EVENT;
        let mut attributes = Cow::Borrowed(&log.attributes);
        if is_details && matches!(log.body, Value::Map(_)) {
            attributes.to_mut().0.extend(log.body.entries().take(spanloom_otlp::MAX_ITEM_PARTS));
        }
        let found = self.vocabulary.scan(&attributes, "", scope.name);
        let operation = operation::stated(&found).unwrap_or(Operation::Chat);
        let mut facts = self.facts(&found, Classified { operation, guessed: false });
        if log.span_id.is_none() {
            self.fill_from_resource(resource, &mut facts);
        }
        context::set_minted_aside(&mut facts.context, &self.settings, log.trace_id);

        let mut exchange = Exchange::default();
        messages::read_event(log.event_name, &attributes, log.body, &mut exchange);
        let names_call = facts
            .call
            .as_ref()
            .is_some_and(|call| call.usage.is_known() || !call.model().is_empty() || !call.response_id.is_empty());
        let has_both_sides = !exchange.input.is_empty() && !exchange.output.is_empty();
        Some(LogReading { facts, exchange, fragment: !(is_details && (names_call || has_both_sides)) })
    }
}
