//! One view of all that a dialect can read.

use spanloom_otlp::{Attributes, Event, Value};

use crate::format::{Key, Pattern};
use crate::values::unquoted;

/// What sources read from: a span, a span event, a log record or a resource.
#[derive(Clone, Copy)]
pub(crate) struct Item<'s, 'a> {
    pub attributes: &'s Attributes<'a>,
    /// A span's name.
    pub name: &'a str,
    pub scope: &'s str,
    /// Empty unless some dialect is recognised by its service.
    pub service: &'s str,
    pub events: &'s [Event<'a>],
    pub body: Value<'a>,
}

impl<'s, 'a> Item<'s, 'a> {
    pub fn of_attributes(attributes: &'s Attributes<'a>) -> Self {
        Self { attributes, name: "", scope: "", service: "", events: &[], body: Value::Empty }
    }

    /// Whether the attribute, as text, matches one of the patterns.
    pub fn has_value(&self, key: &Key, patterns: &[Pattern]) -> bool {
        let Some(text) = self.attributes.get(key.as_str()).map(Value::to_text) else { return false };
        patterns.iter().any(|pattern| pattern.matches(unquoted(&text)))
    }
}
