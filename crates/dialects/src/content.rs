//! Which attributes hold what users and models wrote.

use std::collections::BTreeMap;

use foldhash::HashSet;

use crate::Dialect;
use crate::format::{self, Holds, Pattern, Source};
use crate::pattern_index::PatternIndex;
use crate::regexes::{Regex, RegexSet};

#[rustfmt::skip]
const CONTENT_WORDS: &[&str] = &[
    "answer", "args", "arguments", "backstory", "body", "candidates", "choices", "completion", "content", "contents",
    "context", "data", "description", "document", "documents", "evidence", "goal", "image", "input", "inputs",
    "instruction", "instructions", "kwargs", "memory", "message", "messages", "output", "outputs", "payload", "prompt",
    "prompts", "query", "question", "reasoning", "response", "result", "results", "text", "transcript",
];

/// A key counts on every span, whichever dialect the span is in: a privacy rule must not depend on recognition.
#[derive(Debug, Default)]
pub(crate) struct ContentKeys {
    exact: HashSet<String>,
    patterns: PatternIndex<()>,
    /// Each with its length: what follows the prefix must be a number.
    flat_prefixes: PatternIndex<usize>,
    regexes: RegexSet,
    /// A fact is taken from inside these, so the rest of them is unknown and may be anything.
    read_in_part: HashSet<String>,
    /// Libraries add keys faster than dialects follow, so among these a key's last word decides too.
    by_last_word: PatternIndex<()>,
    /// Exceptions to the last two.
    harmless: HashSet<String>,
}

impl ContentKeys {
    pub fn new<'a>(dialects: impl Iterator<Item = &'a Dialect>) -> Result<Self, String> {
        let mut keys = Self::default();
        let mut regexes: BTreeMap<&str, &Regex> = BTreeMap::new();
        for dialect in dialects {
            keys.add_listed(dialect);
            keys.add_sources(dialect);
            for rule in dialect.message_rules() {
                for prefix in rule.flat_prefixes() {
                    keys.flat_prefixes.insert(&Pattern::new(format!("{prefix}*")), prefix.len());
                }
                regexes.extend(rule.regexes().map(|regex| (regex.source.as_str(), regex)));
            }
        }
        keys.regexes = RegexSet::new(regexes.into_values().cloned().collect())?;
        Ok(keys)
    }

    fn add_listed(&mut self, dialect: &Dialect) {
        for pattern in dialect.content.iter() {
            self.patterns.insert(pattern, ());
        }
        for pattern in dialect.content_by_last_word.iter() {
            self.by_last_word.insert(pattern, ());
        }
        self.harmless.extend(dialect.not_content.iter().map(|key| key.as_str().to_owned()));
    }

    fn add_sources(&mut self, dialect: &Dialect) {
        let of_events = dialect.events.iter().flat_map(|event| format::sources(&event.facts, &event.messages));
        for (field, source) in dialect.sources().chain(of_events) {
            if field.is_content() {
                self.exact.extend(source.key().map(String::from));
            } else if field.is_object() || source.is_partial() {
                self.read_in_part.extend(source.key().map(String::from));
            }
        }
        // An event for a whole prompt or reply may have it in an attribute of the event's own name.
        for event in dialect.events.iter().filter(|event| matches!(event.holds, Holds::Input | Holds::Output)) {
            for name in event.name.iter().filter(|name| !name.prefix().is_empty()) {
                self.patterns.insert(name, ());
            }
        }
        let of_messages = dialect.events.iter().flat_map(|event| event.text.iter().chain(event.from.iter()));
        self.exact.extend(of_messages.filter_map(Source::key).map(String::from));
    }

    pub fn contains(&self, key: &str) -> bool {
        let may_be_content =
            || self.read_in_part.contains(key) || (self.by_last_word.matches(key) && ends_in_content_word(key));
        self.exact.contains(key)
            || self.patterns.matches(key)
            || self.is_flat_message_key(key)
            || self.regexes.matches(key).next().is_some()
            || (may_be_content() && !self.harmless.contains(key))
    }

    fn is_flat_message_key(&self, key: &str) -> bool {
        let mut is_numbered = false;
        self.flat_prefixes.for_each_match(key, |length| is_numbered |= key[*length..].starts_with(char::is_numeric));
        is_numbered
    }
}

fn ends_in_content_word(key: &str) -> bool {
    let is_measure = || key.split(['.', '_']).any(|word| matches!(word, "token" | "tokens" | "usage" | "cost"));
    let last_word = key.rsplit(['.', '_']).find(|word| !word.bytes().all(|byte| byte.is_ascii_digit()));
    last_word.is_some_and(|word| CONTENT_WORDS.contains(&word)) && !is_measure()
}
