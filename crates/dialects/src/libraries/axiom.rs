//! Axiom's AI SDK.

use spanloom_model::facts::Operation;

use crate::dialect::Dialect;
use crate::dialect::Field::*;

pub(super) const DIALECT: Dialect = Dialect {
    keys: &[
        ("axiom.gen_ai.sdk.name", Marker),
        ("eval.name", Marker),
        ("eval.score.name", Marker),
        ("gen_ai.capability.name", Capability),
        ("eval.capability.name", Capability),
        ("gen_ai.step.name", Step),
        ("eval.step.name", Step),
    ],
    kind_keys: &["gen_ai.operation.name"],
    kinds: &[
        ("eval", Operation::Evaluation),
        ("eval.case", Operation::Evaluation),
        ("eval.score", Operation::Evaluation),
    ],
    content: &[
        "gen_ai.tool.arguments",
        "gen_ai.tool.message",
        "eval.case.input",
        "eval.case.output",
        "eval.case.expected",
        "eval.task.output",
    ],
    ..Dialect::EMPTY
};

/// A streamed call has a child, `chat MODEL stream`, with nothing but tokens that its parent repeats.
pub(crate) fn is_stream_child(name: &str) -> bool {
    name.starts_with("chat ") && name.ends_with(" stream")
}
