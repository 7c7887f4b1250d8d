//! Reads one span or log record, and applies the content policy to it and to all that was read from it.

use bytes::Bytes;
use spanloom_catalog::{Catalog, Entity};
use spanloom_dialects::{Reader, span_messages};
use spanloom_matching::Fingerprinter;
use spanloom_model::envelope::{Identify, Item, STANDARD_KEYS};
use spanloom_model::facts::{Call, Facts, Operation};
use spanloom_model::message::{Exchange, Role};
use spanloom_model::signal::{self, Signal};
use spanloom_model::text::{bounded_name, clip};
use spanloom_model::{Digest, Millis, SpanId, Tenant, TraceId};
use spanloom_otlp::edit::edit_item;
use spanloom_otlp::{self as otlp, Attributes, Error, LogRecord, Resource, Scope, Span};
use spanloom_prompt::pack;
use spanloom_signals::LogSignal;

use crate::ContentMode;
use crate::content::{self, Extent, TAIL_MESSAGES};
use crate::policy::Policy;

const MAX_ERROR_MESSAGE_BYTES: usize = 1_000;

/// What the items of one resource have in common.
pub(crate) struct Source {
    pub tenant: Tenant,
    /// The resource's heading, after the content policy.
    pub heading: Bytes,
    pub service: String,
    pub environment: String,
    pub release: String,
}

#[derive(Default)]
pub(crate) struct Labelled {
    pub trace_id: Option<TraceId>,
    pub item: Item,
    pub signals: Vec<Signal>,
    pub identify: Option<Identify>,
}

pub(crate) struct ItemReader<'a> {
    pub dialects: &'a Reader,
    pub fingerprinter: &'a Fingerprinter,
    pub policy: &'a Policy,
    pub catalog: &'a Catalog,
    pub source: &'a Source,
    pub resource: &'a Resource<'a>,
    pub scope: &'a Scope<'a>,
    pub ingested: Millis,
}

impl ItemReader<'_> {
    pub fn read(&self, signal: otlp::Signal, encoded: Bytes) -> Result<Labelled, Error> {
        let read = |encoded: &Bytes| {
            let pruned = self.pruned(signal, encoded)?;
            let encoded = pruned.as_ref().unwrap_or(encoded);
            if signal == otlp::Signal::Traces { self.span(encoded) } else { self.log(encoded) }
        };
        match read(&encoded) {
            Err(Error::Utf8) => read(&otlp::repair_item(signal, &encoded)?.into()),
            outcome => outcome,
        }
    }

    fn pruned(&self, signal: otlp::Signal, encoded: &[u8]) -> Result<Option<Bytes>, Error> {
        let Some(pruner) = self.policy.pruner() else { return Ok(None) };
        if signal == otlp::Signal::Traces {
            Span::parse(encoded).map(drop)?
        } else {
            LogRecord::parse(encoded).map(drop)?
        }
        Ok(Some(edit_item(signal, encoded, &pruner).into()))
    }

    fn span(&self, encoded: &Bytes) -> Result<Labelled, Error> {
        let span = Span::parse(encoded)?;
        let entity = self.catalog.label(&span);
        let mut facts = self.dialects.span(&span, self.resource, self.scope).map(Box::new);
        if let Some(entity) = entity {
            take_role(facts.get_or_insert_default(), entity);
        }
        let tells_of_failure =
            !span.status_message.is_empty() || span.events.iter().any(|event| event.name.contains("exception"));
        let may_edit = self.policy.may_edit(&span.attributes, tells_of_failure);
        let otlp =
            if may_edit { self.edited(otlp::Signal::Traces, encoded, facts.as_deref(), None) } else { encoded.clone() };
        let edited = may_edit.then(|| Span::parse(&otlp)).transpose()?;
        let published = edited.as_ref().unwrap_or(&span);
        let (mut content, mut prompt) = (None, Bytes::new());
        if let Some(facts) = facts.as_ref().filter(|facts| facts.call.is_some()) {
            let (exchange, extent) = span_exchange(&span, entity);
            if facts.operation() != Operation::Embeddings {
                content = content::reduce(&exchange, extent, self.fingerprinter, self.policy);
            }
            // The prompt comes from the span as it is published, so it holds nothing that the policy took out.
            prompt = match self.policy.mode {
                ContentMode::Drop => Bytes::new(),
                _ if edited.is_none() || otlp == *encoded => pack(&exchange, &otlp),
                _ => pack(&span_exchange(published, entity).0, &otlp),
            };
        }
        if let Some(facts) = &mut facts {
            self.policy.apply_to_facts(facts);
            facts.highlights = entity.map(|entity| entity.highlights(published, Some(&**facts))).unwrap_or_default();
        }
        let evaluations = spanloom_signals::read_span(&span);
        let as_json = |signal| serde_json::to_string(&self.complete(signal)).unwrap_or_default();
        let exception = published.events.iter().rfind(|event| event.name == "exception").map(|event| &event.attributes);
        let mut item = Item {
            otlp: otlp.clone(),
            span_id: span.span_id.number(),
            parent_span_id: span.parent_span_id.map_or(0, SpanId::number),
            start: span.start.0,
            end: span.end.0,
            facts,
            content,
            prompt,
            standard_keys: standard_keys(&span.attributes),
            dropped_attributes: span.dropped_attributes > 0,
            evaluations: evaluations.indirect.into_iter().map(as_json).collect(),
            ..Item::default()
        };
        note_error(&mut item, &published.attributes, exception, published.failed.then_some(published.status_message));
        let signals = evaluations.direct.into_iter().map(|signal| self.complete(signal)).collect();
        Ok(Labelled { trace_id: Some(span.trace_id), item, signals, identify: None })
    }

    fn log(&self, encoded: &Bytes) -> Result<Labelled, Error> {
        let log = LogRecord::parse(encoded)?;
        let signal = spanloom_signals::read_log(&log, self.scope);
        let reading = signal.is_none().then(|| self.dialects.log(&log, self.resource, self.scope)).flatten();
        let may_edit = self.policy.may_edit(&log.attributes, false);
        let facts = reading.as_ref().map(|reading| &reading.facts);
        let otlp =
            if may_edit { self.edited(otlp::Signal::Logs, encoded, facts, signal.as_ref()) } else { encoded.clone() };
        let hash = Digest::of(&[encoded, &self.source.heading]);
        let mut item = Item {
            otlp: otlp.clone(),
            span_id: log.span_id.map_or(0, SpanId::number),
            start: log.time.0,
            end: log.time.0,
            standard_keys: standard_keys(&log.attributes),
            dropped_attributes: log.dropped_attributes > 0,
            log_id: hash.short(),
            ..Item::default()
        };
        if let Some(mut reading) = reading {
            let published = LogRecord::parse(&otlp)?;
            let extent = if reading.fragment { Extent::Fragment } else { Extent::Whole };
            item.content = content::reduce(&reading.exchange, extent, self.fingerprinter, self.policy);
            if reading.fragment {
                item.content.get_or_insert_default().fragment = true;
            }
            self.policy.apply_to_facts(&mut reading.facts);
            item.facts = Some(Box::new(reading.facts));
            note_error(&mut item, &published.attributes, Some(&published.attributes), None);
        }
        let mut labelled = Labelled { trace_id: log.trace_id, item, ..Labelled::default() };
        let or_hash = |id: String| if id.is_empty() { hash.to_string() } else { id };
        match signal {
            Some(LogSignal::Signal(signal)) => {
                labelled.signals.push(self.complete(Signal { id: or_hash(signal.id), ..*signal }))
            }
            Some(LogSignal::Identify(identify)) => {
                let identify = Identify {
                    signal_id: or_hash(identify.signal_id),
                    service: self.source.service.clone(),
                    ..identify
                };
                labelled.identify = Some(self.policy.apply_to_identify(identify));
            }
            None => {}
        }
        Ok(labelled)
    }

    fn edited(&self, kind: otlp::Signal, encoded: &[u8], facts: Option<&Facts>, signal: Option<&LogSignal>) -> Bytes {
        let identity: [&str; 3] = match (facts.map(|facts| &facts.context), signal) {
            (Some(context), _) => [&context.user, &context.session, &context.conversation],
            (_, Some(LogSignal::Signal(signal))) => [&signal.user_id, &signal.session_id, &signal.conversation_id],
            (_, Some(LogSignal::Identify(identify))) => [&identify.user, &identify.session, &identify.anonymous],
            (None, None) => [""; 3],
        };
        edit_item(kind, encoded, &self.policy.editor(self.catalog, &identity)).into()
    }

    fn complete(&self, signal: Signal) -> Signal {
        let Source { tenant, service, environment, release, .. } = self.source;
        self.policy.apply_to_signal(Signal {
            version: signal::VERSION,
            tenant: tenant.clone(),
            ingested: self.ingested,
            service: service.clone(),
            environment: environment.clone(),
            release: release.clone(),
            ..signal
        })
    }
}

/// All the messages of a span, and how many of them need a fingerprint.
fn span_exchange<'a>(span: &Span<'a>, entity: Option<&Entity>) -> (Exchange<'a>, Extent) {
    let has_messages = |exchange: &Exchange<'_>| !exchange.input.is_empty() || !exchange.output.is_empty();
    if let Some(exchange) = entity.and_then(|entity| entity.messages(span)).filter(has_messages) {
        return (exchange, Extent::Whole);
    }
    let exchange = span_messages(span, None);
    // What a call adds starts after the model's last message, which may be further back than the tail reaches.
    let tail = exchange.input.last_chunk::<TAIL_MESSAGES>();
    let adds_more_than_tail = tail.is_some_and(|tail| tail.iter().all(|message| message.role != Role::Assistant));
    (exchange, if adds_more_than_tail { Extent::Whole } else { Extent::Tail })
}

/// A span in a house format is known only by its entity, whose type then says what it does.
fn take_role(facts: &mut Facts, entity: &Entity) {
    (facts.entity_name, facts.entity_type) = (bounded_name(entity.name()), entity.type_name().to_owned());
    if facts.operation() != Operation::None {
        return;
    }
    let operation = match entity.type_name() {
        "model" => Operation::Chat,
        "embedding" => Operation::Embeddings,
        "tool" => Operation::ExecuteTool,
        "agent" => Operation::InvokeAgent,
        "workflow" => Operation::InvokeWorkflow,
        "retriever" => Operation::Retrieval,
        "guardrail" => Operation::Guardrail,
        "evaluator" => Operation::Evaluation,
        _ => return,
    };
    facts.set_operation(operation);
    let name = match operation {
        Operation::Chat | Operation::Embeddings => {
            facts.call.get_or_insert_with(Call::default).summary = false;
            return;
        }
        Operation::ExecuteTool => &mut facts.tool_name,
        Operation::InvokeAgent => &mut facts.context.agent_name,
        Operation::InvokeWorkflow => &mut facts.context.workflow,
        _ => return,
    };
    if name.is_empty() {
        name.clone_from(&facts.entity_name);
    }
}

fn standard_keys(attributes: &Attributes<'_>) -> u32 {
    let candidates = attributes.iter().filter(|found| found.key.starts_with(['g', 'u', 's']));
    candidates
        .filter_map(|found| STANDARD_KEYS.iter().position(|key| *key == found.key))
        .fold(0, |bits, index| bits | 1 << index)
}

/// `failure` is the message of an error status. An exception that was handled does not make a span fail.
fn note_error(item: &mut Item, attributes: &Attributes<'_>, exception: Option<&Attributes<'_>>, failure: Option<&str>) {
    let error_type = attributes.first_text(&["error.type"]);
    item.error = failure.is_some() || error_type.is_some();
    if !item.error {
        return;
    }
    let of_exception = |key: &str| exception?.first_text(&[key]);
    item.error_type = bounded_name(&error_type.or_else(|| of_exception("exception.type")).unwrap_or_default());
    let message =
        failure.filter(|message| !message.is_empty()).map(Into::into).or_else(|| of_exception("exception.message"));
    item.error_message = clip(&message.unwrap_or_default(), MAX_ERROR_MESSAGE_BYTES).to_owned();
}
