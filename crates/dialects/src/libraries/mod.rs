//! One file for each library. To add one, write its file and list it here.

mod adk;
pub(crate) mod axiom;
pub(crate) mod introspection;
mod langfuse;
mod langsmith;
mod litellm;
mod logfire;
mod mlflow;
mod openinference;
mod openlit;
mod openllmetry;
pub(crate) mod otel;
mod pydantic_ai;
mod strands;
mod vercel;

use crate::dialect::{Dialect, Field};

/// Where libraries disagree about a span, the earlier wins. The first two misuse `gen_ai.operation.name`.
pub(crate) const DIALECTS: &[&Dialect] = &[
    &langsmith::DIALECT,
    &litellm::DIALECT,
    &otel::DIALECT,
    &introspection::DIALECT,
    &axiom::DIALECT,
    &vercel::DIALECT,
    &openinference::DIALECT,
    &openllmetry::DIALECT,
    &openlit::DIALECT,
    &pydantic_ai::DIALECT,
    &logfire::DIALECT,
    &adk::DIALECT,
    &strands::DIALECT,
    &langfuse::DIALECT,
    &mlflow::DIALECT,
];

/// Keys that any span may have, and that are no sign of AI activity. They win over those of any library.
pub(crate) const COMMON_KEYS: &[(&str, Field)] = &[
    ("user.id", Field::User),
    ("enduser.id", Field::User),
    ("enduser.pseudo.id", Field::Anonymous),
    ("user.hash", Field::Anonymous),
    ("session.id", Field::Session),
    ("gen_ai.conversation.id", Field::Conversation),
    ("app.task.id", Field::Task),
    ("app.task.type", Field::TaskType),
    ("app.task.outcome", Field::TaskOutcome),
    ("app.workflow.version", Field::WorkflowVersion),
    ("metadata", Field::Metadata),
];
