//! Reads what each model was sent from the spans topic. Records hold only what a call adds.

use spanloom_model::Tenant;
use spanloom_model::message::Role;
use spanloom_otlp::{Span, request};
use spanloom_prompt::EncodedMessage;
use spanloom_prompt::header::{self, Prompts};
use spanloom_runner::Input;

use super::change::{Change, CommonFields, Item};
use crate::ConversationsSettings;
use crate::content::Bodies;
use crate::stored::Prompt;

/// Only the span that is counted as a model call has it.
const RESPONSE_KEY: &str = "spanloom.response.id";

pub(super) fn read(input: &Input<'_>, settings: &ConversationsSettings) -> Vec<Change> {
    let finder = memchr::memmem::Finder::new(RESPONSE_KEY);
    let candidates = request::items(input.payload).filter(|encoded| finder.find(encoded).is_some());
    let prompts = Prompts::decode(input.header_bytes(header::NAME).unwrap_or_default());
    candidates.filter_map(|encoded| change(encoded, &prompts, input, settings)).collect()
}

fn change(encoded: &[u8], prompts: &Prompts, input: &Input<'_>, settings: &ConversationsSettings) -> Option<Change> {
    let span = Span::parse(encoded).ok()?;
    let text = |key| span.attributes.first_text(&[key]).map(String::from);
    text(RESPONSE_KEY)?;
    let tenant = Tenant::new(text("spanloom.organization")?, text("spanloom.project")?);
    let mut exchange = prompts.of_span(span.span_id, encoded)?;
    let limit = settings.max_call_messages;
    let omitted = exchange.input.len().saturating_sub(limit);
    let instructions = exchange.input.iter().take(limit / 2).take_while(|message| message.role == Role::System).count();
    exchange.input.drain(instructions..instructions + omitted);
    exchange.output.truncate(limit);

    let mut bodies = Bodies::default();
    let mut store = |messages: Vec<EncodedMessage>| {
        messages
            .into_iter()
            .map(|message| (message.role, bodies.add_encoded(&message.parts, settings.max_message_size.0)))
            .collect()
    };
    let common = CommonFields {
        time: span.start,
        trace_id: Some(span.trace_id),
        conversation_id: text("spanloom.conversation.id"),
        user_id: text("spanloom.user.id"),
        anonymous_id: text("spanloom.anonymous.id"),
        ..CommonFields::default()
    };
    let prompt = Prompt {
        conversation_id: common.conversation_id.clone(),
        input: store(exchange.input),
        output: store(exchange.output),
        omitted,
        truncated: exchange.truncated,
    };
    Some(Change {
        tenant,
        ingested: input.ingested,
        first_ingested: input.first_ingested,
        common,
        item: Item::Prompt(span.span_id, prompt),
        bodies,
    })
}
