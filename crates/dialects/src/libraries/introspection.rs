//! The Introspection SDKs: dotted keys on the wire, and the baggage keys that other processors copy as they are.

use crate::dialect::Dialect;
use crate::dialect::Field::*;

/// How the conversation IDs that it invents begin.
pub(crate) const MINTED_PREFIX: &str = "intro_conv_";

pub(super) const DIALECT: Dialect = Dialect {
    scopes: &["introspection"],
    keys: &[
        ("identity.user.id", User),
        ("identity.user_id", User),
        ("identity.anonymous.id", Anonymous),
        ("identity.anonymous_id", Anonymous),
    ],
    // Its span processor exports only spans with GenAI attributes, and it alone writes the dotted keys.
    refine: |found, facts| {
        facts.parents_may_be_dropped |= found.scope.starts_with("introspection")
            || (facts.operation != 0
                && ["identity.user.id", "identity.anonymous.id"].iter().any(|key| found.attributes.get(key).is_some()));
    },
    ..Dialect::EMPTY
};
