//! A trace in the JSON of Jaeger's UI and query API.
//!
//! Jaeger keeps what its model has no field for in tags: the kind, status, scope and trace state. They are moved back.

use serde_json::{Value, json};
use spanloom_otlp::Signal;

use crate::json::{Object, entries};
use crate::output::{Item, Output, SPAN_ID_DIGITS, TRACE_ID_DIGITS, any_value, hex_id};

const ITEM: &str = "a Jaeger span";
/// What the Collector writes for a resource with no `service.name`.
const NO_SERVICE_NAME: &str = "OTLPResourceNoServiceName";

pub(super) fn read(object: &Object<'_>, out: &mut Output<'_>) -> bool {
    if is_span(object) && object.has("process") {
        out.convert(ITEM, object.source, |span| convert(&span, &Value::Null));
        return true;
    }
    let spans = object.list("spans").unwrap_or_default();
    if !spans.iter().any(|span| Object::parse(span).is_ok_and(|span| is_span(&span))) {
        return false;
    }
    let processes = object.tree("processes");
    for span in spans {
        out.convert(ITEM, span, |span| convert(&span, &processes));
    }
    true
}

fn is_span(object: &Object<'_>) -> bool {
    object.has("spanID") && object.has("operationName")
}

fn convert(span: &Value, processes: &Value) -> Result<Item, String> {
    let start = nanos(span, "startTime")?;
    let end = start.saturating_add(nanos(span, "duration")?);
    let Relatives { parent, links } = relatives(span);
    let events: Vec<Value> = list(span, "logs")?.iter().map(event).collect::<Result<_, _>>()?;

    let mut tags = Tags::of(span, "tags")?;
    let scope = json!({
        "name": tags.take("otel.scope.name").or(tags.take("otel.library.name")),
        "version": tags.take("otel.scope.version").or(tags.take("otel.library.version")),
    });
    let kind = tags.take("span.kind");
    let trace_state = tags.take("w3c.tracestate");
    let status = take_status(&mut tags);
    // Jaeger's own note of the protocol that brought the span.
    tags.take("internal.span.format");

    let fields = json!({
        "traceId": hex_id(&span["traceID"], TRACE_ID_DIGITS),
        "spanId": hex_id(&span["spanID"], SPAN_ID_DIGITS),
        "parentSpanId": parent,
        "traceState": trace_state,
        "name": span["operationName"],
        "kind": kind,
        "startTimeUnixNano": start,
        "endTimeUnixNano": end,
        "attributes": tags.attributes(),
        "events": events,
        "links": links,
        "status": status,
    });
    let named_process = span["processID"].as_str().and_then(|id| processes.get(id));
    Ok(Item { signal: Signal::Traces, resource: resource(named_process.unwrap_or(&span["process"]))?, scope, fields })
}

/// Jaeger counts in microseconds.
fn nanos(holder: &Value, key: &str) -> Result<u64, String> {
    let micros = match &holder[key] {
        Value::String(text) => text.parse().ok(),
        number => number.as_u64().or(number.as_f64().map(|micros| micros as u64)),
    };
    micros.and_then(|micros| micros.checked_mul(1_000)).ok_or(format!("`{key}` is not a number of microseconds"))
}

fn list<'a>(holder: &'a Value, key: &str) -> Result<&'a [Value], String> {
    match &holder[key] {
        Value::Array(list) => Ok(list),
        Value::Null => Ok(&[]),
        _ => Err(format!("`{key}` is not a list")),
    }
}

struct Relatives {
    parent: Value,
    links: Vec<Value>,
}

/// The parent is the first `CHILD_OF` reference within the trace, or else the first of any type. The rest are links.
fn relatives(span: &Value) -> Relatives {
    let references = entries(&span["references"]);
    let trace_id = hex_id(&span["traceID"], TRACE_ID_DIGITS);
    let in_trace = |reference: &Value| hex_id(&reference["traceID"], TRACE_ID_DIGITS) == trace_id;
    let child_of = references.iter().position(|reference| in_trace(reference) && reference["refType"] == "CHILD_OF");
    let parent_index = child_of.or_else(|| references.iter().position(in_trace));

    let mut relatives = Relatives { parent: hex_id(&span["parentSpanID"], SPAN_ID_DIGITS), links: Vec::new() };
    for (index, reference) in references.iter().enumerate() {
        let span_id = hex_id(&reference["spanID"], SPAN_ID_DIGITS);
        if Some(index) == parent_index {
            relatives.parent = span_id;
        } else {
            relatives.links.push(json!({"traceId": hex_id(&reference["traceID"], TRACE_ID_DIGITS), "spanId": span_id}));
        }
    }
    relatives
}

fn take_status(tags: &mut Tags<'_>) -> Value {
    // An `error` tag with any other value is the app's own attribute.
    let is_flagged = tags.take_if("error", |value| value == true || value == "true").is_some();
    let code = tags.take("otel.status_code").cloned();
    let code = if is_flagged { Some("ERROR".into()) } else { code };
    json!({"code": code, "message": tags.take("otel.status_description")})
}

fn event(log: &Value) -> Result<Value, String> {
    let mut fields = Tags::of(log, "fields")?;
    // Older versions put the event's name in `message`.
    let name = fields.take_if("event", Value::is_string).or_else(|| fields.take_if("message", Value::is_string));
    Ok(json!({"timeUnixNano": nanos(log, "timestamp")?, "name": name, "attributes": fields.attributes()}))
}

fn resource(process: &Value) -> Result<Value, String> {
    let mut tags = Tags::of(process, "tags")?;
    let mut attributes = Vec::new();
    if let Some(name) = process["serviceName"].as_str().filter(|name| *name != NO_SERVICE_NAME) {
        tags.take("service.name");
        attributes.push(json!({"key": "service.name", "value": {"stringValue": name}}));
    }
    attributes.extend(tags.attributes());
    Ok(json!({"attributes": attributes}))
}

/// Each is `{key, type, value}`.
struct Tags<'a>(Vec<&'a Value>);

impl<'a> Tags<'a> {
    fn of(holder: &'a Value, key: &str) -> Result<Self, String> {
        Ok(Self(list(holder, key)?.iter().collect()))
    }

    fn take(&mut self, key: &str) -> Option<&'a Value> {
        self.take_if(key, |_| true)
    }

    fn take_if(&mut self, key: &str, fits: impl Fn(&Value) -> bool) -> Option<&'a Value> {
        let index = self.0.iter().position(|tag| tag["key"] == key && fits(&tag["value"]))?;
        Some(&self.0.remove(index)["value"])
    }

    fn attributes(&self) -> Vec<Value> {
        self.0.iter().map(|tag| json!({"key": tag["key"], "value": typed_value(tag)})).collect()
    }
}

/// The JSON type does not tell: a whole `float64` has no fraction, and a large `int64` is text.
fn typed_value(tag: &Value) -> Value {
    let value = &tag["value"];
    let text = value.as_str().unwrap_or_default();
    match tag["type"].as_str().unwrap_or_default() {
        "int64" if text.parse::<i64>().is_ok() => json!({"intValue": value}),
        "float64" if value.is_number() || text.parse::<f64>().is_ok() => json!({"doubleValue": value}),
        "bool" if matches!(text, "true" | "false") => json!({"boolValue": value}),
        "binary" if value.is_string() => json!({"bytesValue": value}),
        _ => any_value(value),
    }
}
