//! Holds telemetry against the rules. It reads spans as the labeler does, so any library's spelling counts.

mod read;
mod report;
mod rules;
mod spans;
mod traces;

use spanloom_catalog::Catalog;
use spanloom_dialects::Reader;
use spanloom_model::facts::Operation;
use spanloom_otlp::{LogRecord, Resource, Scope, Span};

use report::{Place, Report};
pub use rules::Level;
use traces::Traces;

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Profile {
    /// The OpenTelemetry GenAI conventions
    #[default]
    Otel,
    /// Those, and a capability and step on every chat and tool span
    Axiom,
}

/// Keys whose values change with every request, beside those that the dialects read.
const REQUEST_KEYS: &[&str] = &["request.id", "request_id", "http.request.id", "gen_ai.response.id", "user.email"];

pub struct Linter {
    reader: Reader,
    catalog: Catalog,
    profile: Profile,
    traces: Traces,
    report: Report,
}

/// Where a span or log record came from.
struct Origin<'a> {
    file: &'a str,
    service: &'a str,
    resource: &'a Resource<'a>,
    scope: &'a Scope<'a>,
}

impl Linter {
    pub fn new(reader: Reader, catalog: Catalog, profile: Profile) -> Self {
        Self { reader, catalog, profile, traces: Traces::default(), report: Report::default() }
    }

    pub fn finish(mut self, all_read: bool) -> Report {
        self.traces.judge(&mut self.report);
        if self.report.ai_spans == 0 && !self.traces.has_calls() && all_read {
            self.report.add(&rules::NO_AI_SPANS, "", &Place::default());
        }
        self.report
    }

    fn resource(&mut self, resource: &Resource<'_>, place: &Place<'_>) {
        if place.service.is_empty() || place.service.starts_with("unknown_service") {
            self.report.add(&rules::SERVICE_NAME, "", place);
        }
        for key in resource.attributes.iter().map(|attribute| attribute.key) {
            if self.reader.is_request_key(key) || REQUEST_KEYS.contains(&key) {
                self.report.add(&rules::REQUEST_VALUE_ON_RESOURCE, key, place);
            }
        }
    }

    fn span(&mut self, span: &Span<'_>, origin: &Origin<'_>) {
        let Origin { file, service, resource, scope } = *origin;
        let place =
            Place { file, service, name: span.name, trace_id: Some(span.trace_id), span_id: Some(span.span_id) };
        self.report.spans += 1;
        let house = self.catalog.label(span).and_then(|entity| entity.messages(span));
        let facts = self.reader.span(span, resource, scope);
        let Some(facts) = facts.or_else(|| house.is_some().then(Default::default)) else { return };
        if facts.operation() == Operation::None && house.is_none() {
            return self.traces.note(&facts, false, &place);
        }
        self.report.ai_spans += 1;
        let exchange = house.unwrap_or_else(|| spanloom_dialects::span_messages(span, None));
        let subject = spans::Subject {
            span,
            facts: &facts,
            states_operation: self.reader.states_operation(span, scope),
            profile: self.profile,
        };
        for (rule, detail) in spans::check(&subject).into_iter().chain(spans::check_messages(&exchange)) {
            self.report.add(rule, &detail, &place);
        }
        self.traces.note(&facts, !exchange.input.is_empty(), &place);
    }

    fn log(&mut self, log: &LogRecord<'_>, origin: &Origin<'_>) {
        let Origin { file, service, resource, scope } = *origin;
        self.report.logs += 1;
        let Some(reading) = self.reader.log(log, resource, scope) else { return };
        let place = Place { file, service, name: log.event_name, trace_id: log.trace_id, span_id: log.span_id };
        if reading.fragment && log.span_id.is_none() {
            self.report.add(&rules::MESSAGE_WITHOUT_SPAN, "", &place);
        }
        for (rule, detail) in spans::check_messages(&reading.exchange) {
            self.report.add(rule, &detail, &place);
        }
        self.traces.note(&reading.facts, !reading.exchange.input.is_empty(), &place);
    }
}
