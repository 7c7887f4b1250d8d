//! Traces, sessions, and what a model was sent.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::Serialize;
use spanloom_model::message::Role;
use spanloom_model::{Digest, SpanId, Tenant, TraceId};
use spanloom_store::{Op, StoreError};

use super::list::RankedPage;
use super::message::{Message, MessageBodies};
use super::{ConversationReader, Paging};
use crate::amendments::Amendments;
use crate::content::MessageRef;
use crate::keys::{Field, List, field_name, tag};
use crate::stored::{Call, Feedback, Prompt, Span, Turn, decode};
use crate::summary::Summary;

const SESSION_CONVERSATIONS: usize = 100;

#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct Trace {
    trace_id: TraceId,
    /// By their start. A parent may be missing.
    spans: Vec<Span>,
    calls: Vec<Call>,
    feedback: Vec<Feedback>,
    /// The trace reached its size limit.
    truncated: bool,
}

#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct Session {
    id: String,
    /// The latest 100. The list of conversations pages through all of them.
    conversations: Vec<Summary>,
    /// The latest comes first.
    traces: Vec<Trace>,
    /// Leads to earlier traces.
    next_cursor: Option<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct CallMessages {
    /// In the order sent, system prompts first.
    input: Vec<Message>,
    output: Vec<Message>,
    /// False when the span does not hold the whole prompt; `input` then has only what the call added.
    whole_input: bool,
    /// How many of the earliest messages, after the system prompts, are left out of `input`.
    omitted: usize,
}

impl ConversationReader {
    pub(crate) fn trace(&self, tenant: &Tenant, id: TraceId) -> Result<Option<Trace>, StoreError> {
        self.read_trace(id, self.storage.store.run_one(Op::GetAllFields(self.storage.keys.trace(tenant, id)))?.fields())
    }

    fn read_trace(&self, trace_id: TraceId, fields: Vec<Field>) -> Result<Option<Trace>, StoreError> {
        let truncated = fields.len() >= self.storage.settings.max_trace_entries;
        let mut trace = Trace { trace_id, spans: Vec::new(), calls: Vec::new(), feedback: Vec::new(), truncated };
        let mut amendments = Vec::new();
        for (name, value) in fields {
            match name.first() {
                Some(&tag::SPAN) => trace.spans.extend(decode(&value)?),
                Some(&tag::TURN) => trace.calls.extend(decode::<Turn>(&value)?.map(|turn| turn.call)),
                Some(&tag::FEEDBACK) => trace.feedback.extend(decode(&value)?),
                Some(&tag::AMENDMENT) => amendments.extend(decode(&value)?),
                _ => {}
            }
        }
        trace.spans.sort_by_key(|span| (span.time, span.span_id));
        trace.calls.sort_by_key(|call| (call.time, call.id));
        Feedback::keep_current(&mut trace.feedback);
        let amendments = Amendments::new(&mut amendments);
        trace.spans.iter_mut().for_each(|span| amendments.apply_to_span(trace_id, span));
        trace.calls.iter_mut().for_each(|call| amendments.apply_to_call(call));
        Ok((!trace.spans.is_empty() || !trace.calls.is_empty()).then_some(trace))
    }

    pub(crate) fn session(&self, tenant: &Tenant, id: &str, paging: &Paging) -> Result<Option<Session>, StoreError> {
        let filters = BTreeSet::from([List::Session(id.to_owned())]);
        let conversations =
            self.list(tenant, &filters, Paging { after: None, limit: SESSION_CONVERSATIONS })?.conversations;
        let RankedPage { members, has_more } = self.ranked(&self.storage.keys.session_traces(tenant, id), paging)?;
        let ids: Vec<TraceId> = members.iter().filter_map(|cursor| TraceId::from_bytes(&cursor.member)).collect();
        let reads: Vec<Op> = ids.iter().map(|&id| Op::GetAllFields(self.storage.keys.trace(tenant, id))).collect();
        let mut traces = Vec::new();
        for (id, reply) in ids.into_iter().zip(self.storage.store.run(&reads)?) {
            traces.extend(self.read_trace(id, reply.fields())?);
        }
        let next_cursor = members.last().filter(|_| has_more).map(ToString::to_string);
        let exists = paging.after.is_some() || has_more || !conversations.is_empty() || !traces.is_empty();
        Ok(exists.then(|| Session { id: id.to_owned(), conversations, traces, next_cursor }))
    }

    pub(crate) fn call_messages(
        &self,
        tenant: &Tenant,
        trace: TraceId,
        call: Digest,
    ) -> Result<Option<CallMessages>, StoreError> {
        let Some(turn) = self.trace_field::<Turn>(tenant, trace, tag::TURN, &call.0)? else { return Ok(None) };
        let prompt = |span: SpanId| self.trace_field::<Prompt>(tenant, trace, tag::PROMPT, &span.0);
        let prompt = turn.call.span_id.map(prompt).transpose()?.flatten();

        // The record has only what the call added. The span, if it was stored, has the whole prompt.
        let digests = |messages: &[MessageRef]| -> Vec<(Role, Digest)> {
            messages.iter().map(|message| (message.role, message.digest)).collect()
        };
        let (added, replies) = turn.input_and_output();
        let mut input = digests(added);
        let mut output = digests(replies);
        let mut whole_input = false;
        let mut omitted = 0;
        let mut conversations = vec![turn.call.conversation_id];
        if let Some(prompt) = prompt {
            input = prompt.input;
            if !prompt.output.is_empty() {
                output = prompt.output;
            }
            whole_input = !prompt.truncated;
            omitted = prompt.omitted;
            conversations.push(prompt.conversation_id);
        }

        let mut wanted = Vec::new();
        for conversation in &conversations {
            let key = self.storage.keys.messages_of_call(tenant, conversation.as_deref(), trace);
            wanted.extend(input.iter().chain(&output).map(|(_, digest)| (key.clone(), *digest)));
        }
        let bodies = MessageBodies::load(&self.storage, wanted)?;
        let with_bodies = |messages: &[(Role, Digest)]| {
            messages.iter().map(|&(role, digest)| bodies.message(role, Some(digest))).collect()
        };
        Ok(Some(CallMessages { input: with_bodies(&input), output: with_bodies(&output), whole_input, omitted }))
    }

    fn trace_field<T: serde::de::DeserializeOwned>(
        &self,
        tenant: &Tenant,
        trace: TraceId,
        tag: u8,
        id: &[u8],
    ) -> Result<Option<T>, StoreError> {
        let read = Op::GetFields { key: self.storage.keys.trace(tenant, trace), names: vec![field_name(tag, id)] };
        decode(&self.storage.store.run_one(read)?.values().pop().flatten().unwrap_or_default())
    }
}
