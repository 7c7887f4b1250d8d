//! From a span to its facts.

use spanloom_model::facts::{Facts, Operation, Usage};
use spanloom_model::text::bounded_name;
use spanloom_otlp::{Event, Resource, Scope, Span};

use crate::dialect::Field;
use crate::libraries::introspection;
use crate::operation::{self, Classified};
use crate::vocabulary::{Found, Vocabulary};
use crate::{DialectSettings, call, context, messages};

const MAX_LIMIT_EVENTS: usize = 8;

/// Scopes of the instrumentations that can send messages as log records.
const LOGGING_SCOPES: &[&str] = &["opentelemetry.", "@opentelemetry/", "io.opentelemetry.", "gcp.vertex.agent"];

#[derive(Debug)]
pub struct Reader {
    pub(crate) vocabulary: Vocabulary,
    pub(crate) settings: DialectSettings,
}

impl Reader {
    pub fn new(settings: &DialectSettings) -> Result<Self, String> {
        settings.check()?;
        Ok(Self { vocabulary: Vocabulary::new(settings), settings: settings.clone() })
    }

    /// `None` for a span that has nothing to do with AI and names nobody.
    pub fn span(&self, span: &Span<'_>, resource: &Resource<'_>, scope: &Scope<'_>) -> Option<Facts> {
        let found = self.vocabulary.scan(&span.attributes, span.name, scope.name);
        let is_root = span.parent_span_id.is_none();
        let has_message_events = span.events.iter().any(|event| messages::is_message_event(event.name));
        let mut facts = if found.any || has_message_events {
            self.facts(&found, operation::classify(&found, has_message_events))
        } else if is_root || !span.events.is_empty() {
            Facts::default()
        } else {
            return None;
        };
        if let Some(call) = facts.call.as_mut().filter(|_| span.failed)
            && (call.usage.input, call.usage.output.unwrap_or(0)) == (Some(0), 0)
        {
            // Some libraries write zeros where no usage came back.
            call.usage = Usage::default();
        }
        facts.limits = limits(&span.events);
        // On the root alone, the resource's values reach every span by inheritance and lose to any span's own.
        if is_root || facts.parents_may_be_dropped {
            self.fill_from_resource(resource, &mut facts);
        }
        context::set_minted_aside(&mut facts.context, &self.settings, Some(span.trace_id));
        facts.parents_may_be_dropped |= facts.context.minted_conversation.starts_with(introspection::MINTED_PREFIX);
        if facts.operation().is_inference()
            && let Some(call) = &mut facts.call
        {
            call.content_in_logs = may_log_content(&found) && !has_message_events && !messages::in_attributes(&found);
        }
        (facts.operation() != Operation::None || facts != Facts::default()).then_some(facts)
    }

    /// Whether the span says what it does, or comes from a library whose ways are known.
    pub fn states_operation(&self, span: &Span<'_>, scope: &Scope<'_>) -> bool {
        let found = self.vocabulary.scan(&span.attributes, span.name, scope.name);
        let is_known_scope = found.dialects().flat_map(|dialect| dialect.scopes).any(|own| scope.name.starts_with(own));
        is_known_scope || operation::stated(&found).is_some()
    }

    /// Whether the key names a user, session, conversation or task, or holds content: none of it describes a process.
    pub fn is_request_key(&self, key: &str) -> bool {
        use Field::{Anonymous, Conversation, Session, Task, ThreadSession, User};
        self.vocabulary.fields(key).any(|field| {
            field.is_content() || matches!(field, User | Anonymous | Session | ThreadSession | Conversation | Task)
        })
    }

    pub(crate) fn facts(&self, found: &Found<'_, '_>, classified: Classified) -> Facts {
        let operation = classified.operation;
        let mut facts = Facts {
            operation: operation.into(),
            context: context::read(found, &self.settings),
            call: call::read(found, classified),
            task_outcome: found.text(Field::TaskOutcome),
            workflow_description: found.text(Field::WorkflowDescription),
            ..Facts::default()
        };
        if operation == Operation::ExecuteTool {
            facts.tool_name = found.text(Field::ToolName);
        }
        found.dialects().for_each(|dialect| (dialect.refine)(found, &mut facts));
        operation::name_subject(found, &mut facts);
        if let Some(call) = &mut facts.call {
            call.usage.make_inclusive();
        }
        facts
    }

    pub(crate) fn fill_from_resource(&self, resource: &Resource<'_>, facts: &mut Facts) {
        let found = self.vocabulary.scan(&resource.attributes, "", "");
        if found.any {
            context::fill(&mut facts.context, context::read(&found, &self.settings));
        }
    }
}

/// Up to version 1.36 the conventions, which then said `gen_ai.system`, had no other place for messages.
fn may_log_content(found: &Found<'_, '_>) -> bool {
    LOGGING_SCOPES.iter().any(|scope| found.scope.starts_with(scope))
        || (found.dialects().count() == 1 && found.attributes.get("gen_ai.system").is_some())
}

fn limits(events: &[Event<'_>]) -> Vec<String> {
    let names = events.iter().map(|event| event.name).filter(|name| tells_of_limit(name));
    names.take(MAX_LIMIT_EVENTS).map(bounded_name).collect()
}

fn tells_of_limit(name: &str) -> bool {
    let has = |words: &[&str]| name.split(['.', '_']).any(|word| words.contains(&word));
    ["agent.", "workflow.", "gen_ai.", "app."].iter().any(|prefix| name.starts_with(prefix))
        && has(&["budget", "loop", "limit", "max"])
        && has(&["exhausted", "exceeded", "reached", "detected", "hit", "limit", "max"])
        && !has(&["rate"])
}
