//! The rules that only a whole trace can break, since an ID may be on any of its spans.

use std::collections::BTreeMap;

use spanloom_model::TraceId;
use spanloom_model::facts::Facts;

use super::report::{Example, Place, Report};
use super::rules;

const MAX_TRACES: usize = 500_000;

#[derive(Default)]
struct Trace {
    first_call: Option<Box<Example>>,
    has_conversation: bool,
    /// Something by which its conversation can be inferred.
    has_evidence: bool,
    has_identity: bool,
}

#[derive(Default)]
pub struct Traces {
    traces: BTreeMap<TraceId, Trace>,
    overflowed: bool,
    has_calls: bool,
}

impl Traces {
    pub fn note(&mut self, facts: &Facts, has_prompt: bool, place: &Place<'_>) {
        self.has_calls |= facts.call.is_some();
        let Some(trace_id) = place.trace_id else { return };
        if self.traces.len() >= MAX_TRACES && !self.traces.contains_key(&trace_id) {
            self.overflowed = true;
            return;
        }
        let trace = self.traces.entry(trace_id).or_default();
        let context = &facts.context;
        if facts.operation().is_inference() && trace.first_call.is_none() {
            trace.first_call = Some(Box::new(Example::of(place)));
        }
        trace.has_conversation |= !context.conversation.is_empty();
        trace.has_evidence |=
            has_prompt || facts.call.as_ref().is_some_and(|call| !call.previous_response_id.is_empty());
        trace.has_identity |=
            [&context.user, &context.anonymous, &facts.likely_user, &facts.key_owner].iter().any(|id| !id.is_empty());
    }

    pub fn has_calls(&self) -> bool {
        self.has_calls
    }

    pub fn judge(&self, report: &mut Report) {
        report.trace_limit = self.overflowed.then_some(MAX_TRACES);
        for trace in self.traces.values() {
            let Some(place) = trace.first_call.as_deref().map(Example::place) else { continue };
            if !trace.has_conversation {
                let rule = if trace.has_evidence { &rules::CONVERSATION_ID } else { &rules::NOTHING_TO_GROUP_BY };
                report.add(rule, "", &place);
            }
            if !trace.has_identity {
                report.add(&rules::USER, "", &place);
            }
        }
    }
}
