//! One view of JSON text and of structured OTLP values, which reads only as much as it is asked for.
//!
//! serde_json is not used to find where values end: it refuses Python's `NaN`, and gives nothing back from text
//! that an attribute limit has cut off.

use std::borrow::Cow;

use memchr::{memchr, memchr2};
use serde_json::Value as Json;
use spanloom_otlp::Value;
use spanloom_otlp::json_text::repair_surrogates;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Node<'a> {
    /// The text of one JSON value, not checked, with no space before it.
    Json(&'a str),
    Value(Value<'a>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Ending {
    #[default]
    Whole,
    Cut,
    Broken,
}

#[derive(Debug, Default)]
pub(crate) struct List<'a> {
    /// The whole items.
    pub items: Vec<Node<'a>>,
    /// The item in which the text ends.
    pub unfinished: Option<Node<'a>>,
    pub ending: Ending,
}

/// An object less its nulls. Where it is cut, its last value may be unfinished.
#[derive(Debug, Default)]
pub(crate) struct Object<'a> {
    pub entries: Vec<(&'a str, Node<'a>)>,
    pub ending: Ending,
}

impl<'a> Object<'a> {
    pub fn get(&self, key: &str) -> Option<Node<'a>> {
        self.entries.iter().find(|entry| entry.0 == key).map(|entry| entry.1)
    }

    pub fn first(&self, keys: &[&str]) -> Option<Node<'a>> {
        keys.iter().find_map(|key| self.get(key))
    }

    pub fn text(&self, keys: &[&str]) -> Option<Cow<'a, str>> {
        keys.iter().find_map(|key| self.get(key)?.text())
    }

    pub fn child(&self, keys: &[&str]) -> Option<Object<'a>> {
        keys.iter().find_map(|key| self.get(key)?.object())
    }
}

impl<'a> Node<'a> {
    /// An attribute's value, taken for JSON if it opens like a list or object of JSON.
    pub fn document(value: Value<'a>) -> Self {
        let Value::Text(text) = value else { return Self::Value(value) };
        let json = text.trim_start_matches('\u{feff}').trim_ascii();
        let second = json.get(1..).and_then(|rest| rest.trim_ascii_start().bytes().next());
        match (json.bytes().next(), second) {
            (Some(b'['), None | Some(b'{' | b'[' | b'"' | b']')) | (Some(b'{'), None | Some(b'"' | b'}')) => {
                Self::Json(json)
            }
            _ => Self::Value(value),
        }
    }

    /// The same for a node. JSON stays as it is, so a string in it is still a string.
    pub fn as_document(self) -> Self {
        if let Self::Value(value) = self { Self::document(value) } else { self }
    }

    /// Python's text for an object, such as `{'cached': 4}`, as JSON. `None` for any other value.
    pub fn python_as_json(value: Value<'_>) -> Option<String> {
        crate::python::to_json(value.as_str()?).map(|json| json.to_string())
    }

    /// The same for a node, whose text may be in the quotes of JSON.
    pub fn as_python(self) -> Option<String> {
        let text = match self {
            Self::Value(Value::Text(quoted)) if quoted.starts_with('"') => Self::Json(quoted).text(),
            _ => self.text(),
        };
        Self::python_as_json(Value::Text(&text?))
    }

    /// As an attribute would hold it: JSON is text there.
    pub fn to_value(self) -> Value<'a> {
        match self {
            Self::Json(json) => Value::Text(json),
            Self::Value(value) => value,
        }
    }

    pub fn is_list(self) -> bool {
        matches!(self, Self::Value(Value::Array(_))) || matches!(self, Self::Json(json) if json.starts_with('['))
    }

    fn is_null(self) -> bool {
        matches!(self, Self::Json("null") | Self::Value(Value::Empty))
    }

    pub fn is_true(self) -> bool {
        matches!(self, Self::Json("true") | Self::Value(Value::Bool(true)))
    }

    pub fn text(self) -> Option<Cow<'a, str>> {
        let json = match self {
            Self::Value(value) => return value.as_str().map(Cow::Borrowed),
            Self::Json(json) => json,
        };
        let inner = json.strip_prefix('"')?.strip_suffix('"')?;
        if memchr(b'\\', inner.as_bytes()).is_none() {
            return Some(inner.into());
        }
        let unescaped =
            serde_json::from_str::<String>(json).or_else(|_| serde_json::from_str(&repair_surrogates(json)));
        Some(unescaped.map_or(inner.into(), Cow::Owned))
    }

    /// Text, or a number spelt out.
    pub fn scalar(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Value(value @ (Value::Int(_) | Value::Double(_) | Value::Bytes(_))) => Some(value.to_text()),
            Self::Json(json) if json.starts_with(|first: char| first.is_ascii_digit() || first == '-') => {
                Some(json.into())
            }
            _ => self.text(),
        }
    }

    pub fn number(self) -> Option<f64> {
        match self {
            Self::Value(value) => value.as_number(),
            Self::Json(json) => Value::Text(json.trim_matches('"')).as_number(),
        }
    }

    /// Any value as text: a string's content, or else its JSON.
    pub fn to_text(self) -> Cow<'a, str> {
        match self {
            Self::Value(value) => value.to_text(),
            Self::Json(json) => self.text().unwrap_or(json.into()),
        }
    }

    /// What is not valid JSON stays text.
    pub fn to_json(self) -> Json {
        match self {
            Self::Value(value) => value.to_json(),
            Self::Json(json) => serde_json::from_str(json)
                .or_else(|_| serde_json::from_str(&repair_surrogates(json)))
                .unwrap_or_else(|_| self.to_text().into()),
        }
    }

    pub fn list(self) -> Option<List<'a>> {
        let mut rest = match self {
            Self::Value(value @ Value::Array(_)) => {
                return Some(List { items: value.items().map(Self::Value).collect(), ..List::default() });
            }
            Self::Value(_) => return None,
            Self::Json(json) => json.strip_prefix('[')?,
        };
        let mut list = List::default();
        list.ending = loop {
            if let Some(ending) = next_member(&mut rest, ']') {
                break ending;
            }
            match take_value(&mut rest) {
                Some("") => break Ending::Broken,
                Some(item) => list.items.push(Self::Json(item)),
                None => {
                    list.unfinished = Some(Self::Json(rest));
                    break Ending::Cut;
                }
            }
        };
        Some(list)
    }

    pub fn object(self) -> Option<Object<'a>> {
        let mut rest = match self {
            Self::Value(value @ Value::Map(_)) => {
                let entries = value.entries().map(|entry| (entry.key, Self::Value(entry.value)));
                return Some(Object {
                    entries: entries.filter(|entry| !entry.1.is_null()).collect(),
                    ..Object::default()
                });
            }
            Self::Value(_) => return None,
            Self::Json(json) => json.strip_prefix('{')?,
        };
        let mut entries = Vec::with_capacity(6);
        let ending = loop {
            if let Some(ending) = next_member(&mut rest, '}') {
                break ending;
            }
            let Some(key) = take_value(&mut rest) else { break Ending::Cut };
            let Some(key) = key.strip_prefix('"').and_then(|key| key.strip_suffix('"')) else { break Ending::Broken };
            rest = match rest.trim_ascii_start().strip_prefix(':') {
                Some(after) => after.trim_ascii_start(),
                None if rest.trim_ascii_start().is_empty() => break Ending::Cut,
                None => break Ending::Broken,
            };
            match take_value(&mut rest) {
                Some("") => break Ending::Broken,
                Some("null") => {}
                Some(value) => entries.push((key, Self::Json(value))),
                None => {
                    entries.extend(rest.starts_with(['[', '{']).then_some((key, Self::Json(rest))));
                    break Ending::Cut;
                }
            }
        };
        Some(Object { entries, ending })
    }

    /// The items of a list; nothing for any other value.
    pub fn items(self) -> Vec<Node<'a>> {
        self.list().map(|list| list.items).unwrap_or_default()
    }
}

/// Moves to the next member of a list or object, or says how it ended.
fn next_member(rest: &mut &str, closer: char) -> Option<Ending> {
    *rest = rest.trim_ascii_start();
    *rest = rest.strip_prefix(',').unwrap_or(rest).trim_ascii_start();
    match rest.strip_prefix(closer) {
        Some(after) => Some(if after.is_empty() { Ending::Whole } else { Ending::Broken }),
        None => rest.is_empty().then_some(Ending::Cut),
    }
}

/// Takes the value at the start of `rest`, unless the text ends inside it.
fn take_value<'a>(rest: &mut &'a str) -> Option<&'a str> {
    let bytes = rest.as_bytes();
    let length = match bytes.first()? {
        b'"' => string_end(bytes, 1)?,
        b'[' | b'{' => container_end(bytes)?,
        _ => bytes.iter().position(|byte| matches!(byte, b',' | b']' | b'}' | b':' | ..=b' '))?,
    };
    let (value, after) = rest.split_at_checked(length)?;
    *rest = after;
    Some(value)
}

#[inline]
fn string_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr2(b'"', b'\\', bytes.get(at..)?)?;
        if bytes.get(at) == Some(&b'"') {
            return Some(at + 1);
        }
        at += 2;
    }
}

fn container_end(bytes: &[u8]) -> Option<usize> {
    let mut at = 1;
    let mut depth = 1_usize;
    while depth > 0 {
        let byte = bytes.get(at)?;
        at += 1;
        match byte {
            b'"' => at = string_end(bytes, at)?,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
    }
    Some(at)
}
