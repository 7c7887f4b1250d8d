//! Refuses parts of a file that are well formed and would do nothing.

use std::ops::Deref;

use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::{EventRule, Holds, MessageRule, OperationTable, Rule};

pub(crate) trait Check {
    fn check(&self) -> Result<(), String>;
}

/// It is checked as soon as it has been read, so that the YAML reader adds its line to the mistake.
#[derive(Debug, Default, JsonSchema)]
#[schemars(transparent)]
pub(crate) struct Checked<T>(T);

impl<T> Deref for Checked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<'de, T: Deserialize<'de> + Check> Deserialize<'de> for Checked<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = T::deserialize(deserializer)?;
        value.check().map_err(D::Error::custom)?;
        Ok(Self(value))
    }
}

impl Check for OperationTable {
    fn check(&self) -> Result<(), String> {
        if self.attributes.is_empty() && !self.values.is_empty() {
            return Err("`operation` needs the `attributes` that have these values".into());
        }
        let mut seen = std::collections::BTreeSet::new();
        for value in self.values.keys() {
            if value.contains('*') {
                return Err(format!(
                    "{value:?} has a `*`: under `operation` values are exact, and a rule can have patterns"
                ));
            }
            if !seen.insert(value.to_ascii_lowercase()) {
                return Err(format!("{value:?} is listed twice, since case does not count"));
            }
        }
        Ok(())
    }
}

impl Check for Rule {
    fn check(&self) -> Result<(), String> {
        let sets_flag = self.counts_as_call.or(self.parents_may_be_dropped).or(self.messages_in_logs).is_some();
        if self.operation.is_none() && !sets_flag && !self.sets_trait() {
            return Err("this rule sets nothing: `operation` and the like go beside `when`, not under it".into());
        }
        Ok(())
    }
}

impl Check for MessageRule {
    fn check(&self) -> Result<(), String> {
        if self.sources().any(|(_, source)| source.is_span_name()) {
            return Err("a message cannot come from a span's name, which no content policy removes".into());
        }
        Ok(())
    }
}

impl Check for EventRule {
    fn check(&self) -> Result<(), String> {
        if self.when.needs_facts() {
            return Err("an event is recognised before it is read, so its `when` can test only the scope, the span's \
                        name and attributes"
                .into());
        }
        let has_message_source = !self.text.is_empty() || !self.from.is_empty();
        match self.holds {
            Holds::Call | Holds::ToolCall | Holds::Messages if has_message_source => {
                Err("the messages of a `call` go under `messages`".into())
            }
            Holds::Call | Holds::ToolCall | Holds::Messages => Ok(()),
            _ if !self.messages.is_empty() => Err("`messages` is only for a `call`: use `text` or `from`".into()),
            _ => Ok(()),
        }
    }
}
