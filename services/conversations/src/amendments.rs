//! What `amend` records add to the spans and calls that were stored before them. It is applied when those are read.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use spanloom_model::record::{Record, RecordError};
use spanloom_model::{Digest, SpanId, TraceId};

use crate::content::MessageRef;
use crate::stored::{Call, Span, Turn, is_false};

/// The fields of an `amend` record that the API serves for a span or a call.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Amendment {
    pub id: Digest,
    trace_id: TraceId,
    span_ids: Vec<SpanId>,
    user_id: Option<String>,
    #[serde(default, skip_serializing_if = "is_false")]
    replaces_user: bool,
    session_id: Option<String>,
    agent_name: Option<String>,
    workflow_name: Option<String>,
    task_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    twin: Option<Twin>,
}

/// Another trace's description of a call.
#[derive(Debug, Serialize, Deserialize)]
struct Twin {
    call: Digest,
    duplicate_id: Digest,
    follows: Option<Digest>,
    /// The conversation under which its messages are stored.
    conversation_id: Option<String>,
    messages: Vec<MessageRef>,
}

impl Amendment {
    pub fn of(record: &Record<'_>, messages: Vec<MessageRef>) -> Result<Self, RecordError> {
        let follows = record.follows.decode()?;
        let conversation_id = record.conversation_id.owned();
        let ids = record.response_record_id.decode()?.zip(record.duplicate_record_id.decode()?);
        Ok(Self {
            twin: ids.map(|(call, duplicate_id)| Twin { call, duplicate_id, follows, conversation_id, messages }),
            id: record.id.require("id")?,
            trace_id: record.trace_id.require("trace_id")?,
            span_ids: record.span_ids.decode_or_default()?,
            user_id: record.user_id.owned(),
            replaces_user: record.replaces.decode_or_default()?.iter().any(|name| name == "user_id"),
            session_id: record.session_id.owned(),
            agent_name: record.agent_name.owned(),
            workflow_name: record.workflow_name.owned(),
            task_id: record.task_id.owned(),
        })
    }
}

pub(crate) struct Amendments<'a> {
    by_span: HashMap<(TraceId, SpanId), Vec<&'a Amendment>>,
    /// By either of their IDs.
    twins: HashMap<Digest, &'a Twin>,
}

impl<'a> Amendments<'a> {
    pub fn new(all: &'a mut [Amendment]) -> Self {
        // The store returns them in any order.
        all.sort_by_key(|amendment| amendment.id);
        let mut by_span: HashMap<_, Vec<_>> = HashMap::new();
        for amendment in &*all {
            for span_id in &amendment.span_ids {
                by_span.entry((amendment.trace_id, *span_id)).or_default().push(amendment);
            }
        }
        let twins = all.iter().filter_map(|amendment| amendment.twin.as_ref());
        Self { by_span, twins: twins.flat_map(|twin| [(twin.call, twin), (twin.duplicate_id, twin)]).collect() }
    }

    fn of(&self, trace_id: TraceId, span_id: Option<SpanId>) -> &[&'a Amendment] {
        span_id.and_then(|span_id| self.by_span.get(&(trace_id, span_id))).map_or(&[], Vec::as_slice)
    }

    pub fn apply_to_turn(&self, turn: &mut Turn) {
        let call = &mut turn.call;
        self.apply_to_call(call);
        if let Some(twin) = self.twins.get(&call.id) {
            call.follows = call.follows.or(twin.follows);
            if turn.messages.is_empty() && !twin.messages.is_empty() {
                turn.messages.clone_from(&twin.messages);
                call.conversation_id.clone_from(&twin.conversation_id);
            }
        }
        call.follows = call.follows.map(|id| self.twins.get(&id).map_or(id, |twin| twin.call));
    }

    pub fn apply_to_call(&self, call: &mut Call) {
        self.of(call.trace_id, call.span_id)
            .iter()
            .for_each(|amendment| fill(&mut call.agent_name, &amendment.agent_name));
    }

    pub fn apply_to_span(&self, trace_id: TraceId, span: &mut Span) {
        for amendment in self.of(trace_id, Some(span.span_id)) {
            span.user_id.take_if(|_| amendment.replaces_user);
            fill(&mut span.user_id, &amendment.user_id);
            fill(&mut span.session_id, &amendment.session_id);
            fill(&mut span.agent_name, &amendment.agent_name);
            fill(&mut span.workflow_name, &amendment.workflow_name);
            fill(&mut span.task_id, &amendment.task_id);
        }
    }
}

fn fill(own: &mut Option<String>, other: &Option<String>) {
    if own.is_none() {
        own.clone_from(other);
    }
}
