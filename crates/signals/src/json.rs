//! Feedback as JSON: our own form, and Axiom's.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use spanloom_config::units::Scalar;
use spanloom_model::signal::{Evidence, Signal, SignalKind};
use spanloom_model::text::{bounded_name, clip};
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::{LogBuilder, export_request};
use spanloom_otlp::json_text::{describe, repair_surrogates};

use crate::{Baggage, axiom};

pub(crate) const EVENT_NAME: &str = "spanloom.feedback";
/// How many signals one body of feedback JSON may have.
pub const MAX_SIGNALS: usize = 1_000;
/// How long that body may be.
pub const MAX_JSON_BYTES: usize = 1 << 20;

#[derive(Debug, PartialEq, Eq)]
pub struct FeedbackError(String);

impl std::fmt::Display for FeedbackError {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for FeedbackError {}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Feedback {
    id: Option<Scalar>,
    name: String,
    kind: SignalKind,
    value: Value,
    comment: Option<String>,
    properties: Option<Map<String, Value>>,
    time: Option<Nanos>,
    service: Option<String>,
    #[serde(alias = "responseId")]
    response_id: Option<Scalar>,
    #[serde(alias = "traceId")]
    trace_id: Option<TraceId>,
    #[serde(alias = "spanId")]
    span_id: Option<SpanId>,
    #[serde(alias = "conversationId")]
    conversation_id: Option<Scalar>,
    #[serde(alias = "userId")]
    user_id: Option<Scalar>,
    #[serde(alias = "anonymousId")]
    anonymous_id: Option<Scalar>,
    #[serde(alias = "sessionId")]
    session_id: Option<Scalar>,
    label: Option<String>,
    evaluator: Option<String>,
    evaluator_version: Option<Scalar>,
    rubric_version: Option<Scalar>,
    evidence_refs: Option<Vec<String>>,
    withdrawn: Option<bool>,
}

/// Turns one signal, or a list of them, into an OTLP logs request. `complete` gives the ID and time for one that has
/// none; without it, the content stands for the ID.
pub fn feedback_request(
    json: &str,
    baggage: &Baggage,
    mut complete: impl FnMut() -> Option<(String, Nanos)>,
) -> Result<Vec<u8>, FeedbackError> {
    if json.len() > MAX_JSON_BYTES {
        return Err(FeedbackError(format!("feedback is limited to {MAX_JSON_BYTES} bytes")));
    }
    let repaired = repair_surrogates(json.trim_start_matches('\u{feff}'));
    let mut objects = Vec::new();
    for document in serde_json::Deserializer::from_str(&repaired).into_iter() {
        match document.map_err(|error| FeedbackError(format!("broken JSON: {}", describe(&error))))? {
            Value::Array(list) => objects.extend(list),
            one => objects.push(one),
        }
    }
    if !(1..=MAX_SIGNALS).contains(&objects.len()) {
        return Err(FeedbackError(format!("expected 1 to {MAX_SIGNALS} signals, found {}", objects.len())));
    }
    let mut request = Vec::new();
    for object in objects {
        let mut feedback = Feedback::read(object)?;
        feedback.take_identity(baggage);
        feedback.check()?;
        if let Some((id, time)) = complete() {
            feedback.id.get_or_insert(Scalar(id));
            feedback.time.get_or_insert(time);
        }
        request.extend(feedback.to_request());
    }
    Ok(request)
}

impl Feedback {
    pub(crate) fn read(object: Value) -> Result<Self, FeedbackError> {
        let Value::Object(mut object) = object else { return Err(FeedbackError("a signal is a JSON object".into())) };
        if axiom::is_feedback(&object) {
            object = axiom::to_own_feedback(object);
        }
        object.retain(|_, value| !value.is_null());
        serde_path_to_error::deserialize(Value::Object(object)).map_err(|error| {
            let field = error.path().to_string();
            FeedbackError(format!("field `{}`: {}", clip(&field, 60).escape_debug(), describe(error.inner())))
        })
    }

    fn take_identity(&mut self, baggage: &Baggage) {
        let fill =
            |field: &mut Option<Scalar>, value: &Option<String>| *field = field.take().or(value.clone().map(Scalar));
        // A target in the body is never overruled by a more exact one from the `baggage` header.
        if self.trace_id.is_none() && self.conversation_id.is_none() {
            fill(&mut self.response_id, &baggage.response);
        }
        fill(&mut self.conversation_id, &baggage.conversation);
        fill(&mut self.user_id, &baggage.user);
        fill(&mut self.anonymous_id, &baggage.anonymous);
        fill(&mut self.session_id, &baggage.session);
    }

    fn check(&self) -> Result<(), FeedbackError> {
        let named = [&self.response_id, &self.conversation_id, &self.user_id, &self.anonymous_id, &self.session_id];
        let fault = if self.withdrawn == Some(true) {
            if self.id.as_ref().is_some_and(|Scalar(id)| !id.is_empty()) {
                return Ok(());
            }
            "`withdrawn` needs the `id` of the signal"
        } else if self.name.trim().is_empty() {
            "a signal needs a `name`"
        } else if self.span_id.is_some() && self.trace_id.is_none() {
            "`span_id` needs a `trace_id`"
        } else if self.trace_id.is_none() && named.into_iter().flatten().all(|Scalar(id)| id.is_empty()) {
            "a signal needs one of response_id, trace_id, conversation_id, user_id, anonymous_id and session_id"
        } else {
            return Ok(());
        };
        Err(FeedbackError(fault.into()))
    }

    fn to_request(&self) -> Vec<u8> {
        let mut body = json!(self);
        if let Value::Object(fields) = &mut body {
            fields.retain(|_, value| !value.is_null());
        }
        let log = LogBuilder::new(EVENT_NAME, self.time.unwrap_or_default()).context(self.trace_id, self.span_id);
        export_request(&json!({"service.name": self.service}), "spanloom", &[log.body(&body).build()])
    }

    pub(crate) fn into_signal(self) -> Signal {
        let id = |field: Option<Scalar>| field.map(|Scalar(id)| bounded_name(&id)).unwrap_or_default();
        let evidence = (self.kind == SignalKind::Evaluation).then(|| Evidence {
            criterion: Some(bounded_name(&self.name)),
            score: self.value.as_f64(),
            label: self.label,
            explanation: self.comment.clone(),
            evaluator: self.evaluator,
            evaluator_version: self.evaluator_version.map(|Scalar(version)| version),
            rubric_version: self.rubric_version.map(|Scalar(version)| version),
            evidence_refs: self.evidence_refs.unwrap_or_default(),
        });
        Signal {
            id: id(self.id),
            time: self.time.unwrap_or_default(),
            kind: self.kind,
            name: bounded_name(&self.name),
            value: self.value,
            comment: self.comment.unwrap_or_default(),
            properties: self.properties.unwrap_or_default(),
            evidence: evidence.unwrap_or_default(),
            response_id: id(self.response_id),
            trace_id: self.trace_id,
            span_id: self.span_id,
            conversation_id: id(self.conversation_id),
            user_id: id(self.user_id),
            anonymous_id: id(self.anonymous_id),
            session_id: id(self.session_id),
            withdrawn: self.withdrawn == Some(true),
            ..Signal::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use spanloom_otlp::{LogRecord, Scope, request};

    use super::*;
    use crate::{LogSignal, read_log};

    fn signals(json: &str, header: &str) -> Result<Vec<Signal>, String> {
        let mut baggage = Baggage::default();
        baggage.read(header);
        let request = feedback_request(json, &baggage, || None).map_err(|error| error.to_string())?;
        let read = |item| match read_log(&LogRecord::parse(item).unwrap(), &Scope::default()) {
            Some(LogSignal::Signal(signal)) => *signal,
            _ => panic!("not a signal"),
        };
        Ok(request::items(&request).map(read).collect())
    }

    #[test]
    fn the_body_beats_baggage() {
        let header = "user.id=other,session.id=s,gen_ai.response.id=r";
        let signal = &signals(r#"{"name":"up","userId":7,"conversation_id":"c"}"#, header).unwrap()[0];
        assert_eq!((&*signal.user_id, &*signal.session_id, &*signal.response_id), ("7", "s", ""));
    }

    #[test]
    fn axiom_feedback_keeps_its_target_and_message() {
        let json = r#"[{"event":"feedback","id":"f","name":"helpful","kind":"thumb","value":-1,"message":"no",
            "links":{"trace_id":"0498a24b74ce53cab160b9820c8e6b92","capability":"plan","userId":"u"}}]"#;
        let signal = &signals(json, "").unwrap()[0];
        assert_eq!((&*signal.id, &*signal.comment, &*signal.user_id, &signal.value), ("f", "no", "u", &json!(-1)));
        assert_eq!(signal.properties["capability"], "plan");
        assert!(signal.trace_id.is_some());
    }

    #[test]
    fn an_error_names_the_field_and_not_its_value() {
        let error = signals(r#"{"name":"up","trace_id":"private"}"#, "").unwrap_err();
        assert!(error.contains("trace_id") && !error.contains("private"), "{error}");
        assert!(signals(r#"{"name":"up"}"#, "").unwrap_err().contains("needs one of"));
        assert!(signals(r#"{"name":"up","responce_id":"r"}"#, "").unwrap_err().contains("responce_id"));
    }
}
