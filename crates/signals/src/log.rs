//! Log records that are signals. Any other record is left alone.

use serde_json::{Map, Value as Json};
use spanloom_model::envelope::Identify;
use spanloom_model::signal::{Signal, SignalKind};
use spanloom_model::text::bounded_name;
use spanloom_otlp::{Attributes, LogRecord, Scope};

use crate::{evaluation, first_name, json};

const USER_KEYS: &[&str] = &["identity.user.id", "identity.user_id", "user.id", "enduser.id"];
const ANONYMOUS_KEYS: &[&str] = &["identity.anonymous.id", "identity.anonymous_id", "enduser.pseudo.id"];

/// An empty ID is left for the caller to derive.
#[derive(Debug)]
pub enum LogSignal {
    Signal(Box<Signal>),
    Identify(Identify),
}

pub fn read_log(log: &LogRecord<'_>, scope: &Scope<'_>) -> Option<LogSignal> {
    let attributes = &log.attributes;
    let signal = match log.event_name {
        "" => return None,
        json::EVENT_NAME => json::Feedback::read(log.body.to_json()).ok()?.into_signal(),
        evaluation::EVENT_NAME => evaluation::from_result(attributes),
        "introspection.feedback" => feedback(attributes),
        name if name.starts_with("gen_ai.") || !is_from_introspection(attributes, scope) => return None,
        "identify" => return Some(LogSignal::Identify(identify(log))),
        name => Signal { kind: SignalKind::Event, name: bounded_name(name), ..tracked(attributes) },
    };
    let (trace_id, span_id) =
        if signal.trace_id.is_some() { (signal.trace_id, signal.span_id) } else { (log.trace_id, log.span_id) };
    Some(LogSignal::Signal(Box::new(Signal { time: log.time, trace_id, span_id, ..signal })))
}

/// A Collector on the way may have lost the scope, so the shape of the record counts too.
fn is_from_introspection(attributes: &Attributes<'_>, scope: &Scope<'_>) -> bool {
    let has_its_keys =
        || attributes.iter().any(|found| found.key.starts_with("identity.") || found.key.starts_with("properties."));
    scope.name.contains("introspection")
        || attributes.first_text(&["event.id"]).is_some_and(|id| id.starts_with("intro_event_") || has_its_keys())
}

/// Who sent it, and about what, in the keys that all sources share.
pub(crate) fn addressed(attributes: &Attributes<'_>) -> Signal {
    Signal {
        id: first_name(attributes, &["event.id", "log.record.uid"]),
        response_id: first_name(attributes, &["gen_ai.response.id", "gen_ai.request.previous_response_id"]),
        conversation_id: first_name(attributes, &["gen_ai.conversation.id"]),
        user_id: first_name(attributes, USER_KEYS),
        anonymous_id: first_name(attributes, ANONYMOUS_KEYS),
        session_id: first_name(attributes, &["session.id"]),
        agent_name: first_name(attributes, &["gen_ai.agent.name"]),
        task_type: first_name(attributes, &["app.task.type", "gen_ai.task.type"]),
        ..Signal::default()
    }
}

fn under(attributes: &Attributes<'_>, prefix: &str) -> Map<String, Json> {
    attributes
        .iter()
        .filter_map(|found| Some((found.key.strip_prefix(prefix)?.to_owned(), found.value.to_json())))
        .collect()
}

fn tracked(attributes: &Attributes<'_>) -> Signal {
    let properties = under(attributes, "properties.");
    Signal { value: properties.get("value").cloned().unwrap_or_default(), properties, ..addressed(attributes) }
}

fn feedback(attributes: &Attributes<'_>) -> Signal {
    let mut signal = tracked(attributes);
    signal.properties.retain(|name, _| !matches!(name.as_str(), "name" | "comments" | "value"));
    signal.comment = attributes.first_text(&["properties.comments"]).unwrap_or_default().into_owned();
    signal.name = bounded_name(&attributes.first_text(&["properties.name"]).unwrap_or("feedback".into()));
    signal
}

fn identify(log: &LogRecord<'_>) -> Identify {
    let signal = addressed(&log.attributes);
    let traits = under(&log.attributes, "context.traits.");
    Identify {
        signal_id: signal.id,
        time: log.time.0,
        service: String::new(),
        user: signal.user_id,
        anonymous: signal.anonymous_id,
        session: signal.session_id,
        traits: if traits.is_empty() { String::new() } else { Json::Object(traits).to_string() },
    }
}
