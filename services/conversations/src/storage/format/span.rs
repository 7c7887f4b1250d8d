//! A span of a trace. A tag is never reused.

use prost::Message;
use spanloom_model::record::Link;
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_store::StoreError;

use super::{from_either, to_compact};
use crate::stored::{Entity, Span};

/// It lacks the span's ID, which is in the name of its field.
#[derive(Message)]
struct CompactSpan {
    #[prost(fixed64, tag = "1")]
    parent_span_id: u64,
    #[prost(fixed64, tag = "2")]
    time: u64,
    #[prost(double, optional, tag = "3")]
    duration_ms: Option<f64>,
    #[prost(string, tag = "4")]
    name: String,
    #[prost(string, optional, tag = "5")]
    kind: Option<String>,
    #[prost(string, optional, tag = "6")]
    service: Option<String>,
    #[prost(string, optional, tag = "7")]
    conversation_id: Option<String>,
    #[prost(string, optional, tag = "8")]
    session_id: Option<String>,
    #[prost(string, optional, tag = "9")]
    user_id: Option<String>,
    #[prost(string, optional, tag = "10")]
    operation: Option<String>,
    #[prost(string, optional, tag = "11")]
    entity_name: Option<String>,
    #[prost(string, tag = "12")]
    entity_type: String,
    /// JSON, or empty.
    #[prost(bytes = "vec", tag = "13")]
    highlights: Vec<u8>,
    #[prost(string, optional, tag = "14")]
    agent_name: Option<String>,
    #[prost(string, optional, tag = "15")]
    tool_name: Option<String>,
    #[prost(string, optional, tag = "16")]
    workflow_name: Option<String>,
    #[prost(string, optional, tag = "17")]
    task_id: Option<String>,
    #[prost(bool, tag = "18")]
    error: bool,
    #[prost(string, optional, tag = "19")]
    error_type: Option<String>,
    #[prost(string, optional, tag = "20")]
    error_message: Option<String>,
    /// Each is a trace ID and then a span ID.
    #[prost(bytes = "vec", repeated, tag = "21")]
    links: Vec<Vec<u8>>,
}

pub(in crate::storage) fn encode(span: &Span) -> Vec<u8> {
    let Span {
        span_id: _,
        parent_span_id,
        name,
        kind,
        time,
        duration_ms,
        service,
        conversation_id,
        session_id,
        user_id,
        operation,
        error,
        error_type,
        error_message,
        agent_name,
        workflow_name,
        tool_name,
        task_id,
        entity,
        highlights,
        links,
    } = span;
    to_compact(&CompactSpan {
        parent_span_id: parent_span_id.map_or(0, SpanId::number),
        time: time.0,
        duration_ms: *duration_ms,
        name: name.clone(),
        kind: kind.clone(),
        service: service.clone(),
        conversation_id: conversation_id.clone(),
        session_id: session_id.clone(),
        user_id: user_id.clone(),
        operation: operation.clone(),
        entity_name: entity.as_ref().map(|entity| entity.name.clone()),
        entity_type: entity.as_ref().map(|entity| entity.entity_type.clone()).unwrap_or_default(),
        highlights: highlights.as_ref().and_then(|map| serde_json::to_vec(map).ok()).unwrap_or_default(),
        agent_name: agent_name.clone(),
        tool_name: tool_name.clone(),
        workflow_name: workflow_name.clone(),
        task_id: task_id.clone(),
        error: *error,
        error_type: error_type.clone(),
        error_message: error_message.clone(),
        links: links.iter().map(|link| [&link.trace_id.0[..], &link.span_id.0].concat()).collect(),
    })
}

pub(in crate::storage) fn decode(id: &[u8], value: &[u8]) -> Result<Option<Span>, StoreError> {
    from_either(value, |stored: CompactSpan| {
        Some(Span {
            span_id: SpanId::from_bytes(id)?,
            parent_span_id: SpanId::from_number(stored.parent_span_id),
            name: stored.name,
            kind: stored.kind,
            time: Nanos(stored.time),
            duration_ms: stored.duration_ms,
            service: stored.service,
            conversation_id: stored.conversation_id,
            session_id: stored.session_id,
            user_id: stored.user_id,
            operation: stored.operation,
            error: stored.error,
            error_type: stored.error_type,
            error_message: stored.error_message,
            agent_name: stored.agent_name,
            workflow_name: stored.workflow_name,
            tool_name: stored.tool_name,
            task_id: stored.task_id,
            entity: stored.entity_name.map(|name| Entity { name, entity_type: stored.entity_type }),
            highlights: serde_json::from_slice(&stored.highlights).ok(),
            links: stored.links.iter().filter_map(|bytes| link_of(bytes)).collect(),
        })
    })
}

fn link_of(bytes: &[u8]) -> Option<Link> {
    let (trace_id, span_id) = bytes.split_at_checked(size_of::<TraceId>())?;
    Some(Link { trace_id: TraceId::from_bytes(trace_id)?, span_id: SpanId::from_bytes(span_id)? })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn every_field_of_a_span_comes_back() {
        let [id, other] = ["11", "22"].map(|byte| byte.repeat(8));
        let least = json!({"span_id": id, "name": "", "time": "1970-01-01T00:00:00Z"});
        let most = json!({
            "span_id": id, "parent_span_id": other, "name": "n", "kind": "k", "time": "2026-01-31T12:00:00Z",
            "duration_ms": 0.0, "service": "s", "conversation_id": "c", "session_id": "v", "user_id": "u", "operation": "o",
            "error": true, "error_type": "t", "error_message": "e", "agent_name": "a", "workflow_name": "w",
            "tool_name": "l", "task_id": "i", "entity": {"name": "x", "type": "y"}, "highlights": {"b": 1, "a": [null]},
            "links": [{"trace_id": id.repeat(2), "span_id": other}],
        });
        for fields in [least, most] {
            let span: Span = serde_json::from_value(fields).unwrap();
            assert_eq!(json!(decode(&span.span_id.0, &encode(&span)).unwrap()), json!(span));
        }
    }
}
