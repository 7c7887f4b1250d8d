//! Finds what an evaluator's span judged, which is the link of its nearest ancestor that has one.

use spanloom_model::signal::Signal;
use spanloom_otlp::{Span, SpanOutline};
use spanloom_runner::{Outbox, Topic};

use super::FailedOutputs;
use crate::analyse::Analysis;
use crate::trace::{Outputs, Trace};

/// Bounds the search for a link. An evaluator's trace is a few spans deep.
const MAX_ANCESTORS: usize = 16;

pub(super) fn write(trace: &Trace, analysis: &Analysis, outbox: &mut Outbox) -> Vec<FailedOutputs> {
    let mut failures = Vec::new();
    for (index, member) in trace.members.iter().enumerate() {
        if member.item.evaluations.is_empty() || !member.outputs.has(Outputs::EVALUATIONS) {
            continue;
        }
        let ancestors = std::iter::successors(Some(index), |index| analysis.tree.parent[*index]).take(MAX_ANCESTORS);
        let encoded = ancestors
            .map(|index| &trace.members[index].item.otlp)
            .find(|span| !SpanOutline::read(span).links.is_empty());
        let linking = encoded.and_then(|span| Span::parse(span).ok());
        for mut signal in member.item.evaluations.iter().filter_map(|json| serde_json::from_str::<Signal>(json).ok()) {
            if let Some((span, link)) = linking.as_ref().and_then(|span| Some((span, span.links.first()?))) {
                signal.trace_id = Some(link.trace_id);
                signal.span_id = Some(link.span_id);
                spanloom_signals::inherit_evaluator(&mut signal.evidence, span);
            }
            if !outbox.push_json(Topic::Signals, trace.tenant.record_key(&signal.id).as_bytes(), &signal) {
                outbox.reject(trace.position(member.offset), "too_large", "an evaluation does not fit in a record");
                failures.push(FailedOutputs { member: index, outputs: Outputs::EVALUATIONS });
            }
        }
    }
    failures
}
