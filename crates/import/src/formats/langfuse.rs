//! Langfuse's traces and observations, from its UI, its public API and its exports.
//!
//! Each observation becomes the span that Langfuse made it from, as far as that can be told. A span of another library
//! has its attributes in the observation's metadata, less the messages, which Langfuse moves to `input` and `output`. A
//! span of a Langfuse SDK has none there, so the observation's fields become the attributes that the SDK writes.

use serde_json::{Map, Value, json};
use spanloom_model::{Digest, SpanId, TraceId};
use spanloom_otlp::Signal;

use crate::json::{Object, as_text, time};
use crate::output::{Item, Output, attributes};

const ITEM: &str = "a Langfuse observation";
const SDK_SCOPE: &str = "langfuse-sdk";
/// The fields of a trace that its spans need.
const TRACE_FIELDS: [&str; 11] =
    ["id", "name", "userId", "user_id", "sessionId", "session_id", "tags", "release", "metadata", "input", "output"];

pub(super) fn read(object: &Object<'_>, out: &mut Output<'_>) -> bool {
    if is_observation(object) {
        out.convert(ITEM, object.source, |observation| convert(&observation, &Trace::default()));
        return true;
    }
    // A download may have them twice: beside the trace, and without their content within it.
    let observations = object.list("observations").unwrap_or_default();
    if !observations.iter().any(|entry| Object::parse(entry).is_ok_and(|entry| is_observation(&entry))) {
        return false;
    }
    let trace = Trace::new(object.object("trace").as_ref().unwrap_or(object));
    for observation in observations {
        out.convert(ITEM, observation, |observation| convert(&observation, &trace));
    }
    true
}

fn is_observation(object: &Object<'_>) -> bool {
    let is_upper_case = |name: &str| name.bytes().all(|byte| byte.is_ascii_uppercase());
    object.has("id")
        && object.has_any(&["startTime", "start_time"])
        && object.has_any(&["traceId", "trace_id", "parentObservationId", "parent_observation_id"])
        && object.tree("type").as_str().is_some_and(is_upper_case)
}

#[derive(Default)]
struct Trace {
    fields: Value,
    metadata: Metadata,
}

impl Trace {
    fn new(object: &Object<'_>) -> Self {
        let fields: Value = TRACE_FIELDS.iter().map(|key| (*key, object.tree(key))).collect();
        Self { metadata: Metadata::new(&fields["metadata"]), fields }
    }
}

/// What Langfuse has added to the metadata, and the rest, which is the app's.
#[derive(Default)]
struct Metadata {
    attributes: Map<String, Value>,
    resource: Map<String, Value>,
    scope: Map<String, Value>,
    own: Map<String, Value>,
}

impl Metadata {
    fn new(metadata: &Value) -> Self {
        let mut own = as_object(metadata).unwrap_or_default();
        let came_as_otlp = own.keys().any(|key| key.starts_with("resourceAttributes") || key.starts_with("scope"));
        let scope = take_section(&mut own, "scope");
        let resource = take_section(&mut own, "resourceAttributes");
        let scope_name = scope.get("name").and_then(Value::as_str).unwrap_or_default();
        let is_from_sdk = scope_name.starts_with(SDK_SCOPE) || !came_as_otlp;
        let attributes = if is_from_sdk { Map::new() } else { take_section(&mut own, "attributes") };
        Self { attributes, resource, scope, own }
    }
}

/// Takes out the object `name`, whether it is nested or flattened to keys such as `name.key`.
fn take_section(metadata: &mut Map<String, Value>, name: &str) -> Map<String, Value> {
    let mut section = Map::new();
    metadata.retain(|key, value| {
        if let Some(inner_key) = key.strip_prefix(name).and_then(|rest| rest.strip_prefix('.')) {
            section.insert(inner_key.into(), value.take());
            return false;
        }
        if key == name
            && let Some(nested) = as_object(value)
        {
            section.extend(nested);
            return false;
        }
        true
    });
    section
}

/// The API gives an object where the UI gives its JSON text.
fn as_object(value: &Value) -> Option<Map<String, Value>> {
    match value {
        Value::String(text) => serde_json::from_str(text).ok(),
        _ => value.as_object().cloned(),
    }
}

/// Reads a field by its name in the API, or in snake_case, as the Python client and the exports to storage write it.
/// Empty text is null.
fn field<'a>(holder: &'a Value, name: &str) -> &'a Value {
    let mut snake_case = String::new();
    for letter in name.chars() {
        snake_case.extend(letter.is_ascii_uppercase().then_some('_'));
        snake_case.push(letter.to_ascii_lowercase());
    }
    let value = or(&holder[name], &holder[snake_case]);
    if value == "" { &Value::Null } else { value }
}

fn or<'a>(first: &'a Value, second: &'a Value) -> &'a Value {
    if first.is_null() { second } else { first }
}

fn convert(observation: &Value, trace: &Trace) -> Result<Item, String> {
    let id = field(observation, "id").as_str().ok_or("it has no `id`")?;
    let trace_id = or(field(observation, "traceId"), &trace.fields["id"]).as_str().ok_or("it has no `traceId`")?;
    let parent_id = field(observation, "parentObservationId").as_str();
    let start = time(field(observation, "startTime"), "startTime")?.ok_or("it has no `startTime`")?;
    let end = time(field(observation, "endTime"), "endTime")?.unwrap_or(start);

    let Metadata { attributes: sent, resource, scope, own } = Metadata::new(&observation["metadata"]);
    let is_from_sdk = sent.is_empty();
    let mut span = Attributes(sent);
    if is_from_sdk {
        span.add_sdk_fields(observation);
        span.add_metadata("langfuse.observation.metadata", &own);
    }
    for side in ["input", "output"] {
        // OpenInference's `input.mime_type` stays behind, and so tells which attribute the content came from.
        let is_openinference = span.0.contains_key(&format!("{side}.mime_type"));
        let key = if is_openinference { format!("{side}.value") } else { format!("langfuse.observation.{side}") };
        span.add_content(&key, &observation[side]);
    }
    span.add("user.id", or(field(observation, "userId"), field(&trace.fields, "userId")));
    span.add("session.id", or(field(observation, "sessionId"), field(&trace.fields, "sessionId")));
    if is_from_sdk && parent_id.is_none() {
        span.add_trace_fields(observation, trace);
    }
    if TraceId::from_hex(trace_id).is_none() {
        span.add("langfuse.trace.id", &trace_id.into());
    }
    if SpanId::from_hex(id).is_none() {
        span.add("langfuse.observation.id", &id.into());
    }

    let failed = observation["level"] == "ERROR";
    let fields = json!({
        "traceId": otlp_trace_id(trace_id),
        "spanId": otlp_span_id(id),
        "parentSpanId": parent_id.map(otlp_span_id),
        "name": observation["name"],
        "kind": "INTERNAL",
        "startTimeUnixNano": start,
        "endTimeUnixNano": end,
        "attributes": attributes(&span.0.into()),
        "status": failed.then(|| json!({"code": "ERROR", "message": field(observation, "statusMessage")})),
    });
    let resource = if resource.is_empty() { trace.metadata.resource.clone() } else { resource };
    let resource = json!({"attributes": attributes(&resource.into())});
    Ok(Item { signal: Signal::Traces, resource, scope: otlp_scope(scope, is_from_sdk), fields })
}

fn otlp_scope(mut scope: Map<String, Value>, is_from_sdk: bool) -> Value {
    if scope.is_empty() && is_from_sdk {
        return json!({"name": SDK_SCOPE});
    }
    let plain = take_section(&mut scope, "attributes");
    json!({"name": scope.get("name"), "version": scope.get("version"), "attributes": attributes(&plain.into())})
}

/// The SDKs from before OpenTelemetry take any text as an ID, and make UUIDs. A UUID has the size of a trace ID.
fn otlp_trace_id(id: &str) -> TraceId {
    TraceId::from_hex(&id.replace('-', "")).unwrap_or_else(|| TraceId::standing_for(Digest::of(&[id.as_bytes()])))
}

fn otlp_span_id(id: &str) -> SpanId {
    SpanId::from_hex(id).unwrap_or_else(|| SpanId(Digest::of(&[id.as_bytes()]).short().to_be_bytes()))
}

/// A span's attributes, as plain JSON. An attribute that is there is never replaced.
struct Attributes(Map<String, Value>);

impl Attributes {
    fn add(&mut self, key: &str, value: &Value) {
        if !value.is_null() && !self.0.contains_key(key) {
            self.0.insert(key.into(), value.clone());
        }
    }

    fn add_object(&mut self, key: &str, object: &Value) {
        if let Some(object) = as_object(object).filter(|object| !object.is_empty()) {
            self.add(key, &Value::Object(object).to_string().into());
        }
    }

    /// The UI writes content as JSON text, so that a string has a second pair of quotes.
    fn add_content(&mut self, key: &str, content: &Value) {
        if content.is_null() || content == "" {
            return;
        }
        let text = as_text(content);
        let unquoted = serde_json::from_str::<String>(&text).unwrap_or_else(|_| text.into_owned());
        self.add(key, &unquoted.into());
    }

    fn add_metadata(&mut self, prefix: &str, metadata: &Map<String, Value>) {
        for (key, value) in metadata {
            let is_nested = value.is_object() || value.is_array();
            self.add(&format!("{prefix}.{key}"), &if is_nested { value.to_string().into() } else { value.clone() });
        }
    }

    fn add_sdk_fields(&mut self, observation: &Value) {
        let get = |name: &str| field(observation, name);
        self.add("langfuse.observation.type", &get("type").as_str().map(str::to_ascii_lowercase).into());
        self.add("langfuse.observation.model.name", or(get("model"), get("providedModelName")));
        self.add_object("langfuse.observation.model.parameters", get("modelParameters"));
        self.add_object("langfuse.observation.usage_details", get("usageDetails"));
        self.add_object("langfuse.observation.usage_details", &older_usage(observation));
        self.add_object("langfuse.observation.cost_details", get("providedCostDetails"));
        self.add("langfuse.observation.completion_start_time", get("completionStartTime"));
        self.add("langfuse.observation.prompt.name", get("promptName"));
        self.add("langfuse.observation.prompt.version", get("promptVersion"));
        self.add("langfuse.observation.status_message", get("statusMessage"));
        self.add("langfuse.environment", get("environment"));
        self.add("langfuse.version", get("version"));
        if get("level") != "DEFAULT" {
            self.add("langfuse.observation.level", get("level"));
        }
    }

    fn add_trace_fields(&mut self, root: &Value, trace: &Trace) {
        let get = |name: &str| field(&trace.fields, name);
        // A trace that the app did not name has the name of its root.
        let name = or(field(root, "traceName"), get("name"));
        if *name != root["name"] {
            self.add("langfuse.trace.name", name);
        }
        let tags = or(&root["tags"], get("tags"));
        if tags.as_array().is_some_and(|tags| !tags.is_empty()) {
            self.add("langfuse.trace.tags", tags);
        }
        self.add("langfuse.release", or(field(root, "release"), get("release")));
        self.add_metadata("langfuse.trace.metadata", &trace.metadata.own);
        // On a call, the trace's content would be taken for the call's.
        if root["type"] != "GENERATION" {
            for side in ["input", "output"].into_iter().filter(|side| root[side].is_null()) {
                self.add_content(&format!("langfuse.trace.{side}"), get(side));
            }
        }
    }
}

/// The counts from before `usageDetails`. They are zero where nothing was counted, and may be of another unit.
fn older_usage(observation: &Value) -> Value {
    let usage = &observation["usage"];
    let input = or(&usage["input"], field(observation, "promptTokens"));
    let output = or(&usage["output"], field(observation, "completionTokens"));
    let unit = or(&usage["unit"], &observation["unit"]);
    let is_counted = [input, output].iter().any(|count| count.as_u64().is_some_and(|count| count > 0));
    if is_counted && (unit.is_null() || unit == "TOKENS") {
        json!({"input": input, "output": output})
    } else {
        Value::Null
    }
}
