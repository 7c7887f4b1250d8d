//! Logfire's own instrumentation of the OpenAI and Anthropic clients.

use spanloom_model::facts::{Facts, Operation};

use crate::dialect::Dialect;
use crate::dialect::Field::*;
use crate::operation::Classified;
use crate::vocabulary::Found;

pub(super) const DIALECT: Dialect = Dialect {
    scopes: &["logfire.openai", "logfire.anthropic"],
    keys: &[("request_data", RawInput), ("response_data", RawOutput)],
    content: &["logfire.msg", "logfire.logging_args", "raw_input", "response"],
    refine,
    messages: super::pydantic_ai::read_events,
    ..Dialect::EMPTY
};

/// Old versions have no GenAI attributes, and tell the operation only in the span's name.
fn refine(found: &Found<'_, '_>, facts: &mut Facts) {
    const NAMES: [(&str, Operation); 6] = [
        ("Chat Completion with ", Operation::Chat),
        ("Responses API with ", Operation::Chat),
        ("Message with ", Operation::Chat),
        ("streaming response from ", Operation::Chat),
        ("Completion with ", Operation::TextCompletion),
        ("Embedding Creation with ", Operation::Embeddings),
    ];
    if facts.operation() == Operation::None
        && let Some(&(_, operation)) = NAMES.iter().find(|(start, _)| found.name.starts_with(start))
    {
        facts.set_operation(operation);
        facts.call = crate::call::read(found, Classified { operation, guessed: false });
    }
    // A streamed call is a span that ends when the stream opens, and then a record with the reply and its tokens.
    let has_outcome = [RawOutput, OutputMessages, InputTokens, ResponseId].iter().any(|field| found.has(*field));
    let failed = found.attributes.get("logfire.level_num").and_then(|level| level.as_number()) >= Some(17.0);
    if facts.call.is_some()
        && !has_outcome
        && !failed
        && found.scope.starts_with("logfire.")
        && found.name.contains(" with ")
    {
        facts.set_operation(Operation::Other);
        facts.call = None;
    }
}
