use serde_json::{Value, json};

use crate::{PARENT, SPAN, TRACE, assert_has, attributes, item, read, text, with};

pub fn span(name: &str) -> Value {
    let state = "['{key=a, value=1}', '{key=b, value=2}']";
    let context =
        |id: &str| json!({"trace_id": format!("0x{TRACE}"), "span_id": format!("0x{id}"), "trace_state": state});
    json!({
        "name": name, "context": context(SPAN), "kind": "SpanKind.CLIENT", "parent_id": format!("0x{PARENT}"),
        "start_time": "2026-09-21T14:13:20.000001Z", "end_time": "2026-09-21T14:13:21.000000Z",
        "status": {"status_code": "ERROR", "description": "timed out"}, "attributes": {"count": 7, "ratio": 1.0},
        "events": [{"name": "retry", "timestamp": "2026-09-21T14:13:20.500000Z", "attributes": {"again": true}}],
        "links": [{"context": context(PARENT), "attributes": {}}],
        "resource": {"attributes": {"service.name": "shop"}, "schema_url": ""},
        "instrumentation_scope": {"name": "shop.chat", "version": "2.1", "schema_url": "", "attributes": null},
    })
}

pub fn log() -> Value {
    json!({
        "body": {"content": "Hi"}, "severity_number": 9, "severity_text": null, "attributes": null,
        "dropped_attributes": 0, "timestamp": null, "observed_timestamp": "2026-09-21T14:13:20.000000Z",
        "trace_id": format!("0x{TRACE}"), "span_id": format!("0x{SPAN}"), "trace_flags": 1,
        "resource": {"attributes": {"service.name": "shop"}, "schema_url": ""}, "event_name": "gen_ai.user.message",
    })
}

/// Indented by four, as Python prints it.
pub fn printed(item: &Value) -> String {
    let widen = |line: &str| format!("{}{line}\n", " ".repeat(line.len() - line.trim_start().len()));
    format!("{item:#}").lines().map(widen).collect()
}

#[test]
fn a_span_keeps_all_that_is_printed() {
    let span = item(printed(&span("chat")));
    assert_has(
        &span,
        json!({
            "traceId": TRACE, "spanId": SPAN, "parentSpanId": PARENT, "name": "chat", "kind": 3,
            "traceState": "a=1,b=2", "scope": {"name": "shop.chat", "version": "2.1"},
            "startTimeUnixNano": "1790000000000001000", "endTimeUnixNano": "1790000001000000000",
            "status": {"code": 2, "message": "timed out"},
        }),
    );
    assert_eq!(attributes(&span), json!({"count": {"intValue": "7"}, "ratio": {"doubleValue": 1.0}}));
    assert_eq!(attributes(&span["resource"]), json!({"service.name": text("shop")}));
    assert_has(&span["events"][0], json!({"name": "retry", "timeUnixNano": "1790000000500000000"}));
    assert_has(&span["links"][0], json!({"traceId": TRACE, "spanId": PARENT}));
}

#[test]
fn a_log_record_keeps_all_that_is_printed() {
    assert_has(
        &item(printed(&log())),
        json!({
            "traceId": TRACE, "spanId": SPAN, "eventName": "gen_ai.user.message", "severityNumber": 9, "flags": 1,
            "observedTimeUnixNano": "1790000000000000000",
            "body": {"kvlistValue": {"values": [{"key": "content", "value": text("Hi")}]}},
        }),
    );
}

#[test]
fn older_versions_are_read() {
    assert_eq!(item(with(span("chat"), json!({"resource": {"service.name": "shop"}}))), item(span("chat")));
    let older = json!({
        "severity_number": "<SeverityNumber.INFO: 9>",
        "resource": "BoundedAttributes({'service.name': 'shop'}, maxlen=None)",
    });
    assert_eq!(item(with(log(), older)), item(log()));
}

#[test]
fn what_python_writes_and_json_forbids_is_read() {
    let span = item(printed(&span("cut")).replace("1.0\n", "NaN\n").replace("cut", r"cut\ud83d"));
    assert_eq!((&span["name"], &attributes(&span)["ratio"]), (&json!("cut\u{fffd}"), &text("NaN")));
}

#[test]
fn the_apps_own_output_is_passed_over() {
    let [a, b, log] = [span("a"), span("b"), log()].map(|item| printed(&item));
    for own in [
        "Starting\n",
        "\n\nStarting\n",
        "\u{1b}[32mINFO\u{1b}[0m ready\n",
        "[INFO] it's \"fine\n",
        "{'role': 'user'}\n",
        "{\"level\": \"info\", \"trace_id\": \"1\"}\n",
        "{ never closed\n",
        "function main() {\n    run();\n}\n",
        "a streamed reply with no line feed",
        "{\n    \"resource_metrics\": []\n}\n",
    ] {
        let read = read(format!("{own}{a}{own}{log}{own}{b}{own}"));
        assert_eq!((read.names(), &read.errors), (vec!["a", "log", "b"], &vec![]), "{own}");
    }
}

#[test]
fn lines_may_have_a_prefix() {
    let output = format!("Starting {{\n{}Done\n{}", printed(&span("a")), printed(&span("b")));
    for prefix in ["shop-1  | ", "2026-09-21T14:13:20.000000000Z ", "[pod/shop] "] {
        let read = read(output.lines().map(|line| format!("{prefix}{line}\n")).collect::<String>());
        assert_eq!((read.names(), &read.errors), (vec!["a", "b"], &vec![]), "{prefix}");
    }
}

#[test]
fn a_cut_span_is_reported_and_costs_no_other() {
    let [a, b, c] = ["a", "b", "c"].map(|name| printed(&span(name)));
    let after_events = b.find("\"events\": [").unwrap() + "\"events\": [\n".len();
    for cut in [&b[..after_events], &format!("{}\n", &b[..200]), &b[10..]] {
        let read = read(format!("{a}{cut}{c}"));
        assert_eq!(read.names(), ["a", "c"]);
        assert!(!read.errors.is_empty(), "{cut}");
    }
}
