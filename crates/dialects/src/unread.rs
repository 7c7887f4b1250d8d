//! Notices a call to a model that no dialect has understood, by the words in its keys.

use std::sync::LazyLock;

use aho_corasick::AhoCorasick;
use spanloom_model::facts::{Facts, Operation};
use spanloom_otlp::{Attribute, LogRecord, MAX_ITEM_PARTS, Value};

use crate::features::Features;
use crate::field::Field;
use crate::found::Found;

const MAX_KEYS: usize = 8;
/// A longer key, or a longer model's name, is neither.
const MAX_NAME_BYTES: usize = 200;

/// A key without one of these says nothing, which is quick to see.
const TELLING_WORDS: [&str; 10] =
    ["token", "usage", "model", "engine", "prompt", "completion", "messages", "response", "llm", "gen_ai"];
/// Under these, the app names whatever it sends and stores: headers, parameters and variables.
const APP_DATA: [&str; 6] = ["http.", "db.", "rpc.", "url.", "messaging.", "graphql."];
const DIRECTIONS: [&str; 7] = ["input", "output", "prompt", "completion", "total", "in", "out"];
/// With one of these, a number of tokens is no count of what a call has used.
const LIMITS: [&str; 11] =
    ["max", "min", "limit", "ratelimit", "remaining", "budget", "quota", "bucket", "expires", "per", "estimated"];
const MODEL_FAMILIES: [&str; 18] = [
    "gpt-",
    "claude",
    "gemini-",
    "gemma",
    "llama",
    "mistral",
    "mixtral",
    "qwen",
    "deepseek",
    "grok-",
    "command-r",
    "amazon.nova",
    "amazon.titan",
    "phi-",
    "text-embedding",
    "kimi",
    "glm-",
    "openai/",
];

static TELLING: LazyLock<Option<AhoCorasick>> =
    LazyLock::new(|| AhoCorasick::builder().ascii_case_insensitive(true).build(TELLING_WORDS).ok());

/// What an attribute seems to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sign {
    TokenCount,
    /// A response as JSON, with counts in it.
    Response,
    Model,
    /// One of no family that is known to be of language models.
    OtherModel,
    Prompt,
    /// Any other key of `llm`, or of a GenAI request.
    Detail,
}

/// `is_set_by_rule` says that a dialect's rule has decided what the span does.
pub(crate) fn of_span<'a>(found: &Found<'_, 'a>, facts: Option<&Facts>, is_set_by_rule: bool) -> Vec<&'a str> {
    let call = facts.and_then(|facts| facts.call.as_ref()).filter(|call| !call.summary || call.usage.is_known());
    let lacks_usage = call.is_none_or(|call| !call.usage.is_known());
    let lacks_model = call.is_none_or(|call| !call.summary && call.model().is_empty());
    let is_other_work =
        !matches!(found.operation, Operation::None | Operation::Other) && !found.operation.calls_model();
    if (!lacks_usage && !lacks_model) || is_other_work {
        return Vec::new();
    }
    let of_events = found.item.events.iter().flat_map(|event| event.attributes.iter());
    let attributes = found.item.attributes.iter().chain(of_events).copied();
    let mut signs = signs(attributes.filter(|attribute| found.vocabulary.fields(attribute.key).next().is_none()));
    if call.is_some() {
        signs.retain(|(sign, _)| (lacks_usage && *sign == Sign::TokenCount) || (lacks_model && *sign == Sign::Model));
        return keys(signs);
    }
    if !found.is_recognised() {
        let is_call = [Sign::TokenCount, Sign::Response, Sign::Model].iter().any(|sign| has(&signs, *sign))
            || (has(&signs, Sign::OtherModel) && has(&signs, Sign::Prompt))
            || (has(&signs, Sign::Detail) && signs.len() > 1);
        return if is_call { keys(signs) } else { Vec::new() };
    }
    if is_set_by_rule || found.decide(Features::CALL_RULES, |rule| rule.counts_as_call).is_some() {
        return Vec::new();
    }
    // A known library's steps and wrappers often name the model or hold the prompt. They may have a total too.
    signs.retain(|(sign, key)| *sign == Sign::TokenCount && !key.contains("total"));
    let mut keys = keys(signs);
    keys.extend(unknown_operation_key(found));
    keys
}

/// The key of an operation that no dialect lists, on a span that has both a model and a prompt.
fn unknown_operation_key<'a>(found: &Found<'_, 'a>) -> Option<&'a str> {
    let is_like_call = found.operation == Operation::Other
        && found.has(Field::RequestModel)
        && (found.has(Field::InputList) || found.has(Field::OutputList));
    let dialects = found.compiled_dialects().filter(|_| is_like_call);
    let mut unknown = None;
    for compiled in dialects {
        for key in compiled.file.operation.attributes.iter() {
            let Some(value) = found.item.attributes.get(key.as_str()) else { continue };
            if compiled.operations.iter().any(|(listed, _)| listed.eq_ignore_ascii_case(&value.to_text())) {
                return None;
            }
            unknown = Some(key.as_str());
        }
    }
    unknown
}

/// Apps name their model in many ordinary log records, so there it takes a prompt beside it.
pub(crate) fn of_log<'a>(log: &LogRecord<'a>) -> Vec<&'a str> {
    let mut signs = signs(log.attributes.iter().copied().chain(log.body.entries().take(MAX_ITEM_PARTS)));
    signs.extend(is_json_with_counts(log.body).then_some((Sign::Response, "body")));
    let is_call = has(&signs, Sign::TokenCount)
        || has(&signs, Sign::Response)
        || (has(&signs, Sign::Model) && has(&signs, Sign::Prompt));
    if is_call { keys(signs) } else { Vec::new() }
}

fn has(signs: &[(Sign, &str)], wanted: Sign) -> bool {
    signs.iter().any(|(sign, _)| *sign == wanted)
}

fn signs<'a>(attributes: impl Iterator<Item = Attribute<'a>>) -> Vec<(Sign, &'a str)> {
    let Some(telling) = &*TELLING else { return Vec::new() };
    let candidates =
        attributes.filter(|attribute| attribute.key.len() <= MAX_NAME_BYTES && telling.is_match(attribute.key));
    candidates.filter_map(|attribute| Some((sign(attribute)?, attribute.key))).collect()
}

/// The counts and the model come first, since they are what matters most.
fn keys(mut signs: Vec<(Sign, &str)>) -> Vec<&str> {
    signs.sort_by_key(|(sign, key)| (*sign as u8, *key));
    signs.dedup();
    signs.into_iter().take(MAX_KEYS).map(|(_, key)| key).collect()
}

fn sign(Attribute { key, value }: Attribute<'_>) -> Option<Sign> {
    if APP_DATA.iter().any(|namespace| key.starts_with(namespace)) {
        return None;
    }
    // The key is reported, so it must not be a user's text.
    if !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-:/".contains(&byte)) {
        return None;
    }
    let spaced = in_words(key);
    let words: Vec<&str> = spaced.split_whitespace().collect();
    let has = |wanted: &[&str]| words.iter().any(|word| wanted.contains(word));
    if has(&["token", "tokens"]) {
        let is_count = has(&["tokens", "count", "usage"]) && value.as_number().is_some_and(|count| count > 0.0);
        return (is_count && has(&DIRECTIONS) && !has(&LIMITS)).then_some(Sign::TokenCount);
    }
    if matches!(words[..], [.., "usage", "input" | "output" | "prompt" | "completion"]) {
        return value.as_number().is_some_and(|count| count > 0.0).then_some(Sign::TokenCount);
    }
    if has(&["response"]) && is_json_with_counts(value) {
        return Some(Sign::Response);
    }
    if matches!(words[..], [.., "model" | "engine"] | [.., "model", "name" | "id"]) {
        let name = value.as_str().filter(|name| name.len() <= MAX_NAME_BYTES)?.to_ascii_lowercase();
        let is_known = has(&["llm", "ai"]) || MODEL_FAMILIES.iter().any(|family| name.contains(family));
        return Some(if is_known { Sign::Model } else { Sign::OtherModel });
    }
    let is_text = matches!(value, Value::Text(_) | Value::Array(_) | Value::Map(_));
    if words.first() == Some(&"llm") || key.starts_with("gen_ai.request.") {
        return Some(Sign::Detail);
    }
    (is_text && matches!(words[..], [.., "prompt" | "prompts" | "completion" | "messages"])).then_some(Sign::Prompt)
}

fn is_json_with_counts(value: Value<'_>) -> bool {
    let json = value.as_str().filter(|text| text.starts_with('{'));
    json.is_some_and(|json| ["\"prompt_tokens\"", "\"input_tokens\""].iter().any(|key| json.contains(key)))
}

/// In lower case, with a space between the words, whichever way they were joined.
fn in_words(key: &str) -> String {
    let mut words = String::with_capacity(key.len() + 4);
    let mut follows_lower_case = false;
    for character in key.chars() {
        if follows_lower_case && character.is_ascii_uppercase() {
            words.push(' ');
        }
        words.push(if character.is_alphanumeric() { character.to_ascii_lowercase() } else { ' ' });
        follows_lower_case = character.is_ascii_lowercase();
    }
    words
}
