//! What a span does.

use spanloom_model::facts::{Facts, Operation};
use spanloom_model::text::bounded_name;

use crate::dialect::Field;
use crate::libraries::{axiom, otel};
use crate::vocabulary::Found;

#[derive(Clone, Copy)]
pub(crate) struct Classified {
    pub operation: Operation,
    /// The span does not say what it does.
    pub guessed: bool,
}

pub(crate) fn classify(found: &Found<'_, '_>, has_message_events: bool) -> Classified {
    match stated(found) {
        Some(operation) => Classified { operation, guessed: false },
        None => Classified { operation: guess(found, has_message_events), guessed: true },
    }
}

pub(crate) fn stated(found: &Found<'_, '_>) -> Option<Operation> {
    let mut unlisted = None;
    for dialect in found.dialects() {
        for kind in dialect.kind_keys.iter().filter_map(|key| found.kind(key)) {
            match dialect.kinds.iter().find(|(name, _)| name.eq_ignore_ascii_case(kind)) {
                Some((_, operation)) => return Some(*operation),
                None => unlisted = Some(Operation::Other),
            }
        }
    }
    unlisted
}

/// The conventions name a span `{operation} {subject}`.
fn split_name(name: &str) -> Option<(Operation, &str)> {
    let (first, subject) = name.split_once(' ').unwrap_or((name, ""));
    otel::DIALECT.kinds.iter().find(|(kind, _)| *kind == first).map(|(_, operation)| (*operation, subject.trim()))
}

fn guess(found: &Found<'_, '_>, has_message_events: bool) -> Operation {
    use Field::*;
    let has_any = |fields: &[Field]| fields.iter().any(|field| found.has(*field));
    if found.dialects().next().is_none() && !has_message_events {
        return Operation::None;
    }
    let has_model = has_any(&[RequestModel, ResponseModel]);
    let has_usage = has_any(&[InputTokens, OutputTokens]);
    let has_messages = has_any(&[InputMessages, OutputMessages]) || has_message_events;
    match split_name(found.name) {
        _ if !has_model && axiom::is_stream_child(found.name) => Operation::None,
        // An app's own span may well be called "chat".
        Some((operation, _)) if operation.is_inference() && !(has_model || has_usage || has_messages) => {
            Operation::None
        }
        Some((operation, _)) => operation,
        None if has_model => {
            let embeds = [RequestModel, ResponseModel].iter().any(|field| found.text(*field).contains("embed"));
            if embeds { Operation::Embeddings } else { Operation::Chat }
        }
        None if found.has(ToolName) => Operation::ExecuteTool,
        None if found.has(InputMessages) && found.has(OutputMessages) => Operation::Chat,
        None if has_usage && has_any(&[Provider, ResponseId]) => Operation::Chat,
        None if has_usage || has_messages => Operation::Other,
        None => Operation::None,
    }
}

/// Names an agent, workflow or tool after its span, where no attribute names it.
pub(crate) fn name_subject(found: &Found<'_, '_>, facts: &mut Facts) {
    // LangChain's agents are chains, which every tracer marks with the agent's name.
    if facts.operation() == Operation::Other && !found.name.is_empty() && facts.context.agent_name == found.name {
        facts.set_operation(Operation::InvokeAgent);
    }
    let operation = facts.operation();
    let subject = match operation {
        Operation::InvokeAgent | Operation::CreateAgent => &mut facts.context.agent_name,
        Operation::InvokeWorkflow => &mut facts.context.workflow,
        Operation::ExecuteTool => &mut facts.tool_name,
        _ => return,
    };
    if !subject.is_empty() {
        return;
    }
    let name = match split_name(found.name) {
        Some((named, name)) if named == operation => name,
        _ if found.dialects().any(|dialect| dialect.named_by_span) => found.name,
        _ => return,
    };
    // The AI SDK names an agent's span after its model.
    if name != found.text(Field::RequestModel) && !name.starts_with("ai.") {
        *subject = bounded_name(name);
    }
}
