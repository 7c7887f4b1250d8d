use serde_json::{Value, json};

use crate::{PARENT, SPAN, TRACE, assert_has, attributes, item, items, read, text, with};

fn tag(key: &str, kind: &str, value: impl Into<Value>) -> Value {
    json!({"key": key, "type": kind, "value": value.into()})
}

pub fn span(name: &str) -> Value {
    json!({
        "traceID": TRACE, "spanID": SPAN, "operationName": name, "processID": "p1", "warnings": null,
        "startTime": 1_790_000_000_000_001_u64, "duration": 1_500,
        "references": [
            {"refType": "FOLLOWS_FROM", "traceID": "ab", "spanID": "cd"},
            {"refType": "CHILD_OF", "traceID": TRACE, "spanID": PARENT},
        ],
        "tags": [
            tag("otel.scope.name", "string", "shop.chat"), tag("otel.scope.version", "string", "2.1"),
            tag("span.kind", "string", "client"), tag("w3c.tracestate", "string", "a=1"),
            tag("otel.status_code", "string", "ERROR"), tag("error", "bool", true),
            tag("otel.status_description", "string", "timed out"), tag("internal.span.format", "string", "otlp"),
            tag("count", "int64", 7), tag("large", "int64", "9007199254740993"), tag("ratio", "float64", 1),
            tag("streamed", "bool", true), tag("raw", "binary", "AQI="), tag("digits", "string", "12"),
        ],
        "logs": [{"timestamp": 1_790_000_000_000_900_u64, "fields": [
            tag("event", "string", "gen_ai.choice"), tag("message", "string", "Hi"),
        ]}],
    })
}

fn process() -> Value {
    json!({"serviceName": "shop", "tags": [tag("host.name", "string", "web-1")]})
}

pub fn trace(spans: impl IntoIterator<Item = Value>) -> Value {
    json!({"traceID": TRACE, "spans": Vec::from_iter(spans), "processes": {"p1": process()}})
}

#[test]
fn a_span_gets_back_what_jaeger_keeps_in_tags() {
    let span = item(json!({"data": [trace([span("chat")])], "total": 0, "errors": null}));
    assert_has(
        &span,
        json!({
            "traceId": TRACE, "spanId": SPAN, "parentSpanId": PARENT, "name": "chat", "kind": 3, "traceState": "a=1",
            "startTimeUnixNano": "1790000000000001000", "endTimeUnixNano": "1790000000001501000",
            "status": {"code": 2, "message": "timed out"},
            "links": [{"traceId": format!("{:0>32}", "ab"), "spanId": "00000000000000cd"}],
            "events": [{
                "timeUnixNano": "1790000000000900000", "name": "gen_ai.choice",
                "attributes": [{"key": "message", "value": text("Hi")}],
            }],
        }),
    );
    assert_has(&span["scope"], json!({"name": "shop.chat", "version": "2.1"}));
    assert_eq!(attributes(&span["resource"]), json!({"service.name": text("shop"), "host.name": text("web-1")}));
    assert_eq!(
        attributes(&span),
        json!({
            "count": {"intValue": "7"}, "large": {"intValue": "9007199254740993"}, "ratio": {"doubleValue": 1.0},
            "streamed": {"boolValue": true}, "raw": {"bytesValue": "AQI="}, "digits": text("12"),
        })
    );
}

#[test]
fn a_trace_or_a_span_may_stand_alone() {
    let wanted = item(json!({"data": [trace([span("chat")])]}));
    assert_eq!(item(trace([span("chat")])), wanted);
    assert_eq!(item(with(span("chat"), json!({"process": process()}))), wanted);
}

#[test]
fn older_forms_are_read() {
    let older = with(
        span("chat"),
        json!({
            "traceID": "8448eb211c80319c", "references": null, "parentSpanID": "abc",
            "tags": [tag("otel.library.name", "string", "shop.chat"), tag("error", "string", "none")],
            "logs": [{"timestamp": 1, "fields": [tag("message", "string", "exception")]}],
        }),
    );
    let span = item(trace([older]));
    assert_has(&span, json!({"traceId": "00000000000000008448eb211c80319c", "parentSpanId": "0000000000000abc"}));
    assert_eq!([&span["scope"]["name"], &span["events"][0]["name"]], ["shop.chat", "exception"]);
    assert_eq!(attributes(&span), json!({"error": text("none")}));
}

#[test]
fn version_3_of_the_api_wraps_otlp() {
    let answer = json!({"result": {"resourceSpans": [crate::tempo::batch("chat")]}});
    assert_eq!(items(format!("{answer}\n{answer}")).len(), 2);
}

#[test]
fn a_bad_span_or_trace_costs_no_other() {
    let bad = with(span("b"), json!({"startTime": "secret"}));
    let read = read(json!({"data": [trace([span("a"), bad, span("c")]), {"spans": 1}]}));
    assert_eq!(read.names(), ["a", "c"]);
    assert_eq!(read.errors[0], "1: a Jaeger span cannot be read: `startTime` is not a number of microseconds");
    assert!(read.errors[1].ends_with("1 of the 2 entries of `data` hold no span"), "{read:?}");
}
