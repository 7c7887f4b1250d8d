//! Where a value is found.

use std::borrow::Cow;
use std::fmt;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use spanloom_otlp::Value;

use super::words::NamePart;
use super::{Condition, JsonPath, Key, Many, Pattern};
use crate::found::Found;
use crate::node::Node;

#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub place: Place,
    /// The first that finds something counts. With none, the whole value does.
    pub paths: Vec<JsonPath>,
    pub take: Option<NamePart>,
    pub when: Option<Box<Condition>>,
    pub fallback: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Place {
    Attribute(Key),
    EventAttribute { event: Pattern, key: Key },
    SpanName(NamePart),
    Body,
    Constant(String),
}

/// One of `attribute`, `span_name`, `body` and `value`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(inline)]
struct Written {
    attribute: Option<Key>,
    /// The attribute is on the last span event of this name that has it.
    event: Option<Pattern>,
    /// Where the value is in the attribute's JSON. Of several paths, the first that finds something counts.
    path: Many<JsonPath>,
    /// The part of the attribute's text that counts, as in `(*)/*`. Text of another form gives nothing.
    take: Option<NamePart>,
    span_name: Option<NamePart>,
    /// A path into the body of a log record.
    body: Option<JsonPath>,
    /// This very text.
    value: Option<String>,
    when: Option<Box<Condition>>,
    /// It counts only if no other source, of any dialect, has the fact.
    fallback: bool,
}

impl Source {
    pub fn attribute(key: Key) -> Self {
        Self { place: Place::Attribute(key), paths: Vec::new(), take: None, when: None, fallback: false }
    }

    /// The attribute that it reads, on the span or on an event.
    pub fn key(&self) -> Option<&str> {
        match &self.place {
            Place::Attribute(key) | Place::EventAttribute { key, .. } => Some(key.as_str()),
            Place::SpanName(_) | Place::Body | Place::Constant(_) => None,
        }
    }

    /// Whether it takes only a part of the value, so that the rest may be anything.
    pub fn is_partial(&self) -> bool {
        !self.paths.is_empty() || self.take.is_some()
    }

    pub fn is_span_name(&self) -> bool {
        matches!(self.place, Place::SpanName(_))
    }

    pub fn is_body(&self) -> bool {
        matches!(self.place, Place::Body)
    }

    pub fn unconditional_attribute(&self) -> Option<&str> {
        match &self.place {
            Place::Attribute(key) if self.when.is_none() && self.take.is_none() && !self.fallback => Some(key.as_str()),
            _ => None,
        }
    }

    pub fn read<'a>(&'a self, found: &Found<'_, 'a>) -> Option<Node<'a>> {
        if self.when.as_ref().is_some_and(|condition| !condition.holds(found)) {
            return None;
        }
        let value = match &self.place {
            Place::Attribute(key) => found.item.attributes.get(key.as_str())?,
            Place::EventAttribute { event, key } => {
                let mut named = found.item.events.iter().rev().filter(|candidate| event.matches(candidate.name));
                named.find_map(|event| event.attributes.get(key.as_str()))?
            }
            Place::SpanName(part) => Value::Text(part.find(found.item.name)?),
            Place::Body => found.item.body,
            Place::Constant(text) => Value::Text(text),
        };
        if let Some(part) = &self.take {
            return Some(Node::Value(Value::Text(part.find(value.as_str()?)?)));
        }
        if self.paths.is_empty() {
            return Some(Node::Value(value));
        }
        self.paths.iter().find_map(|path| path.find_in_attribute(value))
    }
}

impl fmt::Display for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Attribute(key) => write!(formatter, "{}", key.as_str())?,
            Place::EventAttribute { event, key } => write!(formatter, "{} of event {}", key.as_str(), event.as_str())?,
            Place::SpanName(part) => write!(formatter, "span name {:?}", part.text)?,
            Place::Body => write!(formatter, "body")?,
            Place::Constant(_) => write!(formatter, "fixed value")?,
        }
        let paths: Vec<&str> = self.paths.iter().map(|path| path.text.as_str()).collect();
        if paths.is_empty() { Ok(()) } else { write!(formatter, " at {}", paths.join(" or ")) }
    }
}

impl TryFrom<Written> for Source {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        let Written { attribute, event, path: Many(mut paths), take, span_name, body, value, when, fallback } = written;
        if attribute.is_none() && (event.is_some() || !paths.is_empty()) {
            return Err("`event` and `path` need an `attribute` beside them");
        }
        if take.is_some() && (attribute.is_none() || !paths.is_empty()) {
            return Err("`take` needs an `attribute` beside it, and no `path`");
        }
        let place = match (attribute, span_name, body, value) {
            (Some(key), None, None, None) => match event {
                Some(event) => Place::EventAttribute { event, key },
                None => Place::Attribute(key),
            },
            (None, Some(part), None, None) => Place::SpanName(part),
            (None, None, Some(path), None) => {
                paths.push(path);
                Place::Body
            }
            (None, None, None, Some(text)) => Place::Constant(text),
            _ => return Err("a source needs exactly one of `attribute`, `span_name`, `body` and `value`"),
        };
        Ok(Self { place, paths, take, when, fallback })
    }
}

impl<'de> Deserialize<'de> for Source {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(KeyOrMapping)
    }
}

struct KeyOrMapping;

impl<'de> Visitor<'de> for KeyOrMapping {
    type Value = Source;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an attribute's key, or a mapping such as {attribute: KEY, path: PATH}")
    }

    fn visit_str<E: Error>(self, key: &str) -> Result<Source, E> {
        Key::try_from(key.to_owned()).map(Source::attribute).map_err(E::custom)
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Source, A::Error> {
        Source::try_from(Written::deserialize(MapAccessDeserializer::new(entries))?).map_err(A::Error::custom)
    }
}

impl JsonSchema for Source {
    fn schema_name() -> Cow<'static, str> {
        "Source".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let key = json_schema!({"type": "string", "description": "An attribute's key."});
        json_schema!({"anyOf": [key, generator.subschema_for::<Written>()]})
    }
}
