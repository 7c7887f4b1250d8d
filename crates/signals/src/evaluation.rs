//! Evaluations: `gen_ai.evaluation.result` events, and spans that score another span.

use serde_json::Value as Json;
use spanloom_model::signal::{Evidence, Signal, SignalKind};
use spanloom_model::text::bounded_name;
use spanloom_model::{Digest, Nanos};
use spanloom_otlp::{Attributes, Span, Value};

use crate::log::addressed;
use crate::{axiom, first_name};

pub(crate) const EVENT_NAME: &str = "gen_ai.evaluation.result";
const NAME_KEYS: &[&str] = &["gen_ai.evaluation.name", axiom::SCORE_NAME];
const MAX_EVIDENCE_REFS: usize = 100;

#[derive(Debug, Default)]
pub struct SpanSignals {
    /// Their target is known.
    pub direct: Vec<Signal>,
    /// The span is an evaluator's. Its target is the link of an ancestor, if any has one.
    pub indirect: Vec<Signal>,
}

pub fn read_span(span: &Span<'_>) -> SpanSignals {
    let is_evaluator = span.attributes.iter().any(|found| NAME_KEYS.contains(&found.key));
    let results = span.events.iter().filter(|event| event.name == EVENT_NAME);
    let mut found: Vec<(Signal, Nanos)> = results.map(|event| (from_result(&event.attributes), event.time)).collect();
    if is_evaluator && found.is_empty() {
        found.push((from_result(&span.attributes), span.end));
    }
    let mut signals = SpanSignals::default();
    for (index, (mut signal, time)) in found.into_iter().enumerate() {
        signal.time = if time == Nanos(0) { span.end } else { time };
        if signal.id.is_empty() {
            signal.id = Digest::of(&[&span.trace_id.0, &span.span_id.0, &(index as u64).to_le_bytes()]).to_string();
        }
        let operation = span.attributes.get("gen_ai.operation.name").and_then(Value::as_str);
        // A span that does an app's work may have links too, and they say nothing of what was judged.
        let judges_another = operation.is_none_or(|operation| operation.contains("eval"));
        let link = span.links.first().filter(|_| judges_another);
        signal.trace_id = Some(link.map_or(span.trace_id, |link| link.trace_id));
        signal.span_id = Some(link.map_or(span.span_id, |link| link.span_id));
        let is_indirect = is_evaluator && judges_another && link.is_none();
        if is_indirect { &mut signals.indirect } else { &mut signals.direct }.push(signal);
    }
    signals
}

/// Takes the evaluator's name and version from the ancestor that links to what was judged, where they are missing.
pub fn inherit_evaluator(evidence: &mut Evidence, ancestor: &Span<'_>) {
    let name = |key: &str| ancestor.attributes.first_text(&[key]).map(|name| bounded_name(&name));
    evidence.evaluator = evidence.evaluator.take().or_else(|| name(axiom::EVALUATOR));
    evidence.evaluator_version = evidence.evaluator_version.take().or_else(|| name(axiom::EVALUATOR_VERSION));
}

/// The conventions have no keys for evaluators and rubrics, so any prefix will do for those.
pub(crate) fn from_result(attributes: &Attributes<'_>) -> Signal {
    let text = |keys: &[&str]| attributes.first_text(keys).map(String::from);
    let ending_in = |endings: &[&str]| {
        let fits = |key: &str| endings.iter().any(|ending| key.replace('_', ".").ends_with(ending));
        attributes.iter().find(|found| fits(found.key)).map(|found| found.value)
    };
    let name_ending_in = |endings: &[&str]| ending_in(endings).map(|value| bounded_name(&value.to_text()));
    let value = ["gen_ai.evaluation.score.value", axiom::SCORE_VALUE].iter().find_map(|key| attributes.get(key));
    let score =
        value.and_then(
            |value| if let Value::Bool(passed) = value { Some(u8::from(passed).into()) } else { value.as_number() },
        );
    let passed =
        attributes.get(axiom::SCORE_PASSED).map(|passed| if passed == Value::Bool(true) { "pass" } else { "fail" });
    let label = text(&["gen_ai.evaluation.score.label"]).map(|label| bounded_name(&label)).or(passed.map(String::from));
    let name = first_name(attributes, NAME_KEYS);
    let name = if name.is_empty() { "evaluation".to_owned() } else { name };
    let evidence = Evidence {
        criterion: Some(name.clone()),
        score,
        label: label.clone(),
        explanation: text(&["gen_ai.evaluation.explanation"]),
        evaluator: name_ending_in(&["evaluator", "evaluator.name", "evaluator.id"])
            .or_else(|| name_ending_in(&[axiom::EVALUATOR])),
        evaluator_version: name_ending_in(&["evaluator.version", axiom::EVALUATOR_VERSION]),
        rubric_version: name_ending_in(&["rubric.version"]),
        evidence_refs: ending_in(&["evidence", "evidence.refs", "evidence.ref", "evidence.references", "evidence.ids"])
            .map(references)
            .unwrap_or_default(),
    };
    let value = score.map(Json::from).or(label.map(Json::from)).unwrap_or_default();
    let failure = text(&["error.type"]).map(|failure| ("error_type".to_owned(), Json::from(bounded_name(&failure))));
    let comment = evidence.explanation.clone().unwrap_or_default();
    let properties = failure.into_iter().collect();
    Signal { kind: SignalKind::Evaluation, name, value, comment, properties, evidence, ..addressed(attributes) }
}

fn references(value: Value<'_>) -> Vec<String> {
    let all: Vec<String> = match value {
        Value::Array(_) => value.items().map(|item| item.to_text().into_owned()).collect(),
        _ => serde_json::from_str(&value.to_text()).unwrap_or_else(|_| vec![value.to_text().into_owned()]),
    };
    all.iter().take(MAX_EVIDENCE_REFS).map(|reference| bounded_name(reference)).collect()
}
