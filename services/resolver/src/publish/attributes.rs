//! The attributes that enrichment adds: our own, and the standard ones that a span lacks.

use serde_json::Value as Json;
use spanloom_model::envelope::{MessageFingerprint, STANDARD_KEYS};
use spanloom_model::facts::Operation;
use spanloom_otlp::Signal;
use spanloom_otlp::build::{put_attribute, put_text_attribute};

use super::messages::json_list;
use super::records::resolved_by;
use crate::ResolverSettings;
use crate::analyse::{Analysis, Call};
use crate::trace::Trace;

const MAX_MESSAGES_BYTES: usize = 256 << 10;
/// About what is added to one member, so that the buffer seldom has to grow.
const EXPECTED_BYTES_PER_MEMBER: usize = 384;
/// Room is reserved for at most so many members, since the estimate may be far too high for a large trace.
const MAX_RESERVED_MEMBERS: usize = 1_024;

/// Encoded attributes for each member, to be appended to it.
#[derive(Default)]
pub(super) struct Additions {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

struct Appender<'a> {
    bytes: &'a mut Vec<u8>,
    field: u32,
    is_log: bool,
    standard_keys: u32,
}

impl Appender<'_> {
    fn own(&mut self, key: &str, value: &str) {
        if !value.is_empty() {
            put_text_attribute(self.bytes, self.field, key, value);
        }
    }

    fn lacks(&self, key: &str) -> bool {
        STANDARD_KEYS.iter().position(|known| *known == key).is_some_and(|bit| self.standard_keys & 1 << bit == 0)
    }

    fn standard(&mut self, key: &str, value: &str) {
        if !value.is_empty() && self.lacks(key) {
            self.own(key, value);
        }
    }

    /// The conventions want a structured value on a log record, and allow JSON text on a span.
    fn messages(&mut self, key: &str, messages: &[MessageFingerprint]) {
        let fits = messages.iter().map(|message| message.json.len()).sum::<usize>() <= MAX_MESSAGES_BYTES;
        let list = (fits && self.lacks(key)).then(|| json_list(messages.iter().map(|message| message.json.as_str())));
        let Some(text) = list.flatten() else { return };
        if !self.is_log && !text.contains(r#""type":"blob""#) {
            return self.own(key, &text);
        }
        let Ok(mut list) = serde_json::from_str::<Vec<Json>>(&text) else { return };
        // The conventions require a blob's content, of which only the hash was kept.
        let parts = list.iter_mut().filter_map(|message| message.get_mut("parts")?.as_array_mut()).flatten();
        for blob in parts.filter(|part| part["type"] == "blob").filter_map(Json::as_object_mut) {
            blob.insert("content".into(), "".into());
        }
        let list = Json::from(list);
        put_attribute(self.bytes, self.field, key, &if self.is_log { list } else { list.to_string().into() });
    }
}

impl Additions {
    pub fn new(trace: &Trace, analysis: &Analysis, settings: &ResolverSettings) -> Self {
        let mut additions = Self {
            bytes: Vec::with_capacity(trace.members.len().min(MAX_RESERVED_MEMBERS) * EXPECTED_BYTES_PER_MEMBER),
            ends: Vec::with_capacity(trace.members.len()),
        };
        let mut call_of: Vec<Option<&Call>> = vec![None; trace.members.len()];
        analysis.counted_calls().for_each(|call| call_of[call.source.member] = Some(call));
        for (index, member) in trace.members.iter().enumerate() {
            let field = if member.is_log { Signal::Logs } else { Signal::Traces }.attributes_field();
            let mut appender = Appender {
                bytes: &mut additions.bytes,
                field,
                is_log: member.is_log,
                standard_keys: member.item.standard_keys,
            };
            add_context(&mut appender, trace, analysis, index, settings);
            call_of[index].inspect(|call| add_call(&mut appender, call));
            additions.ends.push(additions.bytes.len());
        }
        additions
    }

    pub fn of(&self, member: usize) -> &[u8] {
        let start = member.checked_sub(1).and_then(|before| self.ends.get(before)).copied().unwrap_or(0);
        self.ends.get(member).map_or(&[], |end| &self.bytes[start..*end])
    }
}

fn add_context(out: &mut Appender<'_>, trace: &Trace, analysis: &Analysis, index: usize, settings: &ResolverSettings) {
    let context = analysis.contexts.of(index);
    out.own("spanloom.organization", &trace.tenant.organization);
    out.own("spanloom.project", &trace.tenant.project);
    out.own("spanloom.user.id", &context.user);
    out.own("spanloom.anonymous.id", &context.anonymous);
    out.own("spanloom.task.id", &context.task);
    for (name, value) in &context.dimensions {
        out.own(&format!("spanloom.dimension.{name}"), value);
    }
    out.standard("user.id", &context.user);
    out.standard("gen_ai.agent.name", &context.agent_name);
    out.standard("gen_ai.agent.id", &context.agent_id);
    out.standard("gen_ai.workflow.name", &context.workflow);
    let mut session = &context.session;
    if let Some(decision) = analysis.part_of(index).map(|part| &part.decision) {
        let conversation = &decision.conversation;
        out.own("spanloom.conversation.id", &conversation.id);
        out.own("spanloom.conversation.resolved_by", resolved_by(decision).name());
        if settings.write_conversation_keys || (conversation.is_explicit() && !context.conversation.is_empty()) {
            out.standard("gen_ai.conversation.id", &conversation.id);
        }
        if settings.write_conversation_keys && session.is_empty() {
            session = &conversation.id;
        }
    }
    out.standard("session.id", session);
    if let Some(facts) = trace.members[index].facts() {
        out.own("spanloom.entity.name", &facts.entity_name);
        out.own("spanloom.entity.type", &facts.entity_type);
        let is_standard = !matches!(facts.operation(), Operation::Other | Operation::Guardrail | Operation::Evaluation);
        out.standard(
            "gen_ai.operation.name",
            facts.operation().name().filter(|_| is_standard && !trace.members[index].is_log).unwrap_or_default(),
        );
    }
}

/// Only the span that stands for a call gets its usage, so that a backend's sum is not made any worse.
fn add_call(out: &mut Appender<'_>, call: &Call) {
    call.id.with_hex(|id| out.own("spanloom.response.id", id));
    if let Some(cost) = &call.cost {
        put_attribute(out.bytes, out.field, "spanloom.cost_usd", &cost.usd.into());
        out.own("spanloom.cost_source", cost.source.name());
    }
    out.standard("gen_ai.provider.name", &call.facts.provider);
    out.standard("gen_ai.request.model", &call.facts.request_model);
    out.standard("gen_ai.response.model", &call.facts.response_model);
    out.standard("gen_ai.response.id", &call.facts.response_id);
    let usage = call.facts.usage;
    let part = |count: Option<u64>| count.filter(|count| *count > 0);
    for (key, count) in [
        ("gen_ai.usage.input_tokens", usage.input),
        ("gen_ai.usage.output_tokens", usage.output),
        ("gen_ai.usage.cache_read.input_tokens", part(usage.cache_read)),
        ("gen_ai.usage.cache_creation.input_tokens", part(usage.cache_write)),
        ("gen_ai.usage.reasoning.output_tokens", part(usage.reasoning)),
    ] {
        if let Some(count) = count.filter(|_| out.lacks(key)) {
            put_attribute(out.bytes, out.field, key, &count.into());
        }
    }
    // Messages that came in log records or in a house format are otherwise out of a backend's reach.
    if let Some(prompt) = call.messages.prompt.as_ref().filter(|prompt| prompt.content.whole) {
        out.messages("gen_ai.input.messages", &prompt.content.input);
    }
    if let Some(reply) = call.messages.reply.as_ref().filter(|reply| reply.whole) {
        out.messages("gen_ai.output.messages", &reply.output);
    }
}
