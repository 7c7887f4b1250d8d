//! Attribute values, borrowed from encoded OTLP.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Serialize, Serializer};

use crate::wire::{self, Payload, WRONG_TYPE};
use crate::{Error, MAX_VALUE_DEPTH};

/// Two values in one field are refused: only the last would be checked, and both would be passed on.
const REPEATED: Error = Error::Protobuf("an array or map is followed by a second value");

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Value<'a> {
    #[default]
    Empty,
    Text(&'a str),
    Bool(bool),
    Int(i64),
    Double(f64),
    Bytes(&'a [u8]),
    /// An encoded `ArrayValue`; read it with [`Value::items`].
    Array(&'a [u8]),
    /// An encoded `KeyValueList`; read it with [`Value::entries`].
    Map(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attribute<'a> {
    pub key: &'a str,
    pub value: Value<'a>,
}

/// Attributes in the order sent.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Attributes<'a>(pub Vec<Attribute<'a>>);

#[inline]
pub(crate) fn text(bytes: &[u8]) -> Result<&str, Error> {
    simdutf8::basic::from_utf8(bytes).map_err(|_| Error::Utf8)
}

impl<'a> Attribute<'a> {
    /// Reads a `KeyValue` and checks all that is nested in it.
    #[inline]
    pub(crate) fn parse(encoded: &'a [u8]) -> Result<Self, Error> {
        let attribute = Self::parse_shallow(encoded)?;
        if attribute.value.is_container() {
            attribute.value.check_nested(1)?;
        }
        Ok(attribute)
    }

    #[inline]
    pub(crate) fn parse_shallow(encoded: &'a [u8]) -> Result<Self, Error> {
        let mut attribute = Self { key: "", value: Value::Empty };
        for field in wire::fields(encoded) {
            let field = field?;
            match (field.number, field.payload) {
                (1, Payload::Bytes(key)) => attribute.key = text(key)?,
                (2, _) if attribute.value.is_container() => return Err(REPEATED),
                (2, Payload::Bytes(value)) => attribute.value = Value::parse_shallow(value)?,
                (1 | 2, _) | (3, Payload::Bytes(_) | Payload::Fixed32(_) | Payload::Fixed64(_)) => {
                    return Err(WRONG_TYPE);
                }
                _ => {}
            }
        }
        Ok(attribute)
    }
}

impl<'a> Value<'a> {
    /// Reads an `AnyValue` and checks all that is nested in it.
    pub(crate) fn parse(encoded: &'a [u8]) -> Result<Self, Error> {
        let value = Self::parse_shallow(encoded)?;
        value.check_nested(1)?;
        Ok(value)
    }

    #[inline]
    pub(crate) fn parse_shallow(encoded: &'a [u8]) -> Result<Self, Error> {
        let mut value = Self::Empty;
        for field in wire::fields(encoded) {
            let field = field?;
            value = match (field.number, field.payload) {
                (..=8, _) if value.is_container() => return Err(REPEATED),
                (1, Payload::Bytes(bytes)) => Self::Text(text(bytes)?),
                (2, Payload::Varint(number)) => Self::Bool(number != 0),
                (3, Payload::Varint(number)) => Self::Int(number as i64),
                (4, Payload::Fixed64(bits)) => Self::Double(f64::from_bits(bits)),
                (5, Payload::Bytes(bytes)) => Self::Array(bytes),
                (6, Payload::Bytes(bytes)) => Self::Map(bytes),
                (7, Payload::Bytes(bytes)) => Self::Bytes(bytes),
                (8, Payload::Varint(_)) => continue,
                (..=8, _) => return Err(WRONG_TYPE),
                _ => continue,
            };
        }
        Ok(value)
    }

    fn is_container(self) -> bool {
        matches!(self, Self::Array(_) | Self::Map(_))
    }

    fn check_nested(self, depth: usize) -> Result<(), Error> {
        let (Self::Array(encoded) | Self::Map(encoded)) = self else { return Ok(()) };
        if depth > MAX_VALUE_DEPTH {
            return Err(Error::TooDeep);
        }
        for field in wire::fields(encoded) {
            let field = field?;
            let child = match (field.number, field.payload) {
                (1, Payload::Bytes(child)) => child,
                (1, _) => return Err(WRONG_TYPE),
                _ => continue,
            };
            let child = match self {
                Self::Array(_) => Self::parse_shallow(child)?,
                _ => Attribute::parse_shallow(child)?.value,
            };
            child.check_nested(depth + 1)?;
        }
        Ok(())
    }

    /// The elements of an array; nothing for any other value.
    pub fn items(self) -> impl Iterator<Item = Value<'a>> + Clone {
        let encoded = if let Self::Array(encoded) = self { encoded } else { &[] };
        wire::children(encoded, 1).filter_map(|item| Self::parse_shallow(item).ok())
    }

    /// The entries of a map; nothing for any other value.
    pub fn entries(self) -> impl Iterator<Item = Attribute<'a>> + Clone {
        let encoded = if let Self::Map(encoded) = self { encoded } else { &[] };
        wire::children(encoded, 1).filter_map(|entry| Attribute::parse_shallow(entry).ok())
    }

    pub fn get(self, key: &str) -> Option<Value<'a>> {
        self.entries().find(|entry| entry.key == key).map(|entry| entry.value)
    }

    pub fn as_str(self) -> Option<&'a str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// Any value as text: numbers spelt out, arrays and maps as JSON.
    pub fn to_text(self) -> Cow<'a, str> {
        match self {
            Self::Empty => "".into(),
            Self::Text(text) => text.into(),
            Self::Bool(flag) => flag.to_string().into(),
            Self::Int(number) => number.to_string().into(),
            Self::Double(number) => number.to_string().into(),
            Self::Bytes(bytes) => BASE64_STANDARD.encode(bytes).into(),
            Self::Array(_) | Self::Map(_) => serde_json::to_string(&self).unwrap_or_default().into(),
        }
    }

    /// A finite number, also when it was sent as text.
    pub fn as_number(self) -> Option<f64> {
        let number = match self {
            Self::Int(number) => number as f64,
            Self::Double(number) => number,
            Self::Text(text) => text.trim().parse().ok()?,
            _ => return None,
        };
        number.is_finite().then_some(number)
    }

    pub fn to_json(self) -> serde_json::Value {
        serde_json::to_value(self).unwrap_or_default()
    }
}

impl Serialize for Value<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Empty => serializer.serialize_unit(),
            Self::Text(text) => serializer.serialize_str(text),
            Self::Bool(flag) => serializer.serialize_bool(flag),
            Self::Int(number) => serializer.serialize_i64(number),
            Self::Double(number) => serializer.serialize_f64(number),
            Self::Bytes(_) => serializer.serialize_str(&self.to_text()),
            Self::Array(_) => serializer.collect_seq(self.items()),
            Self::Map(_) => serializer.collect_map(self.entries().map(|entry| (entry.key, entry.value))),
        }
    }
}

impl<'a> Attributes<'a> {
    /// Where a key is repeated, the last value counts.
    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.0.iter().rev().find(|attribute| attribute.key == key).map(|attribute| attribute.value)
    }

    /// The first of `keys` that has a value, as text.
    pub fn first_text(&self, keys: &[&str]) -> Option<Cow<'a, str>> {
        keys.iter().filter_map(|key| self.get(key)).map(Value::to_text).find(|text| !text.is_empty())
    }
}

impl<'a> std::ops::Deref for Attributes<'a> {
    type Target = [Attribute<'a>];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
