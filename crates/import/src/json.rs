//! JSON that is parsed one level at a time, so that a large document is never held as a tree.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde_json::Value;
use serde_json::value::RawValue;
use spanloom_model::Nanos;
use spanloom_otlp::json_text::describe;

/// The most text that becomes a tree: one span or log record.
pub(crate) const MAX_ITEM_BYTES: usize = 64 << 20;

pub(crate) struct Object<'a> {
    pub source: &'a str,
    fields: BTreeMap<String, &'a RawValue>,
}

impl<'a> Object<'a> {
    pub fn parse(source: &'a str) -> Result<Self, serde_json::Error> {
        Ok(Self { source, fields: serde_json::from_str(source)? })
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = &str> {
        self.fields.keys().map(String::as_str)
    }

    pub fn has(&self, key: &str) -> bool {
        self.fields.contains_key(key)
    }

    pub fn has_any(&self, keys: &[&str]) -> bool {
        keys.iter().any(|key| self.has(key))
    }

    /// The JSON text of a field.
    pub fn get(&self, key: &str) -> Option<&'a str> {
        self.fields.get(key).map(|value| value.get())
    }

    pub fn object(&self, key: &str) -> Option<Self> {
        Self::parse(self.get(key)?).ok()
    }

    pub fn list(&self, key: &str) -> Option<Vec<&'a str>> {
        list(self.get(key)?)
    }

    /// Null if the field is absent or cannot be parsed.
    pub fn tree(&self, key: &str) -> Value {
        self.get(key).and_then(|text| tree(text).ok()).unwrap_or_default()
    }
}

/// The JSON text of each entry.
pub(crate) fn list(text: &str) -> Option<Vec<&str>> {
    let entries: Vec<&RawValue> = serde_json::from_str(text).ok()?;
    Some(entries.into_iter().map(RawValue::get).collect())
}

pub(crate) fn tree(text: &str) -> Result<Value, String> {
    if text.len() > MAX_ITEM_BYTES {
        return Err(format!("it is larger than the limit of {MAX_ITEM_BYTES} bytes"));
    }
    serde_json::from_str(text).map_err(|error| describe(&error))
}

/// The entries of a list, and none for any other value.
pub(crate) fn entries(value: &Value) -> &[Value] {
    value.as_array().map(Vec::as_slice).unwrap_or_default()
}

/// A string as it is, and any other value as JSON.
pub(crate) fn as_text(value: &Value) -> Cow<'_, str> {
    value.as_str().map_or_else(|| value.to_string().into(), Cow::Borrowed)
}

/// Reads the field `name`, which holds a date and time if it is there at all, as nanoseconds.
pub(crate) fn time(value: &Value, name: &str) -> Result<Option<u64>, String> {
    if value.is_null() {
        return Ok(None);
    }
    match value.as_str().and_then(Nanos::parse) {
        Some(time) => Ok(Some(time.0)),
        None => Err(format!("`{name}` is not a time such as 2026-01-31T12:00:00Z")),
    }
}
