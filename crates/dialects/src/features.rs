//! The parts of the form that a dialect uses. Most use few, and a span skips the steps that none of its dialects needs.

use crate::Dialect;
use crate::format::Rule;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug)]
    pub(crate) struct Features: u16 {
        const FIRST_LOOKUPS = 1;
        const LOOKUPS_AFTER_OPERATION = 1 << 1;
        const OPERATION_RULES = 1 << 2;
        const CALL_RULES = 1 << 3;
        const PARENT_RULES = 1 << 4;
        const LOG_RULES = 1 << 5;
        const USAGE_CONVENTION = 1 << 6;
        const MESSAGE_FIELDS = 1 << 7;
        const HOOKS = 1 << 8;
        const LOOKUPS_AFTER_FACTS = 1 << 9;
        /// See [`Dialect::is_own`].
        const OWN = 1 << 10;
        const TRAIT_RULES = 1 << 11;
        const MESSAGE_SHAPE = 1 << 12;
    }
}

impl Features {
    /// All but the lookups, which the vocabulary decides on.
    pub fn of(dialect: &Dialect) -> Self {
        let has_rule = |sets_it: fn(&Rule) -> bool| dialect.rules.iter().any(|rule| sets_it(rule));
        let mut features = Self::empty();
        features.set(Self::OPERATION_RULES, has_rule(|rule| rule.operation.is_some()));
        features.set(Self::CALL_RULES, has_rule(|rule| rule.counts_as_call.is_some()));
        features.set(Self::PARENT_RULES, has_rule(|rule| rule.parents_may_be_dropped.is_some()));
        features.set(Self::LOG_RULES, has_rule(|rule| rule.messages_in_logs.is_some()));
        features.set(Self::TRAIT_RULES, has_rule(Rule::sets_trait));
        features.set(Self::USAGE_CONVENTION, !dialect.usage.is_empty());
        features.set(Self::MESSAGE_FIELDS, dialect.message_rules().any(|rule| rule.fields.is_some()));
        features.set(Self::MESSAGE_SHAPE, dialect.message_rules().any(|rule| rule.shape.is_some()));
        features.set(Self::HOOKS, !dialect.hooks.is_empty());
        features.set(Self::OWN, dialect.is_own());
        features
    }
}
