use serde_json::json;
use spanloom_otlp::{Document, Error, Span, Value, decode, request};

use crate::{LIMIT, names, otlp};

const IDS: &str = r#""traceId":"0102030405060708090A0B0C0D0E0F10","spanId":"0102030405060708""#;

fn request_of(spans: &[&str]) -> String {
    let spans: Vec<_> = spans.iter().map(|fields| format!("{{{IDS},{fields}}}")).collect();
    format!(r#"{{"resourceSpans":[{{"scopeSpans":[{{"spans":[{}]}}]}}]}}"#, spans.join(","))
}

fn with_span(json: &[u8], check: impl FnOnce(Span<'_>)) {
    let read = otlp(json).unwrap();
    assert_eq!(read.refused.first, None);
    check(Span::parse(request::items(&read.protobuf).next().unwrap()).unwrap());
}

#[test]
fn values_are_read_as_each_sdk_writes_them() {
    for (value, wanted) in [
        (r#"{"intValue":7}"#, Value::Int(7)),
        (r#"{"intValue":"-7"}"#, Value::Int(-7)),
        (r#"{"intValue":7.0}"#, Value::Int(7)),
        (r#"{"intValue":7.5}"#, Value::Double(7.5)),
        (r#"{"intValue":1e21}"#, Value::Double(1e21)),
        (r#"{"intValue":1e300}"#, Value::Double(1e300)),
        (r#"{"intValue":{"low":7,"high":1,"unsigned":false}}"#, Value::Int((1 << 32) + 7)),
        (r#"{"doubleValue":3}"#, Value::Double(3.0)),
        (r#"{"doubleValue":"-Infinity"}"#, Value::Double(f64::NEG_INFINITY)),
        (r#"{"doubleValue":-Infinity}"#, Value::Double(f64::NEG_INFINITY)),
        (r#"{"doubleValue":NaN,"stringValue":"\" NaN"}"#, Value::Text("\" NaN")),
        (r#"{"doubleValue":null}"#, Value::Empty),
        (r#"{"boolValue":"true"}"#, Value::Bool(true)),
        (r#"{"bytesValue":"+/8="}"#, Value::Bytes(b"\xfb\xff")),
        (r#"{"bytesValue":"-_8"}"#, Value::Bytes(b"\xfb\xff")),
        (r#"{"bytesValue":{"0":251,"1":255}}"#, Value::Bytes(b"\xfb\xff")),
        (r#"{"bytesValue":{"type":"Buffer","data":[251,255]}}"#, Value::Bytes(b"\xfb\xff")),
        (r#"{"string_value":"\ud83d cut \ud83d\ude00 \\ud83d"}"#, Value::Text("\u{fffd} cut 😀 \\ud83d")),
        (r#"{"arrayValue":{}}"#, Value::Array(b"")),
        ("{}", Value::Empty),
        ("null", Value::Empty),
    ] {
        let json = request_of(&[&format!(r#""attributes":[{{"key":"k","value":{value}}}]"#)]);
        with_span(json.as_bytes(), |span| assert_eq!(span.attributes.get("k"), Some(wanted), "{value}"));
    }
}

#[test]
fn times_may_be_text_numbers_or_halves() {
    for time in ["\"1797833103000000001\"", "1797833103000000001", r#"{"low":-1003858431,"high":418590638}"#] {
        let wanted = if time.starts_with('{') {
            (418590638 << 32) + u64::from(-1003858431_i32 as u32)
        } else {
            1797833103000000001
        };
        let json = request_of(&[&format!(r#""startTimeUnixNano":{time}"#)]);
        with_span(json.as_bytes(), |span| assert_eq!(span.start.0, wanted));
    }
}

#[test]
fn the_output_of_a_generic_protobuf_printer_is_read() {
    let span = json!({
        "trace_id": "AQIDBAUGBwgJCgsMDQ4PEA==", "span_id": "AQIDBAUGBwg=", "parent_span_id": "",
        "kind": "SPAN_KIND_CLIENT", "status": {"code": "STATUS_CODE_ERROR"}, "later_field": [1],
    });
    let json = json!({"resource_spans": [{"scope_spans": [{"spans": [span]}]}]}).to_string();
    with_span(json.as_bytes(), |span| {
        assert_eq!(span.trace_id.to_string(), "0102030405060708090a0b0c0d0e0f10");
        assert_eq!((span.parent_span_id, span.kind, span.failed), (None, 3, true));
    });
}

#[test]
fn text_may_have_a_mark_be_utf16_or_be_invalid() {
    let json = request_of(&[r#""name":"é""#]);
    let marked = format!("\u{feff}{json}");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for payload in [
        marked.clone().into_bytes(),
        format!("\r\n{json}\r\n").into_bytes(),
        format!("\n{json}").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&json, u16::to_le_bytes),
    ] {
        with_span(&payload, |span| assert_eq!(span.name, "é"));
    }
    let latin1: Vec<u8> = json.chars().map(|character| character as u8).collect();
    with_span(&latin1, |span| assert_eq!(span.name, "\u{fffd}"));
}

#[test]
fn one_bad_span_costs_no_neighbour() {
    let deep = format!(
        r#""attributes":[{{"value":{}{{}}{}}}]"#,
        r#"{"arrayValue":{"values":["#.repeat(200),
        "]}}".repeat(200)
    );
    let json = request_of(&[r#""name":"a""#, r#""attributes":"secret""#, &deep, r#""name":"b""#]);
    let read = otlp(json.as_bytes()).unwrap();
    assert_eq!(names(&read.protobuf), ["a", "b"]);
    assert_eq!(read.refused.count, 2);
    assert!(!read.refused.first.unwrap().to_string().contains("secret"));
}

#[test]
fn errors_do_not_quote_the_input() {
    for json in [r#"{"resourceSpans":"secret"}"#, r#"{"resourceSpans":[{"resource":"secret"}]}"#, r#"{"a":secret"#] {
        let error = otlp(json.as_bytes()).unwrap_err();
        assert!(matches!(&error, Error::Json(text) if !text.contains("secret")), "{error}");
    }
}

#[test]
fn other_json_is_handed_back_and_metrics_are_named() {
    assert!(matches!(decode(br#"{"event":"feedback"}"#, LIMIT), Ok(Document::Json(_))));
    assert!(otlp(br#"{"resourceMetrics":[]}"#).unwrap_err().to_string().contains("metrics"));
}
