//! OTLP/JSON to protobuf, in one pass and with no tree in between.

use std::borrow::Cow;
use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::json_text::describe;
use crate::schema::{MessageSchema, Type};
use crate::wire::{put_bytes, put_fixed32, put_fixed64, put_message, put_varint};
use crate::{Error, Refused, Request, Signal};

pub(crate) fn from_json(json: &str, signal: Signal) -> Result<Request<'static>, Error> {
    let mut out = Vec::with_capacity(json.len() / 2);
    let mut refused = Refused::default();
    let mut reader = serde_json::Deserializer::from_str(json);
    reader
        .deserialize_map(Fields { schema: signal.request_schema(), out: &mut out, refused: &mut refused })
        .and_then(|()| reader.end())
        .map_err(|error| Error::Json(describe(&error)))?;
    Ok(Request { signal, protobuf: Cow::Owned(out), refused })
}

#[derive(serde::Deserialize)]
pub(crate) struct Key<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// Writes the fields of one JSON object.
struct Fields<'a> {
    schema: &'static MessageSchema,
    out: &'a mut Vec<u8>,
    refused: &'a mut Refused,
}

impl<'de> Visitor<'de> for Fields<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(Key(name)) = map.next_key()? {
            match self.schema.by_name(&name) {
                Some((number, kind)) => {
                    map.next_value_seed(Field { number, kind, out: self.out, refused: self.refused })?;
                }
                None => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        Ok(())
    }
}

/// Writes the value of one field.
struct Field<'a> {
    number: u32,
    kind: Type,
    out: &'a mut Vec<u8>,
    refused: &'a mut Refused,
}

impl<'de> DeserializeSeed<'de> for Field<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl Field<'_> {
    fn mismatch<E: de::Error>(&self) -> E {
        E::invalid_type(de::Unexpected::Other("value"), self)
    }

    fn put_integer<E: de::Error>(self, value: i128) -> Result<(), E> {
        match self.kind {
            Type::Int64 if i64::try_from(value).is_ok() => put_varint(self.out, self.number, value as u64),
            // Too large for `intValue`, so it becomes the `doubleValue` beside it.
            Type::Int64 => put_fixed64(self.out, self.number + 1, (value as f64).to_bits()),
            Type::Count | Type::Enum => put_varint(self.out, self.number, value.clamp(0, i32::MAX.into()) as u64),
            Type::Time => put_fixed64(self.out, self.number, u64::try_from(value).unwrap_or(0)),
            Type::Flags => put_fixed32(self.out, self.number, value as u32),
            Type::Double => put_fixed64(self.out, self.number, (value as f64).to_bits()),
            Type::Text => put_bytes(self.out, self.number, value.to_string().as_bytes()),
            _ => return Err(self.mismatch()),
        }
        Ok(())
    }

    /// Some JavaScript exporters write a 64-bit number as its halves, and bytes as a `Buffer` or a `Uint8Array`.
    fn put_javascript_object<'de, A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let mut low = None;
        let mut high = 0;
        let mut bytes = Vec::new();
        let takes_bytes = matches!(self.kind, Type::Bytes | Type::Id);
        while let Some(Key(name)) = map.next_key()? {
            match name.as_ref() {
                "low" => low = Some(map.next_value::<i64>()? as u32),
                "high" => high = map.next_value::<i64>()?,
                "data" if takes_bytes => bytes = map.next_value()?,
                index if takes_bytes && index.parse() == Ok(bytes.len()) => bytes.push(map.next_value()?),
                _ => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        match low {
            Some(low) => return self.put_integer(i128::from(high) << 32 | i128::from(low)),
            None if takes_bytes => put_bytes(self.out, self.number, &bytes),
            None => return Err(self.mismatch()),
        }
        Ok(())
    }

    fn put_item(&mut self, schema: &'static MessageSchema, item: &RawValue) {
        let before = self.out.len();
        let written = put_message(self.out, self.number, |out| {
            serde_json::Deserializer::from_str(item.get()).deserialize_map(Fields {
                schema,
                out,
                refused: self.refused,
            })
        });
        if let Err(error) = written {
            self.out.truncate(before);
            let too_deep = error.to_string().starts_with("recursion limit");
            self.refused.add(if too_deep { Error::TooDeep } else { Error::Json(describe(&error)) });
        }
    }
}

impl<'de> Visitor<'de> for Field<'_> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self.kind {
            Type::Text | Type::Id => "a string",
            Type::Bytes => "base64",
            Type::Bool => "true or false",
            Type::One(_) => "an object",
            Type::Many(_) | Type::Items(_) => "a list",
            _ => "a number",
        })
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.visit_str(if value { "true" } else { "false" })
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.put_integer(value.into())
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.put_integer(value.into())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        match self.kind {
            Type::Double => put_fixed64(self.out, self.number, value.to_bits()),
            Type::Int64 if value.fract() != 0.0 || value.abs() >= i64::MAX as f64 => {
                put_fixed64(self.out, self.number + 1, value.to_bits())
            }
            Type::Text => put_bytes(self.out, self.number, value.to_string().as_bytes()),
            _ => return self.put_integer(value as i128),
        }
        Ok(())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        match self.kind {
            Type::Text => put_bytes(self.out, self.number, text.as_bytes()),
            Type::Id => put_bytes(self.out, self.number, &id_bytes(text)),
            Type::Bytes => put_bytes(self.out, self.number, &base64_bytes(text).ok_or_else(|| self.mismatch())?),
            Type::Bool if matches!(text, "true" | "false") => {
                put_varint(self.out, self.number, (text == "true").into())
            }
            Type::Enum if text.starts_with(char::is_alphabetic) => put_varint(self.out, self.number, enum_number(text)),
            _ if text.is_empty() => {}
            _ => {
                return match (text.trim().parse::<i128>(), text.trim().parse::<f64>()) {
                    (Ok(integer), _) => self.put_integer(integer),
                    (_, Ok(number)) => self.visit_f64(number),
                    _ => Err(self.mismatch()),
                };
            }
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<(), A::Error> {
        let Type::One(schema) = self.kind else { return self.put_javascript_object(map) };
        put_message(self.out, self.number, |out| Fields { schema, out, refused: self.refused }.visit_map(map))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<(), A::Error> {
        match self.kind {
            Type::Many(schema) => {
                let number = self.number;
                let kind = Type::One(schema);
                while list.next_element_seed(Field { number, kind, out: self.out, refused: self.refused })?.is_some() {}
            }
            Type::Items(schema) => {
                while let Some(item) = list.next_element::<&RawValue>()? {
                    self.put_item(schema, item);
                }
            }
            _ => return Err(self.mismatch()),
        }
        Ok(())
    }
}

/// OTLP asks for hex; generic protobuf printers write base64. An ID that is neither is absent.
fn id_bytes(text: &str) -> Vec<u8> {
    let decoded = if matches!(text.len(), 16 | 32) { hex::decode(text).ok() } else { base64_bytes(text) };
    decoded.filter(|id| matches!(id.len(), 8 | 16)).unwrap_or_default()
}

fn base64_bytes(text: &str) -> Option<Vec<u8>> {
    let unpadded = text.trim_end_matches('=');
    STANDARD_NO_PAD.decode(unpadded).or_else(|_| URL_SAFE_NO_PAD.decode(unpadded)).ok()
}

/// Span kinds, status codes and severities by name.
fn enum_number(name: &str) -> u64 {
    let last = name.rsplit('_').next().unwrap_or(name).to_ascii_uppercase();
    if name.starts_with("SEVERITY") {
        let level = last.trim_end_matches(char::is_numeric);
        let step = last[level.len()..].parse::<u64>().unwrap_or(1).min(4);
        let levels = ["TRACE", "DEBUG", "INFO", "WARN", "ERROR", "FATAL"];
        return levels.iter().position(|known| *known == level).map_or(0, |index| index as u64 * 4 + step);
    }
    match last.as_str() {
        "INTERNAL" | "OK" => 1,
        "SERVER" | "ERROR" => 2,
        "CLIENT" => 3,
        "PRODUCER" => 4,
        "CONSUMER" => 5,
        _ => 0,
    }
}
