//! What a span does.

use std::sync::LazyLock;

use aho_corasick::AhoCorasick;
use spanloom_model::facts::{Facts, Operation};
use spanloom_model::text::bounded_name;

use crate::Dialect;
use crate::features::Features;
use crate::field::Field;
use crate::found::Found;
use crate::values::{is_blank_value, unquoted};

/// Parts of the names of models that do not chat.
const MODEL_WORDS: &[(&str, Operation)] = &[
    ("embed", Operation::Embeddings),
    ("rerank", Operation::Rerank),
    ("dall-e", Operation::ImageGeneration),
    ("gpt-image", Operation::ImageGeneration),
    ("imagen-", Operation::ImageGeneration),
    ("image-generator", Operation::ImageGeneration),
    ("nova-canvas", Operation::ImageGeneration),
    ("stable-diffusion", Operation::ImageGeneration),
    ("stable-image", Operation::ImageGeneration),
    ("tts-1", Operation::TextToSpeech),
    ("-tts", Operation::TextToSpeech),
    ("whisper", Operation::SpeechToText),
    ("-transcribe", Operation::SpeechToText),
];

/// How the operation is known.
#[derive(Clone, Copy)]
pub(crate) enum OperationSource<'a> {
    Attribute {
        dialect: &'a Dialect,
        key: &'a str,
    },
    Rule {
        dialect: &'a Dialect,
        number: usize,
    },
    Event {
        dialect: &'a Dialect,
    },
    /// The span does not say what it does.
    Guess,
}

/// Sets the operation: a rule wins over an attribute, and that over `otherwise`.
pub(crate) fn classify<'s, 'a>(
    found: &mut Found<'s, 'a>,
    otherwise: impl FnOnce(&Found<'s, 'a>) -> (Operation, OperationSource<'a>),
) -> OperationSource<'a> {
    let stated = stated(found);
    found.is_operation_stated = stated.is_some();
    let (mut operation, mut operation_source) = stated.unwrap_or_else(|| otherwise(found));
    // Several libraries call every request to a model a chat.
    if operation == Operation::Chat {
        operation = by_model(found).filter(|own| *own != Operation::Embeddings).unwrap_or(operation);
    }
    found.operation = operation;
    if let Some(decision) = found.decide(Features::OPERATION_RULES, |rule| rule.operation) {
        operation = decision.value.0;
        operation_source = OperationSource::Rule { dialect: decision.dialect, number: decision.rule_number };
    }
    found.set_operation(operation);
    operation_source
}

fn stated<'a>(found: &Found<'_, 'a>) -> Option<(Operation, OperationSource<'a>)> {
    let mut unlisted = None;
    for compiled in found.compiled_dialects() {
        for key in compiled.file.operation.attributes.iter() {
            let value = found.item.attributes.get(key.as_str()).filter(|value| !is_blank_value(*value));
            let Some(text) = value.map(|value| value.to_text()) else { continue };
            let written = unquoted(&text);
            let operation_source = OperationSource::Attribute { dialect: &compiled.file, key: key.as_str() };
            match compiled.operations.iter().find(|(value, _)| value.eq_ignore_ascii_case(written)) {
                Some((_, operation)) => return Some((*operation, operation_source)),
                None => unlisted = unlisted.or(Some((Operation::Other, operation_source))),
            }
        }
    }
    unlisted
}

/// What a model does that can do one thing only.
fn by_model(found: &Found<'_, '_>) -> Option<Operation> {
    static WORDS: LazyLock<Option<AhoCorasick>> =
        LazyLock::new(|| AhoCorasick::new(MODEL_WORDS.iter().map(|(word, _)| word)).ok());
    [Field::RequestModel, Field::ResponseModel].into_iter().find_map(|field| {
        let model = found.node(field)?.text()?;
        let place = WORDS.as_ref()?.find(&*model)?;
        let &(word, operation) = MODEL_WORDS.get(place.pattern().as_usize())?;
        let starts_word = word.starts_with('-') || !model[..place.start()].ends_with(char::is_alphanumeric);
        // The name of a fine-tuned model has words of its owner's in it.
        (!model.starts_with("ft:") && (starts_word || operation == Operation::Embeddings)).then_some(operation)
    })
}

/// Reads a span's name of the form `{operation} {subject}`.
fn split_name<'a>(found: &Found<'_, 'a>) -> Option<(Operation, &'a str)> {
    let name = found.item.name;
    let (first, subject) = name.split_once(' ').unwrap_or((name, ""));
    Some((*found.vocabulary.operations_in_names.get(first)?, subject.trim()))
}

/// Judges a span that states no operation by its name, and then by what it has.
pub(crate) fn guess(found: &Found<'_, '_>) -> Operation {
    use Field::{
        InputList, InputTokens, OutputList, OutputTokens, Provider, RequestModel, ResponseId, ResponseModel, ToolName,
    };
    if !found.is_recognised() {
        return Operation::None;
    }
    let has_any = |fields: &[Field]| fields.iter().any(|field| found.has(*field));
    let has_model = has_any(&[RequestModel, ResponseModel]);
    let has_usage = has_any(&[InputTokens, OutputTokens]);
    let has_messages = has_any(&[InputList, OutputList]) || found.has_known_event;
    match split_name(found) {
        // An app's own span may well be called "chat".
        Some((operation, _)) if operation.is_inference() && !(has_model || has_usage || has_messages) => {
            Operation::None
        }
        Some((operation, _)) => operation,
        None if has_model => by_model(found).unwrap_or(Operation::Chat),
        None if found.has(ToolName) => Operation::ExecuteTool,
        None if found.has(InputList) && found.has(OutputList) => Operation::Chat,
        None if has_usage && has_any(&[Provider, ResponseId]) => Operation::Chat,
        None if has_usage || has_messages => Operation::Other,
        None => Operation::None,
    }
}

/// Names an agent, workflow or tool after its span, where no attribute names it.
pub(crate) fn name_subject(found: &Found<'_, '_>, facts: &mut Facts) {
    let span_name = found.item.name;
    // In some frameworks an agent is a chain like any other, and only its name shows that it is the agent.
    if facts.operation() == Operation::Other && !span_name.is_empty() && facts.context.agent_name == span_name {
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
    let name = match split_name(found) {
        Some((named, name)) if named == operation => name,
        _ if found.dialects().any(|dialect| dialect.span_names.name_the_subject) => span_name,
        _ => return,
    };
    // An agent that has no name of its own may have its model's in the span's name.
    if name != found.text(Field::RequestModel) && !found.vocabulary.meaningless_names.matches(name) {
        *subject = bounded_name(name);
    }
}
