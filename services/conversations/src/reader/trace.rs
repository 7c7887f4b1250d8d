//! Traces, sessions, and what a model was sent.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::Serialize;
use spanloom_model::message::Role;
use spanloom_model::{Digest, Tenant, TraceId};
use spanloom_store::StoreError;

use super::ConversationReader;
use super::message::Message;
use crate::amendments::Amendments;
use crate::content::{Bodies, MessageRef};
use crate::names::List;
use crate::prompts::{self, CallId};
use crate::storage::{MessageHome, Page, Paging, TraceEntries};
use crate::stored::{Call, Feedback, Prompt, Span, StoredPrompt};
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

impl Trace {
    fn of(trace_id: TraceId, entries: TraceEntries) -> Option<Self> {
        let TraceEntries { mut spans, turns, mut feedback, mut amendments, is_full } = entries;
        let mut calls: Vec<Call> = turns.into_iter().map(|turn| turn.call).collect();
        spans.sort_by_key(|span| (span.time, span.span_id));
        calls.sort_by_key(|call| (call.time, call.id));
        Feedback::keep_current(&mut feedback);
        let amendments = Amendments::new(&mut amendments);
        spans.iter_mut().for_each(|span| amendments.apply_to_span(trace_id, span));
        calls.iter_mut().for_each(|call| amendments.apply_to_call(call));
        (!spans.is_empty() || !calls.is_empty()).then_some(Self {
            trace_id,
            spans,
            calls,
            feedback,
            truncated: is_full,
        })
    }
}

impl ConversationReader {
    pub(crate) fn trace(&self, tenant: &Tenant, id: TraceId) -> Result<Option<Trace>, StoreError> {
        Ok(self.storage.traces(tenant, &[id])?.pop().and_then(|entries| Trace::of(id, entries)))
    }

    pub(crate) fn session(&self, tenant: &Tenant, id: &str, paging: &Paging) -> Result<Option<Session>, StoreError> {
        let filters = BTreeSet::from([List::Session(id.to_owned())]);
        let conversations =
            self.storage.list(tenant, &filters, Paging { after: None, limit: SESSION_CONVERSATIONS })?.items;
        let Page { items: ids, next } = self.storage.session_traces(tenant, id, paging)?;
        let stored = self.storage.traces(tenant, &ids)?;
        let traces: Vec<Trace> =
            ids.into_iter().zip(stored).filter_map(|(id, entries)| Trace::of(id, entries)).collect();
        let exists = paging.after.is_some() || next.is_some() || !conversations.is_empty() || !traces.is_empty();
        let next_cursor = next.map(|cursor| cursor.to_string());
        Ok(exists.then(|| Session { id: id.to_owned(), conversations, traces, next_cursor }))
    }

    pub(crate) fn call_messages(
        &self,
        tenant: &Tenant,
        trace_id: TraceId,
        call: Digest,
    ) -> Result<Option<CallMessages>, StoreError> {
        let Some((turn, prompt)) = self.storage.call(tenant, trace_id, call)? else { return Ok(None) };
        let (prompt, mut bodies) = self.load_prompt(tenant, &turn.call, prompt)?.unzip();
        let bodies = bodies.get_or_insert_default();

        // The record has only what the call added. The span, if it is still there, has the whole prompt.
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
        for (_, digest) in input.iter().chain(&output).filter(|(_, digest)| !bodies.0.contains_key(digest)) {
            wanted.extend(
                conversations.iter().map(|id| (MessageHome { conversation_id: id.as_deref(), trace_id }, *digest)),
            );
        }
        bodies.0.extend(self.storage.bodies(tenant, wanted)?.0);
        let with_bodies = |messages: &[(Role, Digest)]| {
            messages.iter().map(|&(role, digest)| Message::of(role, Some(digest), bodies)).collect()
        };
        Ok(Some(CallMessages { input: with_bodies(&input), output: with_bodies(&output), whole_input, omitted }))
    }

    /// With those of its messages that are not in the store.
    fn load_prompt(
        &self,
        tenant: &Tenant,
        call: &Call,
        prompt: Option<StoredPrompt>,
    ) -> Result<Option<(Prompt, Bodies)>, StoreError> {
        match (prompt, &self.spans, call.span_id) {
            (Some(StoredPrompt::Copied(prompt)), ..) => Ok(Some((prompt, Bodies::default()))),
            (Some(StoredPrompt::InKafka(pointer)), Some(spans), Some(span_id)) => {
                let id = CallId { tenant, trace_id: call.trace_id, span_id };
                prompts::fetch(pointer, &id, &**spans, &self.storage.settings)
            }
            _ => Ok(None),
        }
    }
}
