use serde_json::{Value, json};

use crate::{PARENT, SPAN, TRACE, assert_has, attributes, item, items, python_console, read, text, with};

pub fn span(name: &str) -> Value {
    json!({
        "resource": {"attributes": {"service.name": "shop"}}, "scope": {"name": "shop.chat", "version": "2.1"},
        "traceId": TRACE, "spanId": SPAN, "parentSpanId": PARENT, "flags": 256, "name": name, "kind": "CLIENT",
        "startTimeUnixNano": 1_790_000_000_000_000_001_u64, "endTimeUnixNano": 1_790_000_000_000_000_003_u64,
        "durationNano": 2, "attributes": {"count": 7, "ratio": 0.5, "reasons": ["say \"stop\", now"]},
        "events": [{"timeUnixNano": 5, "name": "retry", "attributes": {"again": true}}],
        "links": [{"traceId": TRACE, "spanId": PARENT, "attributes": {"why": "batch"}}],
        "status": {"code": "ERROR", "message": "timed out"},
    })
}

fn log() -> Value {
    json!({
        "resource": {"attributes": {"service.name": "shop"}}, "scope": {"name": "shop.chat"},
        "timeUnixNano": 1_790_000_000_000_000_000_u64, "severityNumber": 9, "traceId": TRACE, "spanId": SPAN,
        "body": {"content": "Hi"}, "attributes": {"event.name": "gen_ai.user.message"}, "flags": 1,
    })
}

#[test]
fn a_span_keeps_all_that_it_has() {
    let span = item(span("chat"));
    assert_has(
        &span,
        json!({
            "traceId": TRACE, "spanId": SPAN, "parentSpanId": PARENT, "flags": 256, "kind": 3,
            "startTimeUnixNano": "1790000000000000001", "endTimeUnixNano": "1790000000000000003",
            "status": {"code": 2, "message": "timed out"}, "scope": {"name": "shop.chat", "version": "2.1"},
        }),
    );
    assert_eq!(
        attributes(&span),
        json!({
            "count": {"intValue": "7"}, "ratio": {"doubleValue": 0.5},
            "reasons": {"arrayValue": {"values": [text("say \"stop\", now")]}},
        })
    );
    assert_eq!(attributes(&span["resource"]), json!({"service.name": text("shop")}));
    assert_eq!(attributes(&span["events"][0]), json!({"again": {"boolValue": true}}));
    assert_eq!(attributes(&span["links"][0]), json!({"why": text("batch")}));
}

#[test]
fn a_log_record_is_read_as_stored_and_as_printed_on_lambda() {
    let printed = json!({
        "resource": log()["resource"], "instrumentationScope": {"name": "shop.chat"}, "body": {"content": "Hi"},
        "timestamp": "2026-09-21T14:13:20Z", "observedTimestamp": null, "severityNumber": 9, "traceFlags": 1,
        "attributes": log()["attributes"], "traceId": TRACE, "spanId": SPAN,
    });
    let stored = item(log());
    assert_eq!(stored["body"], json!({"kvlistValue": {"values": [{"key": "content", "value": text("Hi")}]}}));
    assert_eq!(item(printed), stored);
}

#[test]
fn a_body_of_any_depth_is_kept() {
    let deep = (0..60).fold(json!("Hi"), |inner, _| json!({"a": inner}));
    assert!(item(with(log(), json!({"body": deep}))).to_string().contains("Hi"));
}

#[test]
fn every_export_gives_the_same_records() {
    let wanted = [item(span("chat")), item(log())];
    let messages = [span("chat").to_string(), "START {request} \"7\"".into(), log().to_string()];
    let each = |wrap: fn(&str) -> Value| Value::from_iter(messages.iter().map(|message| wrap(message)));
    let lines = |wrap: fn(&str) -> String| messages.iter().map(|message| wrap(message) + "\n").collect::<String>();
    let events = each(|message| json!({"timestamp": 1, "message": message, "ingestionTime": 2}));
    let rows = each(|message| json!([{"field": "@timestamp", "value": "1"}, {"field": "@message", "value": message}]));
    for file in [
        json!({"events": events, "nextForwardToken": "f/1"}).to_string(),
        json!({"messageType": "DATA_MESSAGE", "logEvents": events}).to_string(),
        json!({"results": rows, "statistics": {}, "status": "Complete"}).to_string(),
        format!("{events:#}"),
        format!("{rows:#}"),
        format!("{:#}", json!(messages)),
        json!(messages).to_string(),
        each(|message| json!({"@timestamp": "1", "@message": message})).to_string(),
        json!([{"@message": span("chat")}, {"time": "1", "record": log()}]).to_string(),
        lines(|message| message.into()),
        lines(|message| format!("2026-09-21T14:13:20.000Z default {message}")),
        lines(|message| format!("EVENTS\t2\t{message}\t1")),
        "@timestamp,@message\n".to_owned() + &lines(|message| format!("1,\"{}\"", message.replace('"', "\"\""))),
    ] {
        assert_eq!(items(&file), wanted, "{file}");
    }
}

#[test]
fn console_output_with_an_event_for_each_line_is_put_together() {
    let printed = python_console::printed(&python_console::span("chat"));
    let events = Value::from_iter(printed.lines().map(|line| json!({"timestamp": 1, "message": format!("{line}\n")})));
    assert_eq!(item(json!({"events": events})), item(printed));
}

#[test]
fn a_cut_message_is_reported_and_costs_no_other() {
    let messages = [span("a").to_string(), span("b").to_string()[..200].into(), span("c").to_string()];
    let read = read(json!({"events": messages.map(|message| json!({"timestamp": 1, "message": message}))}));
    assert_eq!(read.names(), ["a", "c"]);
    assert!(matches!(&read.errors[..], [only] if only.contains("ends early")), "{read:?}");
}
