use serde_json::{Value, json};
use spanloom_model::{SpanId, TraceId};
use spanloom_otlp::build::{LogBuilder, SpanBuilder, export_request};
use spanloom_otlp::{request, to_json, wire};

use super::*;
use crate::GatewaySettings;
use crate::admission::{DeclaredSize, Order, Pool, RequestHandle, Sender};

const MIB: usize = 1 << 20;
const SERVER: RequestLimits = RequestLimits { is_browser: false, record_bytes: 1_000_000, request_bytes: 64 * MIB };
const BROWSER: RequestLimits = RequestLimits { is_browser: true, request_bytes: MIB, ..SERVER };

fn uncompressed(content: Content, body: impl Into<Vec<u8>>) -> Payload {
    Payload { content, compression: None, body: Buffer::Heap(body.into()) }
}

fn packed(content: Content, body: &[u8]) -> Payload {
    Payload { compression: Some(Compression::Zstd), ..uncompressed(content, zstd::encode_all(body, 1).unwrap()) }
}

fn feedback(body: &str) -> Payload {
    uncompressed(Content::Feedback { baggage: Baggage::default(), baggage_bytes: 0 }, body)
}

fn logs(protobuf: Vec<u8>) -> Payload {
    uncompressed(Content::Otlp(Signal::Logs, Encoding::Protobuf), protobuf)
}

/// Returns the outcome, and the most that was reserved on the way.
fn decode_within(
    capacity: usize,
    payload: &Payload,
    limits: &RequestLimits,
) -> (Result<Validated, DecodeError>, usize) {
    let mut memory =
        Pool::new(capacity, Order::Strict, 0).open(&RequestHandle::new(Sender::default()), DeclaredSize::Exactly(0));
    (payload.to_records(limits, &mut memory), memory.held())
}

fn decode(payload: &Payload, limits: &RequestLimits) -> Result<Validated, DecodeError> {
    decode_within(GatewaySettings::default().work_bytes(), payload, limits).0
}

fn stored_items(validated: &Validated) -> usize {
    validated.records.iter().flat_map(|record| request::items(record)).count()
}

fn spans(count: usize, resource: &Value, prompt_bytes: usize) -> Vec<u8> {
    let span = SpanBuilder::new(TraceId([1; 16]), SpanId([1; 8]), "chat");
    let span = span.attributes(&json!({"prompt": "x".repeat(prompt_bytes)})).build();
    export_request(resource, "app", &vec![span; count])
}

#[test]
fn the_largest_request_fits_the_default_budget_even_as_compressed_json_that_needs_repair() {
    let json = to_json(Signal::Traces, &spans(1_020, &json!({}), 65_000)).to_string().replacen("xxxxxx", r"\ud83d", 1);
    assert!((63 * MIB..=64 * MIB).contains(&json.len()));
    let payload = packed(Content::Otlp(Signal::Traces, Encoding::Json), json.as_bytes());
    let (validated, reserved) = decode_within(GatewaySettings::default().work_bytes(), &payload, &SERVER);
    assert_eq!(stored_items(&validated.unwrap()), 1_020);
    assert!(reserved > 2 * json.len(), "the text and its protobuf are both counted");
}

#[test]
fn a_bomb_takes_no_more_than_the_limit_and_asks_before_it_takes_that() {
    let bomb = packed(Content::Otlp(Signal::Traces, Encoding::Protobuf), &vec![0; 65 * MIB]);
    let (outcome, reserved) = decode_within(usize::MAX / 2, &bomb, &SERVER);
    assert!(
        matches!(outcome, Err(DecodeError::Refused(Refusal::TooLarge(_)))) && (64 * MIB..65 * MIB).contains(&reserved)
    );
    assert!(matches!(decode_within(8 * MIB, &bomb, &SERVER).0, Err(DecodeError::NeedsBytes(total)) if total > 8 * MIB));
}

#[test]
fn headings_that_splitting_repeats_are_counted_and_bounded() {
    let limits = RequestLimits { record_bytes: 100_000, request_bytes: 16 * MIB, ..SERVER };
    let repeating = |count| {
        let body = spans(count, &json!({"note": "x".repeat(99_000)}), 500);
        uncompressed(Content::Otlp(Signal::Traces, Encoding::Protobuf), body)
    };
    let (validated, reserved) = decode_within(100 * MIB, &repeating(300), &limits);
    assert!(validated.unwrap().records.len() == 300 && reserved > 300 * 99_000);
    assert!(matches!(decode(&repeating(400), &limits), Err(DecodeError::Refused(Refusal::TooLarge(_)))));
}

#[test]
fn feedback_is_counted_as_the_tree_that_it_becomes() {
    let body = format!(r#"{{"name":"n","user_id":"u","value":[{}0]}}"#, "[0],".repeat(100_000));
    let tree_bytes = 100_000 * 5 * size_of::<Value>();
    assert!(matches!(decode_within(tree_bytes, &feedback(&body), &SERVER).0, Err(DecodeError::NeedsBytes(_))));
}

#[test]
fn text_that_is_not_utf8_is_repaired() {
    let body = b"{\"resourceLogs\":[{\"scopeLogs\":[{\"logRecords\":[{\"body\":{\"stringValue\":\"a\xffb\"}}]}]}]}";
    let validated = decode(&uncompressed(Content::Otlp(Signal::Logs, Encoding::Json), body), &SERVER).unwrap();
    assert!(validated.records[0].ends_with("a\u{fffd}b".as_bytes()));
}

#[test]
fn a_browser_key_sends_no_evaluation_in_any_spelling() {
    let log = |name: &str| LogBuilder::new(name, Nanos(1));
    let request = |log: LogBuilder| logs(export_request(&json!({}), "introspection", &[log.build()]));
    let evaluations = [
        feedback(r#"{"name":"tone","kind":"evaluation","response_id":"r"}"#),
        feedback(r#"{"name":"tone","kind":{"\u0065valuation":null},"response_id":"r"}"#),
        feedback(r#"[{"name":"up","response_id":"r"},{"name":"tone","kind":"evaluation","response_id":"r"}]"#),
        request(log("gen_ai.evaluation.result")),
        request(log("").attributes(&json!({"event.name": "gen_ai.evaluation.result"}))),
        request(log("spanloom.feedback").body(&json!({"name": "tone", "kind": "evaluation"}))),
        request(log("introspection.feedback").attributes(&json!({"gen_ai.evaluation.name": "tone"}))),
    ];
    for (number, payload) in evaluations.iter().enumerate() {
        assert!(decode(payload, &SERVER).is_ok(), "{number}");
        assert!(matches!(decode(payload, &BROWSER), Err(DecodeError::Refused(Refusal::NotForBrowsers))), "{number}");
    }
    let mixed = ["introspection.feedback", "gen_ai.evaluation.result", "identify", "clicked"];
    let mixed = export_request(&json!({}), "introspection", &mixed.map(|name| log(name).build()));
    let validated = decode(&logs(mixed), &BROWSER).unwrap();
    assert_eq!((stored_items(&validated), validated.rejected.count), (3, 1));
}

#[test]
fn a_browser_key_cannot_pass_a_log_as_an_event_under_a_scope_that_a_second_one_overrules() {
    let mut protobuf = Vec::new();
    let mut scopes = Vec::new();
    for name in ["introspection", "app"] {
        wire::put_message(&mut scopes, 1, |scope| wire::put_bytes(scope, 1, name.as_bytes()));
    }
    let mut log = Vec::new();
    wire::put_bytes(&mut log, 12, b"claude_code.api_request");
    request::put_block(&mut protobuf, &[], &scopes, [[&log[..]]].into_iter());
    assert!(matches!(decode(&logs(protobuf), &BROWSER), Err(DecodeError::Refused(Refusal::NotForBrowsers))));
}

#[test]
fn a_browser_keys_signal_is_small() {
    let large = feedback(&json!({"name": "n", "user_id": "u", "comment": "x".repeat(70_000)}).to_string());
    assert!(decode(&large, &SERVER).is_ok());
    assert!(matches!(decode(&large, &BROWSER), Err(DecodeError::Refused(Refusal::TooLarge(_)))));
}
