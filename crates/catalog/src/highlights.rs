//! The few values that tell most about a span.

use serde::Serialize;
use spanloom_model::facts::Facts;
use spanloom_model::text::{MAX_NAME_BYTES, bounded_name, clip, non_empty};
use spanloom_otlp::{MAX_VALUE_DEPTH, Span, Value};

use crate::entity::EntityType;
use crate::finding::Mistakes;
use crate::format::{Definition, given};

const FIELD: &str = "entityHighlights";
const MAX_HIGHLIGHTS: usize = 50;
const MAX_VALUE_BYTES: usize = 1_024;

#[derive(Clone, Copy, Debug)]
enum ValueType {
    String,
    Number,
    Boolean,
    Object,
}

const VALUE_TYPES: [(&str, ValueType); 4] = [
    ("string", ValueType::String),
    ("number", ValueType::Number),
    ("boolean", ValueType::Boolean),
    ("object", ValueType::Object),
];

#[derive(Clone, Debug)]
struct Highlight {
    title: String,
    key: String,
    value_type: Option<ValueType>,
}

#[derive(Clone, Debug)]
pub struct Highlights {
    named: Vec<Highlight>,
    custom_type: Option<String>,
}

impl Highlights {
    pub fn new(definition: &Definition, mistakes: &mut Mistakes) -> Self {
        let mut named = Vec::new();
        for highlight in definition.entity_highlights.iter().flatten() {
            let Some(key) = given(&highlight.key) else {
                mistakes.add(FIELD, "a highlight has no `key`");
                continue;
            };
            let value_type = given(&highlight.value_type).and_then(|name| mistakes.choose(FIELD, name, &VALUE_TYPES));
            let title = bounded_name(given(&highlight.title).unwrap_or(key));
            named.push(Highlight { title, key: key.trim().into(), value_type });
        }
        if named.len() > MAX_HIGHLIGHTS {
            mistakes.add(FIELD, format!("there are more than {MAX_HIGHLIGHTS} highlights"));
        }
        Self { named, custom_type: given(&definition.custom_type).map(|name| clip(name, MAX_NAME_BYTES).into()) }
    }

    /// Of two values with one title the first stays, so an entity's own come before the defaults.
    pub fn render(&self, entity_type: EntityType, span: &Span<'_>, facts: Option<&Facts>) -> String {
        let mut object = Object { json: Vec::with_capacity(160), named: Vec::new() };
        for Highlight { title, key, value_type } in &self.named {
            let value = span.attributes.get(key).filter(|value| *value != Value::Empty);
            object.put(title, value.map(|value| convert(value, *value_type)));
            object.named.extend(value.map(|_| title.as_str()));
        }
        let nanos = span.end.0.checked_sub(span.start.0).filter(|_| span.start.0 > 0);
        object.put("latency_ms", nanos.map(|nanos| nanos as f64 / 1e6));
        object.put("error", Some(span.failed || span.attributes.get("error.type").is_some()));
        let call = facts.and_then(|facts| facts.call.as_ref());
        let subject = match entity_type {
            EntityType::Model | EntityType::Embedding => call.map(|call| ("model", call.model())),
            EntityType::Tool => facts.map(|facts| ("tool", facts.tool_name.as_str())),
            EntityType::Agent => facts.map(|facts| ("agent", facts.context.agent_name.as_str())),
            EntityType::Workflow => facts.map(|facts| ("workflow", facts.context.workflow.as_str())),
            EntityType::Custom => self.custom_type.as_deref().map(|name| ("type", name)),
            EntityType::Guardrail | EntityType::Retriever | EntityType::Evaluator => None,
        };
        if let Some((title, name)) = subject {
            object.put(title, non_empty(name));
        }
        object.put("input_tokens", call.and_then(|call| call.usage.input));
        object.put("output_tokens", call.and_then(|call| call.usage.output));
        object.json.push(b'}');
        String::from_utf8(object.json).unwrap_or_default()
    }
}

/// Written as it goes, since nearly every AI span has highlights.
struct Object<'a> {
    json: Vec<u8>,
    named: Vec<&'a str>,
}

impl Object<'_> {
    fn put(&mut self, title: &str, value: Option<impl Serialize>) {
        let Some(value) = value.filter(|_| !self.named.contains(&title)) else { return };
        self.json.push(if self.json.is_empty() { b'{' } else { b',' });
        // Neither the values nor a vector can fail.
        let _ = serde_json::to_writer(&mut self.json, title);
        self.json.push(b':');
        let _ = serde_json::to_writer(&mut self.json, &value);
    }
}

/// A value that is not of the type asked for stays as it was sent.
fn convert(value: Value<'_>, value_type: Option<ValueType>) -> serde_json::Value {
    let text = value.to_text();
    if text.len() > MAX_VALUE_BYTES {
        return format!("{}…", clip(&text, MAX_VALUE_BYTES)).into();
    }
    let converted = match value_type {
        Some(ValueType::String) => Some(text.into()),
        Some(ValueType::Number) => {
            text.trim().parse::<i64>().map(Into::into).ok().or(value.as_number().map(Into::into))
        }
        Some(ValueType::Boolean) => text.trim().to_lowercase().parse::<bool>().ok().map(Into::into),
        Some(ValueType::Object) => parse_json(&text),
        None => None,
    };
    converted.unwrap_or_else(|| value.to_json())
}

/// Deeper JSON would make the record that holds it too deep for its readers.
fn parse_json(text: &str) -> Option<serde_json::Value> {
    serde_json::from_str(text).ok().filter(|json| depth(json) <= MAX_VALUE_DEPTH)
}

fn depth(json: &serde_json::Value) -> usize {
    match json {
        serde_json::Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        serde_json::Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
