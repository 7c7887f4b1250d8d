//! Axiom's forms of feedback and of evaluations.

use serde_json::{Map, Value};
use spanloom_model::Nanos;

// Attributes of the spans of an evaluation run.
pub(crate) const EVALUATOR: &str = "eval.name";
pub(crate) const EVALUATOR_VERSION: &str = "eval.version";
pub(crate) const SCORE_NAME: &str = "eval.score.name";
pub(crate) const SCORE_VALUE: &str = "eval.score.value";
pub(crate) const SCORE_PASSED: &str = "eval.score.passed";

pub(crate) fn is_feedback(object: &Map<String, Value>) -> bool {
    object.get("links").is_some_and(Value::is_object)
}

/// Axiom's `kind` is the type of the value, and its targets are in `links`.
pub(crate) fn to_own_feedback(mut axiom: Map<String, Value>) -> Map<String, Value> {
    let mut links = axiom.remove("links").unwrap_or_default();
    let mut link = |name: &str| links.get_mut(name).map(Value::take).unwrap_or_default();
    let mut properties = match axiom.remove("metadata") {
        Some(Value::Object(metadata)) => metadata,
        _ => Map::new(),
    };
    let extras = [
        ("kind", axiom.remove("kind").unwrap_or_default()),
        ("capability", link("capability")),
        ("step", link("step")),
    ];
    for (name, value) in extras.into_iter().filter(|(_, value)| !value.is_null()) {
        properties.entry(name).or_insert(value);
    }
    axiom.retain(|name, value| name != "_time" || value.as_str().and_then(Nanos::parse).is_some());
    let fields = [("id", "id"), ("name", "name"), ("value", "value"), ("comment", "message"), ("time", "_time")];
    let targets = [
        ("trace_id", "trace_id"),
        ("span_id", "span_id"),
        ("conversation_id", "conversation_id"),
        ("user_id", "userId"),
    ];
    let fields = fields.map(|(ours, theirs)| (ours.to_owned(), axiom.remove(theirs).unwrap_or_default()));
    let targets = targets.map(|(ours, theirs)| (ours.to_owned(), link(theirs)));
    let said = fields.into_iter().chain(targets).filter(|(_, value)| value != "");
    said.chain([("properties".to_owned(), Value::Object(properties))]).collect()
}
