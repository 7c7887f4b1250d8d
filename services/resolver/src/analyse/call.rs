//! One call to a model, put together from all that describes it.

use std::sync::Arc;

use spanloom_model::envelope::{Content, MessageFingerprint};
use spanloom_model::facts::{self, Operation};
use spanloom_model::usage::Totals;
use spanloom_model::{Digest, SpanId};

use crate::hold::Held;
use crate::state::hash_of;
use crate::state::values::StoredCall;

const MAX_DUPLICATES: usize = 64;

#[derive(Clone)]
pub(crate) struct Call {
    /// The ID of its `response` record.
    pub id: Digest,
    /// The span, or else the log record, that stands for it.
    pub member: usize,
    pub span_id: u64,
    pub from_log: bool,
    pub scope: u32,
    pub start: u64,
    pub end: u64,
    pub operation: Operation,
    pub facts: facts::Call,
    /// The member that tells of its failure.
    pub failure: Option<usize>,
    /// With the member that can be read again for the rest of the prompt.
    pub prompt: Option<(Arc<Content>, usize)>,
    pub reply: Option<Arc<Content>>,
    pub truncated: bool,
    pub duplicates: Vec<SpanId>,
    /// False for messages whose call is counted in another piece of the trace. They still link turns.
    pub counted: bool,
    pub cost: Option<f64>,
    /// The call that this one continues.
    pub follows: Option<Digest>,
    /// That call's reply, and not its tool request, is what the prompt quotes.
    pub follows_reply: bool,
    /// How many of the last replies in its prompt no known call gave.
    pub unseen_replies: usize,
    /// How many messages at the start of its new input an earlier call has already added.
    pub repeated_input: usize,
}

impl Call {
    pub fn new(trace: &Held, index: usize) -> Self {
        let member = &trace.members[index];
        let (item, content) = (&member.item, member.content.as_ref());
        let operation = member.facts().map_or(Operation::None, |facts| facts.operation());
        let own_id = if member.is_log { item.log_id } else { item.span_id };
        let scope = Digest::of(&[&trace.origins[member.origin].scope]).short() as u32;
        Self {
            id: Digest::of(&[&trace.key.0, b"response", &own_id.to_be_bytes()]),
            member: index,
            span_id: item.span_id,
            from_log: member.is_log,
            scope,
            start: item.start,
            end: item.end.max(item.start),
            operation: if operation.is_inference() || operation == Operation::Embeddings {
                operation
            } else {
                Operation::Chat
            },
            facts: member.facts().and_then(|facts| facts.call.clone()).unwrap_or_default(),
            failure: item.error.then_some(index),
            prompt: content.filter(|content| !content.input.is_empty()).map(|content| (content.clone(), index)),
            reply: content.filter(|content| !content.output.is_empty()).cloned(),
            truncated: content.is_some_and(|content| content.truncated),
            duplicates: Vec::new(),
            counted: true,
            cost: None,
            follows: None,
            follows_reply: false,
            unseen_replies: 0,
            repeated_input: 0,
        }
    }

    pub fn is_embeddings(&self) -> bool {
        self.operation == Operation::Embeddings
    }

    pub fn input(&self) -> &[MessageFingerprint] {
        self.prompt.as_ref().map_or(&[], |(content, _)| &content.input)
    }

    pub fn output(&self) -> &[MessageFingerprint] {
        self.reply.as_ref().map_or(&[], |content| &content.output)
    }

    pub fn tokens(&self) -> Totals {
        self.facts.usage.totals()
    }

    /// One library writes `gpt-4o` where another writes `openai/gpt-4o-2024-08-06`.
    pub fn has_other_model_than(&self, other: &Self) -> bool {
        let (own, other) = (self.facts.model(), other.facts.model());
        !own.contains(other) && !other.contains(own)
    }

    pub fn has_other_id_than(&self, other: &Self) -> bool {
        let (own, other) = (&self.facts.response_id, &other.facts.response_id);
        !own.is_empty() && !other.is_empty() && own != other
    }

    /// Fills the gaps from another description of the same call.
    pub fn absorb(&mut self, other: Self) {
        let usage = &mut self.facts.usage;
        // Zeros are what some libraries write when a stream carried no usage.
        if usage.totals().is_zero() && other.facts.usage.is_known() {
            usage.input = None;
            usage.output = None;
        }
        usage.fill(&other.facts.usage);
        self.absorb_all_but_usage(other);
    }

    pub fn absorb_all_but_usage(&mut self, other: Self) {
        self.take_model_from(&other);
        let (own, theirs) = (&mut self.facts, other.facts);
        for (own, theirs) in [
            (&mut own.response_id, theirs.response_id),
            (&mut own.previous_response_id, theirs.previous_response_id),
            (&mut own.finish_reason, theirs.finish_reason),
        ] {
            if own.is_empty() {
                *own = theirs;
            }
        }
        own.time_to_first_chunk_seconds = own.time_to_first_chunk_seconds.or(theirs.time_to_first_chunk_seconds);
        self.truncated |= other.truncated && (self.prompt.is_none() || self.reply.is_none());
        if self.reply.is_none() && other.reply.is_none() && !self.facts.usage.is_known() {
            self.failure = self.failure.or(other.failure);
        }
        (self.prompt, self.reply) = (self.prompt.take().or(other.prompt), self.reply.take().or(other.reply));
        let other_span = SpanId::from_number(other.span_id).filter(|_| !other.from_log && !theirs.summary);
        self.duplicates.extend(other.duplicates.into_iter().chain(other_span));
        self.duplicates.truncate(MAX_DUPLICATES);
    }

    pub fn take_model_from(&mut self, other: &Self) {
        let (own, theirs) = (&mut self.facts, &other.facts);
        for (own, theirs) in [
            (&mut own.provider, &theirs.provider),
            (&mut own.request_model, &theirs.request_model),
            (&mut own.response_model, &theirs.response_model),
        ] {
            if own.is_empty() {
                own.clone_from(theirs);
            }
        }
    }

    pub fn to_stored(&self) -> StoredCall {
        StoredCall {
            span_id: self.span_id,
            response_id: hash_of(&self.facts.response_id),
            start: self.start,
            duration: self.end - self.start,
            input_tokens: self.facts.usage.input,
            output_tokens: self.facts.usage.output,
            scope: self.scope,
            reply: self
                .output()
                .first()
                .filter(|message| message.kind() == spanloom_model::envelope::MessageKind::Reply)
                .map_or(0, |message| message.key as u32),
            embeddings: self.is_embeddings(),
            error: self.failure.is_some(),
            from_log: self.from_log,
        }
    }
}
