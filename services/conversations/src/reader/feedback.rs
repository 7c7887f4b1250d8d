//! Puts feedback on the messages of a transcript.

use std::collections::HashMap;

use spanloom_model::judged::{Answer, Named, closest_answer};
use spanloom_model::record::JoinedBy;
use spanloom_model::{Digest, Nanos, SpanId, TraceId};

use crate::stored::{Call, Feedback};
use crate::transcript::{NodeIndex, Transcript};

/// Sets the `message_id` of the feedback that judges a message, and returns that feedback by its message.
pub(super) fn attach(transcript: &Transcript, feedback: &mut [Feedback]) -> HashMap<NodeIndex, Vec<Feedback>> {
    let calls = Calls::of(transcript);
    let mut by_message: HashMap<NodeIndex, Vec<Feedback>> = HashMap::new();
    for feedback in feedback {
        let judged = feedback.response_record_id.or_else(|| calls.late_answer(feedback));
        if let Some(&node) = judged.and_then(|id| calls.last_message.get(&id)) {
            feedback.message_id = Some(transcript.nodes[node].id);
            by_message.entry(node).or_default().push(feedback.clone());
        }
    }
    by_message
}

#[derive(Default)]
struct Calls<'a> {
    /// By the ID of the call's record.
    last_message: HashMap<Digest, NodeIndex>,
    by_response_id: HashMap<&'a str, &'a Call>,
    by_trace: HashMap<TraceId, Vec<&'a Call>>,
}

impl<'a> Calls<'a> {
    fn of(transcript: &'a Transcript) -> Self {
        let mut calls = Self::default();
        for (index, node) in transcript.nodes.iter().enumerate() {
            for &turn in &node.ending_turns {
                let call = &transcript.turns[turn].call;
                calls.last_message.insert(call.id, index);
                calls.by_response_id.extend(call.response_id.as_deref().map(|id| (id, call)));
                calls.by_trace.entry(call.trace_id).or_default().push(call);
            }
        }
        calls
    }

    /// For feedback that was published with no answer: the one that has come since, if any.
    fn late_answer(&self, feedback: &Feedback) -> Option<Digest> {
        if feedback.joined_by == Some(JoinedBy::Conversation) {
            return None;
        }
        let named = Named { response_id: feedback.response_id.as_deref(), span_id: feedback.span_id };
        let in_trace = feedback.trace_id.and_then(|id| self.by_trace.get(&id)).map_or(&[][..], Vec::as_slice);
        let with_response_id = named.response_id.and_then(|id| self.by_response_id.get(id)).copied();
        // If the feedback service knew the span, it found no call beneath it. A transcript has no span tree to look
        // again.
        let is_in_scope = |_: &Call| feedback.joined_by != Some(JoinedBy::Span);
        let closest = closest_answer(named, in_trace, with_response_id, is_in_scope)?;
        closest.is_judged.then_some(closest.answer.id)
    }
}

impl Answer for Call {
    fn response_id(&self) -> Option<&str> {
        self.response_id.as_deref()
    }

    fn has_span(&self, span_id: SpanId) -> bool {
        self.span_id == Some(span_id) || self.duplicate_span_ids.contains(&span_id)
    }

    fn is_reply(&self) -> bool {
        !self.error && self.is_chat()
    }

    fn end(&self) -> Nanos {
        self.time.after_millis(self.duration_ms)
    }
}
