//! When a source or a rule applies.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::words::OperationName;
use super::{JsonPath, Key, Many, Pattern};
use crate::field::Field;
use crate::found::Found;
use crate::values::is_blank_value;

/// Every test that is given must pass. Within one test, any one of its values is enough.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, expecting = "a condition, such as {has: KEY}")]
pub(crate) struct Condition {
    /// What the span does. For a rule that sets the operation, this is what the span does without any rule.
    operation: Many<OperationName>,
    /// Whether an attribute says what the span does.
    stated: Option<bool>,
    /// The name of the instrumentation scope.
    scope: Many<Pattern>,
    span_name: Many<Pattern>,
    /// An attribute that has a value.
    has: Many<Key>,
    /// A path that finds something in the body of a log record.
    body_has: Many<JsonPath>,
    /// Attributes that must each have one of their values, as text.
    equals: BTreeMap<Key, Many<Pattern>>,
    /// A fact that some source has given.
    knows: Many<Field>,
    /// The provider, under its standard name.
    provider: Many<Pattern>,
    /// Whether this is the only dialect that recognises the span.
    alone: Option<bool>,
    /// At least one of these holds.
    any: Many<Condition>,
    /// None of these holds.
    not: Many<Condition>,
}

impl Condition {
    /// The cheap tests come first.
    pub fn holds(&self, found: &Found<'_, '_>) -> bool {
        let item = &found.item;
        passes(&self.operation, |name| name.0 == found.operation)
            && self.stated.is_none_or(|stated| stated == found.is_operation_stated)
            && self.alone.is_none_or(|alone| alone == (found.dialect_count() == 1))
            && passes(&self.knows, |field| found.has(*field))
            && passes(&self.scope, |pattern| pattern.matches(item.scope))
            && passes(&self.span_name, |pattern| pattern.matches(item.name))
            && passes(&self.has, |key| item.attributes.get(key.as_str()).is_some_and(|value| !is_blank_value(value)))
            && passes(&self.body_has, |path| path.find_in_attribute(item.body).is_some())
            && self.equals.iter().all(|(key, patterns)| item.has_value(key, patterns))
            && (self.provider.is_empty() || self.names_provider(&found.provider()))
            && passes(&self.any, |condition| condition.holds(found))
            && !self.not.iter().any(|condition| condition.holds(found))
    }

    fn names_provider(&self, provider: &str) -> bool {
        self.provider.iter().any(|pattern| pattern.matches(provider))
    }

    pub fn needs_operation(&self) -> bool {
        !self.operation.is_empty() || self.stated.is_some() || self.inner().any(Self::needs_operation)
    }

    /// Whether it tests what is known only once the span has been read.
    pub fn needs_facts(&self) -> bool {
        let tests_facts =
            self.needs_operation() || !self.knows.is_empty() || !self.provider.is_empty() || self.alone.is_some();
        tests_facts || self.inner().any(Self::needs_facts)
    }

    fn inner(&self) -> impl Iterator<Item = &Self> {
        self.any.iter().chain(self.not.iter())
    }
}

/// A test that is not given passes.
fn passes<T>(values: &[T], test: impl FnMut(&T) -> bool) -> bool {
    values.is_empty() || values.iter().any(test)
}
