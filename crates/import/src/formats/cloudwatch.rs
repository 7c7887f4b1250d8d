//! Spans and log records as CloudWatch Logs stores them, and the exports that hold them.
//!
//! A record has the field names of OTLP/JSON, but carries its own resource and scope, and its attributes and body are
//! plain JSON.

use serde_json::{Value, json};
use spanloom_otlp::Signal;

use crate::json::{Object, time};
use crate::output::{Item, Output, any_value, attributes};

/// The lists of `get-log-events` and `filter-log-events`, of a subscription's batch, and of `get-query-results`.
pub(crate) const EVENT_LISTS: [&str; 3] = ["events", "logEvents", "results"];

pub(super) fn read(object: &Object<'_>, out: &mut Output<'_>) -> bool {
    if is_span(object) {
        out.convert("a CloudWatch span", object.source, |span| Ok(convert_span(span)));
    } else if is_log(object) {
        out.convert("a CloudWatch log record", object.source, convert_log);
    } else {
        return false;
    }
    out.has_app_lines = true;
    true
}

fn is_span(object: &Object<'_>) -> bool {
    object.has("spanId") && object.has("startTimeUnixNano")
}

fn is_log(object: &Object<'_>) -> bool {
    object.has_any(&["timeUnixNano", "observedTimeUnixNano", "observedTimestamp"])
        && object.has_any(&["body", "severityNumber", "resource"])
}

/// The message of a log event, or of a row or cell of Logs Insights, as JSON text: a string or an object.
pub(crate) fn message<'a>(event: &Object<'a>) -> Option<&'a str> {
    if event.get("field") == Some("\"@message\"") {
        return event.get("value");
    }
    if event.has("@message") {
        return event.get("@message");
    }
    if event.has("message") && event.has("timestamp") {
        return event.get("message");
    }
    // A query may give the message any name, as in `fields @message as span`.
    let is_record = |key: &&str| event.object(key).is_some_and(|field| is_span(&field) || is_log(&field));
    event.get(event.keys().find(is_record)?)
}

fn convert_span(mut span: Value) -> Item {
    for key in ["events", "links"] {
        span.get_mut(key).and_then(Value::as_array_mut).into_iter().flatten().for_each(convert_attributes);
    }
    item(Signal::Traces, span)
}

fn convert_log(mut log: Value) -> Result<Item, String> {
    log["body"] = any_value(&log["body"]);
    // ADOT on Lambda prints its log records, with names of its own for these fields.
    if log.get("observedTimestamp").is_some() {
        log["timeUnixNano"] = time(&log["timestamp"], "timestamp")?.into();
        log["observedTimeUnixNano"] = time(&log["observedTimestamp"], "observedTimestamp")?.into();
        log["flags"] = log["traceFlags"].take();
        log["droppedAttributesCount"] = log["droppedAttributes"].take();
        log["scope"] = log["instrumentationScope"].take();
    }
    Ok(item(Signal::Logs, log))
}

fn item(signal: Signal, mut fields: Value) -> Item {
    let mut take = |key: &str| {
        let mut part = fields.get_mut(key).map_or_else(|| json!({}), Value::take);
        convert_attributes(&mut part);
        part
    };
    let resource = take("resource");
    let scope = take("scope");
    convert_attributes(&mut fields);
    Item { signal, resource, scope, fields }
}

fn convert_attributes(holder: &mut Value) {
    if let Some(plain) = holder.get_mut("attributes") {
        *plain = attributes(plain);
    }
}
