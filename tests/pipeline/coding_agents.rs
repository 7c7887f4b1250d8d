//! Agents that tell of each call in a log record, in a span, or in both.

use std::sync::Arc;

use serde_json::{Value, json};
use spanloom_config::units::Period;
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::{LogBuilder, SpanBuilder, export_request};
use spanloom_resolver::ResolverSettings;
use spanloom_store::MemoryStore;

use crate::rig::{Rig, assert_has, labeler_with_catalog, resolver};

const TRACE: TraceId = TraceId([7; 16]);
const CATALOG: &str = "
entities:
  - {name: Shell, matchingAttributeName: tool_name, matchingPatternType: value, matchingValue: Bash, entityType: tool}
";

fn rig() -> Rig {
    let store = Arc::new(MemoryStore::new(usize::MAX));
    Rig::of(vec![labeler_with_catalog(CATALOG), resolver(&ResolverSettings::default(), store.clone())], store)
}

fn at(second: i64) -> Nanos {
    Nanos::from_millis(1_790_000_000_000 + second * 1_000)
}

fn log(second: i64, name: &str, attributes: Value) -> LogBuilder {
    let common = json!({"event.name": name, "session.id": "s-1", "user.id": "ada", "prompt.id": "p-1"});
    LogBuilder::new("", at(second)).attributes(&common).attributes(&attributes)
}

fn counts(input: u64) -> Value {
    json!({"model": "claude-sonnet-4-5", "input_tokens": input, "output_tokens": 5, "cache_read_tokens": 100, "duration_ms": 2_000})
}

fn turn_in_logs() -> Vec<LogBuilder> {
    vec![
        log(0, "user_prompt", json!({"prompt": "List the files"})),
        log(
            1,
            "api_request",
            json!({"model": "claude-haiku-4-5", "input_tokens": 9, "duration_ms": 1_000, "query_source": "generate_session_title"}),
        ),
        log(3, "api_request", counts(10)),
        log(
            5,
            "tool_result",
            json!({"tool_name": "Bash", "tool_use_id": "t1", "success": "false", "error": "no such file", "duration_ms": "1500"}),
        ),
        log(8, "api_request", counts(20)),
        log(8, "assistant_response", json!({"response": "There are none."})),
    ]
}

fn logs(records: impl IntoIterator<Item = LogBuilder>) -> Vec<u8> {
    let records: Vec<_> = records.into_iter().map(LogBuilder::build).collect();
    export_request(&json!({"service.name": "claude-code"}), "com.anthropic.claude_code.events", &records)
}

fn turn_in_spans() -> Vec<u8> {
    let span = |number: u8, kind: &str, start, end, attributes: Value| {
        let span =
            SpanBuilder::new(TRACE, SpanId([number; 8]), &format!("claude_code.{kind}")).times(at(start), at(end));
        let span =
            span.attributes(&json!({"span.type": kind, "session.id": "s-1", "user.id": "ada"})).attributes(&attributes);
        if number == 1 { span } else { span.parent(SpanId([1; 8])) }.build()
    };
    let spans = [
        span(1, "interaction", 0, 9, json!({"user_prompt": "List the files"})),
        span(
            2,
            "llm_request",
            0,
            1,
            json!({"model": "claude-haiku-4-5", "input_tokens": 9, "query_source_safe": "generate_session_title"}),
        ),
        span(3, "llm_request", 1, 3, counts(10)),
        span(4, "tool", 3, 5, json!({"tool_name": "Bash"})),
        span(5, "llm_request", 6, 8, counts(20)),
    ];
    export_request(&json!({"service.name": "claude-code"}), "com.anthropic.claude_code.tracing", &spans)
}

fn parts(response: &Value) -> Vec<&str> {
    let parts = response["messages"].as_array().into_iter().flatten().map(|message| &message["parts"][0]);
    parts.map(|part| part["content"].as_str().or(part["name"].as_str()).unwrap()).collect()
}

#[test]
fn log_records_alone_give_calls_tool_calls_and_entities() {
    let mut rig = rig();
    rig.pass(&logs(turn_in_logs()));

    let [title, first, second] = &rig.records("response")[..] else { panic!("{:?}", rig.records("response")) };
    assert_has(title, json!({"side_call": true, "messages": null}));
    assert_has(first, json!({"input_tokens": 110, "duration_ms": 2_000.0, "user_id": "ada", "conversation_id": "s-1"}));
    assert_eq!([parts(first), parts(second)], [vec!["List the files"], vec!["Bash", "There are none."]]);
    let [tool] = &rig.records("event")[..] else { panic!("{:?}", rig.records("event")) };
    assert_has(
        tool,
        json!({
            "name": "tool_result", "operation": "execute_tool", "tool_name": "Bash", "duration_ms": 1_500.0, "error": true,
            "error_message": "no such file", "entity": {"name": "Shell", "type": "tool"}, "conversation_id": "s-1",
        }),
    );
}

#[test]
fn what_is_in_both_a_log_record_and_a_span_counts_once_in_any_order() {
    let in_trace = || turn_in_logs().into_iter().map(|log| log.context(Some(TRACE), Some(SpanId([1; 8]))));
    for records in [logs(turn_in_logs()), logs(in_trace())] {
        for (first, second) in [(&records, &turn_in_spans()), (&turn_in_spans(), &records)] {
            for seconds_between in [0, 4, 200] {
                let mut rig = rig();
                rig.send(first);
                (0..2).for_each(|_| rig.wait(Period::seconds(seconds_between / 2)));
                rig.pass(second);

                let responses = rig.records("response");
                let inputs: Vec<_> = responses.iter().map(|call| call["input_tokens"].as_u64().unwrap()).collect();
                assert_eq!(inputs, [9, 110, 120], "{seconds_between} s between");
                assert_eq!(parts(&responses[1]), ["List the files"]);
                let tools = [rig.records("span"), rig.records("event")].concat();
                let tools: Vec<_> = tools.iter().filter(|record| record["tool_name"] == "Bash").collect();
                for duplicate in ["duplicate_tool_call", "duplicate_entity"] {
                    assert_eq!((tools.len(), tools.iter().filter(|tool| tool[duplicate] == true).count()), (2, 1));
                }
            }
        }
    }
}

#[test]
fn a_question_waits_for_its_slow_call_and_goes_to_no_earlier_one() {
    let mut rig = rig();
    rig.send(&logs([log(0, "api_request", counts(10)), log(1, "user_prompt", json!({"prompt": "And then?"}))]));
    rig.wait(Period::seconds(100));
    rig.pass(&logs([log(101, "api_request", counts(20))]));

    let responses = rig.records("response");
    assert_eq!(responses.iter().map(parts).collect::<Vec<_>>(), [vec![], vec!["And then?"]]);
}

#[test]
fn a_failed_call_is_neither_the_one_before_nor_its_retry() {
    let mut rig = rig();
    let failure = log(4, "api_error", json!({"model": "claude-sonnet-4-5", "error": "overloaded", "duration_ms": 500}));
    rig.pass(&logs([log(2, "api_request", counts(10)), failure, log(9, "api_request", counts(10))]));

    let errors: Vec<_> = rig.records("response").iter().map(|call| call["error_message"].clone()).collect();
    assert_eq!(errors, [Value::Null, json!("overloaded"), Value::Null]);
}

#[test]
fn a_call_that_only_a_span_tells_of_counts_beside_those_that_are_logged() {
    let mut rig = rig();
    rig.pass(&logs([log(3, "api_request", counts(10))]));
    rig.pass(&turn_in_spans());

    let inputs: Vec<_> = rig.records("response").iter().map(|call| call["input_tokens"].clone()).collect();
    assert_eq!(inputs, [110, 9, 120]);
}
