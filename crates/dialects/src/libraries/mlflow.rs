//! MLflow Tracing. Its values are JSON, so text comes in quotes.

use spanloom_model::facts::Operation;

use crate::dialect::Dialect;
use crate::dialect::Field::*;
use crate::node::Node;
use crate::usage;

pub(super) const DIALECT: Dialect = Dialect {
    scopes: &["mlflow"],
    keys: &[
        ("mlflow.spanType", Marker),
        ("mlflow.trace.user", User),
        ("mlflow.trace.session", ThreadSession),
        ("mlflow.traceTag.mlflow.trace.user", User),
        ("mlflow.traceTag.mlflow.trace.session", ThreadSession),
        ("mlflow.llm.provider", Provider),
        ("mlflow.llm.model", RequestModel),
        ("mlflow.spanInputs", RawInput),
        ("mlflow.spanOutputs", RawOutput),
    ],
    metadata_prefixes: &["mlflow.traceTag."],
    kind_keys: &["mlflow.spanType"],
    kinds: &[
        ("CHAT_MODEL", Operation::Chat),
        ("LLM", Operation::Chat),
        ("EMBEDDING", Operation::Embeddings),
        ("AGENT", Operation::InvokeAgent),
        ("TOOL", Operation::ExecuteTool),
        ("RETRIEVER", Operation::Retrieval),
        ("WORKFLOW", Operation::InvokeWorkflow),
        ("GUARDRAIL", Operation::Guardrail),
        ("EVALUATOR", Operation::Evaluation),
    ],
    content: &[
        "mlflow.chat.messages",
        "mlflow.chat.tools",
        "mlflow.chunk.*",
        "mlflow.traceInputs",
        "mlflow.traceOutputs",
        "mlflow.trace.intermediate_outputs",
        // It copies a call's other arguments under their own names.
        "invocation_params",
        "tools",
        "instructions",
        "system",
        "prediction",
    ],
    session_is_thread: true,
    named_by_span: true,
    refine: |found, facts| {
        let counts = found.attributes.get("mlflow.chat.tokenUsage").and_then(|value| Node::document(value).object());
        if let (Some(call), Some(counts)) = (&mut facts.call, counts) {
            // The provider's own response, where it was recorded, has more detail.
            if !call.usage.is_known() {
                call.usage = usage::as_written(&counts);
            }
        }
    },
    ..Dialect::EMPTY
};
