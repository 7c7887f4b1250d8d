//! What Python's console exporters print: the `to_json` of a span or log record.

use serde_json::{Value, json};
use spanloom_otlp::Signal;

use crate::json::{Object, entries, time};
use crate::output::{Item, Output, SPAN_ID_DIGITS, TRACE_ID_DIGITS, any_value, attributes, hex_id};

pub(super) fn read(object: &Object<'_>, out: &mut Output<'_>) -> bool {
    if is_span(object) {
        out.convert("a span of Python's console exporter", object.source, |span| convert_span(&span));
    } else if object.has("body") && object.has("severity_number") {
        out.convert("a log record of Python's console exporter", object.source, |log| convert_log(&log));
    } else {
        return false;
    }
    out.has_app_lines = true;
    true
}

fn is_span(object: &Object<'_>) -> bool {
    object.has("start_time")
        && object.has_any(&["parent_id", "resource"])
        && object.object("context").is_some_and(|context| context.tree("span_id").is_string())
}

fn convert_span(span: &Value) -> Result<Item, String> {
    let start = time(&span["start_time"], "start_time")?;
    let end = time(&span["end_time"], "end_time")?.or(start);
    let events: Vec<Value> = entries(&span["events"]).iter().map(event).collect::<Result<_, _>>()?;
    let links: Vec<Value> = entries(&span["links"]).iter().map(link).collect();
    let context = &span["context"];
    let fields = json!({
        "traceId": hex_id(&context["trace_id"], TRACE_ID_DIGITS),
        "spanId": hex_id(&context["span_id"], SPAN_ID_DIGITS),
        "parentSpanId": hex_id(&span["parent_id"], SPAN_ID_DIGITS),
        "traceState": trace_state(&context["trace_state"]),
        "name": span["name"],
        "kind": member_name(&span["kind"]),
        "startTimeUnixNano": start,
        "endTimeUnixNano": end,
        "attributes": attributes(&span["attributes"]),
        "events": events,
        "links": links,
        "status": {"code": member_name(&span["status"]["status_code"]), "message": span["status"]["description"]},
    });
    Ok(Item { signal: Signal::Traces, resource: resource(&span["resource"]), scope: scope(span), fields })
}

fn event(event: &Value) -> Result<Value, String> {
    let time = time(&event["timestamp"], "timestamp")?;
    Ok(json!({"timeUnixNano": time, "name": event["name"], "attributes": attributes(&event["attributes"])}))
}

fn link(link: &Value) -> Value {
    let context = &link["context"];
    json!({
        "traceId": hex_id(&context["trace_id"], TRACE_ID_DIGITS),
        "spanId": hex_id(&context["span_id"], SPAN_ID_DIGITS),
        "traceState": trace_state(&context["trace_state"]),
        "attributes": attributes(&link["attributes"]),
    })
}

fn convert_log(log: &Value) -> Result<Item, String> {
    let fields = json!({
        "timeUnixNano": time(&log["timestamp"], "timestamp")?,
        "observedTimeUnixNano": time(&log["observed_timestamp"], "observed_timestamp")?,
        "severityNumber": severity(&log["severity_number"]),
        "severityText": log["severity_text"],
        "body": any_value(&log["body"]),
        "attributes": attributes(&log["attributes"]),
        "droppedAttributesCount": log["dropped_attributes"],
        "flags": log["trace_flags"],
        "traceId": hex_id(&log["trace_id"], TRACE_ID_DIGITS),
        "spanId": hex_id(&log["span_id"], SPAN_ID_DIGITS),
        "eventName": log["event_name"],
    });
    Ok(Item { signal: Signal::Logs, resource: resource(&log["resource"]), scope: scope(log), fields })
}

/// `CLIENT` from `SpanKind.CLIENT`.
fn member_name(member: &Value) -> Option<&str> {
    member.as_str()?.rsplit('.').next()
}

/// Older versions print `<SeverityNumber.INFO: 9>`.
fn severity(number: &Value) -> Option<u64> {
    number.as_u64().or_else(|| number.as_str()?.strip_suffix('>')?.rsplit(' ').next()?.parse().ok())
}

/// `a=1,b=2` from `['{key=a, value=1}', '{key=b, value=2}']`.
fn trace_state(printed: &Value) -> String {
    let members = printed.as_str().unwrap_or_default().split("{key=").skip(1);
    let pairs = members.filter_map(|member| member.rsplit_once('}')?.0.split_once(", value="));
    pairs.map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(",")
}

/// Recent versions print it for a log record.
fn scope(item: &Value) -> Value {
    let scope = &item["instrumentation_scope"];
    json!({
        "name": scope["name"],
        "version": scope["version"],
        "attributes": attributes(&scope["attributes"]),
        "schemaUrl": scope["schema_url"],
    })
}

/// Older versions print the attributes alone: as an object in a span, and as a Python `repr` in a log record.
fn resource(resource: &Value) -> Value {
    match resource {
        Value::String(printed) => json!({"attributes": attributes(&printed_dictionary(printed).unwrap_or_default())}),
        _ if resource["attributes"].is_object() => {
            json!({"attributes": attributes(&resource["attributes"]), "schemaUrl": resource["schema_url"]})
        }
        _ => json!({"attributes": attributes(resource)}),
    }
}

/// Reads a dictionary of numbers and of strings that have no quotes in them, as a resource usually is.
fn printed_dictionary(printed: &str) -> Option<Value> {
    let dictionary = printed.get(printed.find('{')?..=printed.rfind('}')?)?;
    serde_json::from_str(&dictionary.replace('\'', "\"")).ok()
}
