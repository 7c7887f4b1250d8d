//! Which attributes hold what users and models wrote.

use crate::context::matches;
use crate::dialect::Field;
use crate::libraries::DIALECTS;
use crate::vocabulary::BUILT_IN;

/// Libraries add keys faster than tables follow, so under these prefixes a key's last word decides too.
const AI_PREFIXES: &[&str] =
    &["gen_ai.", "llm.", "ai.", "mcp.", "tool.", "agent.", "crewai.", "pydantic_ai.", "db.vector.", "litellm."];

#[rustfmt::skip]
const CONTENT_WORDS: &[&str] = &[
    "answer", "args", "arguments", "backstory", "body", "candidates", "choices", "completion", "content", "contents",
    "context", "data", "description", "document", "documents", "evidence", "goal", "image", "input", "inputs",
    "instruction", "instructions", "kwargs", "memory", "message", "messages", "output", "outputs", "payload", "prompt",
    "prompts", "query", "question", "reasoning", "response", "result", "results", "text", "transcript",
];

/// Whether an attribute of a span, event or log record may hold a prompt, a reply, a tool's arguments or result, a
/// document or other content.
pub fn is_content_key(key: &str) -> bool {
    BUILT_IN.fields(key).any(Field::is_content)
        || ends_in_content_word(key)
        || DIALECTS.iter().any(|dialect| {
            let is_indexed =
                |prefix| key.strip_prefix(prefix).is_some_and(|rest: &str| rest.starts_with(char::is_numeric));
            dialect.content.iter().any(|pattern| matches(pattern, key))
                || dialect.flat_messages.iter().any(|(input, output)| is_indexed(*input) || is_indexed(*output))
        })
}

fn ends_in_content_word(key: &str) -> bool {
    let is_measure = || key.split(['.', '_']).any(|word| matches!(word, "token" | "tokens" | "usage" | "cost"));
    let last_word = key.rsplit(['.', '_']).find(|word| !word.bytes().all(|byte| byte.is_ascii_digit()));
    AI_PREFIXES.iter().any(|prefix| key.starts_with(prefix))
        && last_word.is_some_and(|word| CONTENT_WORDS.contains(&word))
        && !is_measure()
        && key != "gen_ai.workflow.description"
}
