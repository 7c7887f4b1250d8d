//! A call with its messages. A tag is never reused.

use prost::Message;
use spanloom_matching::ReplyKeys;
use spanloom_model::message::Role;
use spanloom_model::{Digest, Nanos, SpanId, TraceId};
use spanloom_store::StoreError;

use super::{from_either, name_of, to_compact, variant_named};
use crate::content::MessageRef;
use crate::stored::{Call, Turn};

/// It lacks the IDs of the call and its conversation, which the names of its field and its map give.
#[derive(Message)]
struct CompactTurn {
    #[prost(fixed64, tag = "1")]
    time: u64,
    #[prost(bytes = "vec", tag = "2")]
    trace_id: Vec<u8>,
    #[prost(fixed64, tag = "3")]
    span_id: u64,
    #[prost(string, optional, tag = "4")]
    response_id: Option<String>,
    #[prost(string, optional, tag = "5")]
    operation: Option<String>,
    #[prost(string, optional, tag = "6")]
    provider: Option<String>,
    #[prost(string, optional, tag = "7")]
    model: Option<String>,
    #[prost(double, optional, tag = "8")]
    duration_ms: Option<f64>,
    #[prost(uint64, optional, tag = "9")]
    input_tokens: Option<u64>,
    #[prost(uint64, optional, tag = "10")]
    output_tokens: Option<u64>,
    #[prost(double, optional, tag = "11")]
    cost_usd: Option<f64>,
    #[prost(string, tag = "12")]
    cost_source: String,
    #[prost(string, tag = "13")]
    resolved_by: String,
    #[prost(bytes = "vec", tag = "14")]
    follows: Vec<u8>,
    #[prost(message, repeated, tag = "15")]
    messages: Vec<CompactMessage>,
    #[prost(string, tag = "16")]
    history_evidence: String,
    /// Absent if it equals `follows`, as it mostly does.
    #[prost(bytes = "vec", optional, tag = "17")]
    linked_to: Option<Vec<u8>>,
    #[prost(string, optional, tag = "18")]
    agent_name: Option<String>,
    #[prost(fixed64, repeated, tag = "19")]
    duplicate_span_ids: Vec<u64>,
    #[prost(bool, tag = "20")]
    error: bool,
    #[prost(string, optional, tag = "21")]
    error_type: Option<String>,
    #[prost(string, optional, tag = "22")]
    error_message: Option<String>,
    #[prost(bool, tag = "23")]
    truncated: bool,
    #[prost(bool, tag = "24")]
    side_call: bool,
    #[prost(message, repeated, tag = "25")]
    recovered: Vec<CompactMessage>,
}

#[derive(Message)]
struct CompactMessage {
    /// See [`number_of`].
    #[prost(uint32, tag = "1")]
    role: u32,
    #[prost(bytes = "vec", tag = "2")]
    digest: Vec<u8>,
    #[prost(fixed64, tag = "3")]
    match_hash: u64,
    #[prost(bool, tag = "4")]
    distinctive: bool,
    /// This and the next three are its [`ReplyKeys`].
    #[prost(fixed64, optional, tag = "5")]
    key: Option<u64>,
    #[prost(fixed64, tag = "6")]
    text_key: u64,
    #[prost(fixed32, tag = "7")]
    ending: u32,
    #[prost(fixed64, repeated, tag = "8")]
    sentences: Vec<u64>,
    #[prost(fixed64, optional, tag = "9")]
    tool_call: Option<u64>,
}

pub(super) fn number_of(role: Role) -> u8 {
    match role {
        Role::User => 0,
        Role::Assistant => 1,
        Role::Tool => 2,
        Role::System => 3,
    }
}

pub(super) fn role_of(number: u32) -> Option<Role> {
    [Role::User, Role::Assistant, Role::Tool, Role::System]
        .into_iter()
        .find(|role| u32::from(number_of(*role)) == number)
}

pub(in crate::storage) fn encode(turn: &Turn) -> Vec<u8> {
    let bytes = |id: Option<Digest>| id.map(|id| id.0.to_vec()).unwrap_or_default();
    let Call {
        id: _,
        conversation_id: _,
        time,
        trace_id,
        span_id,
        duplicate_span_ids,
        response_id,
        operation,
        provider,
        model,
        agent_name,
        duration_ms,
        input_tokens,
        output_tokens,
        cost_usd,
        cost_source,
        error,
        error_type,
        error_message,
        resolved_by,
        history_evidence,
        linked_to,
        follows,
        truncated,
        side_call,
    } = turn.call.clone();
    to_compact(&CompactTurn {
        time: time.0,
        trace_id: trace_id.0.to_vec(),
        span_id: span_id.map_or(0, SpanId::number),
        duplicate_span_ids: duplicate_span_ids.into_iter().map(SpanId::number).collect(),
        cost_source: name_of(cost_source),
        resolved_by: name_of(resolved_by),
        history_evidence: name_of(history_evidence),
        follows: bytes(follows),
        linked_to: (linked_to != follows).then(|| bytes(linked_to)),
        messages: turn.messages.iter().map(compact_message).collect(),
        recovered: turn.recovered.iter().map(compact_message).collect(),
        response_id,
        operation,
        provider,
        model,
        agent_name,
        duration_ms,
        input_tokens,
        output_tokens,
        cost_usd,
        error,
        error_type,
        error_message,
        truncated,
        side_call,
    })
}

pub(in crate::storage) fn decode(
    id: &[u8],
    conversation_id: Option<&str>,
    value: &[u8],
) -> Result<Option<Turn>, StoreError> {
    from_either(value, |stored: CompactTurn| {
        let call = Call {
            id: Digest::from_bytes(id)?,
            conversation_id: conversation_id.map(String::from),
            time: Nanos(stored.time),
            trace_id: TraceId::from_bytes(&stored.trace_id)?,
            span_id: SpanId::from_number(stored.span_id),
            duplicate_span_ids: stored.duplicate_span_ids.into_iter().filter_map(SpanId::from_number).collect(),
            response_id: stored.response_id,
            operation: stored.operation,
            provider: stored.provider,
            model: stored.model,
            agent_name: stored.agent_name,
            duration_ms: stored.duration_ms,
            input_tokens: stored.input_tokens,
            output_tokens: stored.output_tokens,
            cost_usd: stored.cost_usd,
            cost_source: variant_named(&stored.cost_source),
            error: stored.error,
            error_type: stored.error_type,
            error_message: stored.error_message,
            resolved_by: variant_named(&stored.resolved_by),
            history_evidence: variant_named(&stored.history_evidence),
            linked_to: Digest::from_bytes(stored.linked_to.as_ref().unwrap_or(&stored.follows)),
            follows: Digest::from_bytes(&stored.follows),
            truncated: stored.truncated,
            side_call: stored.side_call,
        };
        let expand = |messages: Vec<CompactMessage>| messages.into_iter().filter_map(expand_message).collect();
        Some(Turn { call, recovered: expand(stored.recovered), messages: expand(stored.messages) })
    })
}

fn compact_message(message: &MessageRef) -> CompactMessage {
    let &MessageRef { role, digest, match_hash, distinctive, reply_keys, tool_call } = message;
    let mut compact = CompactMessage {
        role: number_of(role).into(),
        digest: digest.0.to_vec(),
        match_hash,
        distinctive,
        tool_call,
        ..CompactMessage::default()
    };
    if let Some(ReplyKeys { key, text_key, ending, sentences }) = reply_keys {
        compact = CompactMessage { key: Some(key), text_key, ending, sentences: sentences.into(), ..compact };
    }
    compact
}

fn expand_message(message: CompactMessage) -> Option<MessageRef> {
    let CompactMessage { role, digest, match_hash, distinctive, key, text_key, ending, sentences, tool_call } = message;
    Some(MessageRef {
        role: role_of(role)?,
        digest: Digest::from_bytes(&digest)?,
        match_hash,
        distinctive,
        reply_keys: key.map(|key| ReplyKeys { key, text_key, ending, sentences: sentences.into() }),
        tool_call,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn every_field_of_a_turn_comes_back() {
        let [id, other, third] = ["11", "22", "33"].map(|byte| byte.repeat(16));
        let message = json!({
            "role": "assistant", "digest": other, "likeness": u64::MAX, "distinctive": true, "tool_call": 0,
            "reply_keys": {"key": 0, "text_key": 2, "ending": 3, "sentences": [4, 5]},
        });
        for linked_to in [json!(other), json!(third), Value::Null] {
            let turn: Turn = serde_json::from_value(json!({
                "call": {
                    "id": id, "time": "2026-01-31T12:00:00Z", "trace_id": third, "span_id": id[..16],
                    "duplicate_span_ids": [other[..16]], "conversation_id": "c", "response_id": "", "operation": "chat",
                    "provider": "p", "model": "m", "agent_name": "a", "duration_ms": 0.0, "input_tokens": 0,
                    "output_tokens": 2, "cost_usd": 0.1, "cost_source": "price_file", "error": true, "error_type": "t",
                    "error_message": "e", "resolved_by": "previous_response", "history_evidence": "edited_reply",
                    "linked_to": linked_to, "follows": other, "truncated": true, "side_call": true,
                },
                "recovered": [{"role": "tool", "digest": id, "likeness": 1}], "messages": [message],
            }))
            .unwrap();
            assert_eq!(json!(decode(&turn.call.id.0, Some("c"), &encode(&turn)).unwrap()), json!(turn));
        }
    }
}
