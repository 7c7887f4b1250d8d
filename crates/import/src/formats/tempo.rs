//! Tempo's API and Grafana's download, which are OTLP/JSON with `batches` in place of `resourceSpans`.

use crate::json::Object;
use crate::output::Output;

pub(super) fn read(object: &Object<'_>, out: &mut Output<'_>) -> bool {
    let batches = object.list("batches").unwrap_or_default();
    if !batches.iter().any(|batch| Object::parse(batch).is_ok_and(|batch| is_batch(&batch))) {
        return false;
    }
    batches.iter().for_each(|batch| put_batch(batch, out));
    true
}

/// A batch is one `ResourceSpans`.
pub(crate) fn is_batch(object: &Object<'_>) -> bool {
    object.has_any(&["scopeSpans", "scope_spans", "instrumentationLibrarySpans", "instrumentation_library_spans"])
}

pub(crate) fn put_batch(batch: &str, out: &mut Output<'_>) {
    out.put(Ok(format!(r#"{{"resourceSpans":[{batch}]}}"#).into_bytes()));
}
