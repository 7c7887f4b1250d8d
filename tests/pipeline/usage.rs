//! Each call is counted once, wherever its descriptions stand.

use serde_json::{Value, json};
use spanloom_otlp::build::{LogBuilder, SpanBuilder, export_request};

use crate::rig::{Rig, assert_has};
use crate::turn::{ROOT, request, span, span_id, time, trace_id};

fn used(operation: &str, model: &str, tokens: Option<u64>) -> Value {
    json!({"gen_ai.operation.name": operation, "gen_ai.request.model": model, "gen_ai.usage.input_tokens": tokens})
}

fn call(number: u64, parent: u64, tokens: Option<u64>) -> SpanBuilder {
    span(1, number, parent, used("chat", "gpt-4o", tokens))
}

/// It lasts as long as the whole trace.
fn wrapper(number: u64, parent: u64, tokens: Option<u64>) -> SpanBuilder {
    span(1, number, parent, used("invoke_agent", "gpt-4o", tokens)).times(time(1, 0), time(1, 50_000))
}

fn logged(tokens: &[u64]) -> Vec<u8> {
    let log = |(second, tokens): (i64, &u64)| {
        let log = LogBuilder::new("gen_ai.client.inference.operation.details", time(1, second * 1_000));
        log.context(Some(trace_id(1)), Some(span_id(ROOT))).attributes(&used("chat", "gpt-4o", Some(*tokens))).build()
    };
    export_request(&json!({}), "app", &Vec::from_iter((1..).zip(tokens).map(log)))
}

/// The tokens of each response, when each piece leaves before the next comes.
fn counted(pieces: &[&[Vec<u8>]]) -> Value {
    let mut rig = Rig::new();
    for piece in pieces {
        piece[1..].iter().for_each(|payload| rig.send(payload));
        rig.pass(&piece[0]);
    }
    rig.records("response").iter().map(|response| response["input_tokens"].clone()).collect()
}

#[test]
fn a_total_beside_its_calls_or_above_a_tool_is_not_counted_again() {
    let beside = request([
        span(1, ROOT, 0, json!({})),
        wrapper(2, ROOT, Some(300)),
        call(3, ROOT, Some(100)),
        call(4, ROOT, Some(200)),
    ]);
    assert_eq!(counted(&[&[beside]]), json!([100, 200]));
    let above_tool = |total| {
        request([
            wrapper(ROOT, 0, Some(total)),
            span(1, 2, ROOT, used("execute_tool", "", None)),
            call(3, 2, Some(100)),
        ])
    };
    assert_eq!(counted(&[&[above_tool(100)]]), json!([100]));
    assert_eq!(counted(&[&[above_tool(70)]]), json!([70, 100]));
}

#[test]
fn calls_that_only_logs_tell_of_are_each_counted_once() {
    assert_eq!(counted(&[&[request([span(1, ROOT, 0, json!({}))]), logged(&[100, 100, 400])]]), json!([100, 100, 400]));
    assert_eq!(counted(&[&[request([wrapper(ROOT, 0, Some(300))]), logged(&[100, 200])]]), json!([100, 200]));
    assert_eq!(counted(&[&[request([wrapper(ROOT, 0, Some(300))]), logged(&[300])]]), json!([300]));
}

#[test]
fn calls_to_two_models_at_once_stay_two() {
    let other = span(1, 53, ROOT, used("chat", "claude-opus-4-1", Some(500))).build();
    let piece =
        [request([span(1, ROOT, 0, json!({})), call(3, ROOT, None)]), export_request(&json!({}), "bedrock", &[other])];
    assert_eq!(counted(&[&piece]).as_array().unwrap().len(), 2);
}

#[test]
fn a_late_wrapper_counts_only_if_its_calls_had_no_usage() {
    let late = [request([wrapper(ROOT, 0, Some(100))])];
    assert_eq!(counted(&[&[request([call(2, ROOT, Some(100))])], &late]), json!([100]));
    assert_eq!(counted(&[&[request([call(2, ROOT, None)])], &late]), json!([null, 100]));
}

/// The second of two calls beneath a span that used 3,000 input tokens, most of them cached.
fn second_call_beneath(operation: &str, first_call_tokens: Option<u64>) -> Value {
    let outer = json!({
        "gen_ai.operation.name": operation, "gen_ai.provider.name": "openai", "gen_ai.request.model": "gpt-4o",
        "gen_ai.usage.input_tokens": 3_000, "gen_ai.usage.cache_read.input_tokens": 2_000,
        "gen_ai.usage.output_tokens": 100, "gen_ai.usage.reasoning.output_tokens": 40,
    });
    let mut rig = Rig::new();
    rig.pass(&request([
        span(1, ROOT, 0, outer).times(time(1, 0), time(1, 50_000)),
        call(2, ROOT, first_call_tokens),
        call(3, ROOT, None),
    ]));
    let mut responses = rig.records("response");
    assert_eq!(responses.len(), 2);
    responses.remove(1)
}

#[test]
fn a_wrapper_with_the_only_usage_passes_on_its_cache_and_reasoning() {
    // 1,000 fresh tokens at $2.50 a million, 2,000 cached at $1.25, and 100 of output at $10.
    let expected = json!({
        "input_tokens": 3_000, "cache_read_tokens": 2_000, "output_tokens": 100, "reasoning_tokens": 40,
        "cost_usd": 0.006,
    });
    assert_has(&second_call_beneath("invoke_agent", None), expected.clone());
    assert_has(&second_call_beneath("chat", None), expected);
}

#[test]
fn a_call_gets_no_more_of_a_wrappers_cache_than_it_has_input() {
    assert_has(&second_call_beneath("chat", Some(2_500)), json!({"input_tokens": 500, "cache_read_tokens": 500}));
}
