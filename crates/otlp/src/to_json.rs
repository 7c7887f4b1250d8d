//! Protobuf to OTLP/JSON.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Map, Value as Json};

use crate::Signal;
use crate::schema::{MAX_MESSAGE_DEPTH, MessageSchema, Type};
use crate::wire::{self, Payload};

/// Fields that this version of OTLP does not know have no JSON name, and are left out.
pub fn to_json(signal: Signal, request: &[u8]) -> Json {
    object(request, signal.request_schema(), 0)
}

fn object(message: &[u8], schema: &MessageSchema, depth: usize) -> Json {
    let mut object = Map::new();
    for field in wire::fields(message).flatten().take_while(|_| depth <= MAX_MESSAGE_DEPTH) {
        let Some((name, kind)) = schema.by_number(field.number) else { continue };
        let Some(value) = value(field.payload, kind, depth) else { continue };
        if !matches!(kind, Type::Many(_) | Type::Items(_)) {
            object.insert(name.into(), value);
        } else if let Json::Array(list) = object.entry(name).or_insert(Json::Array(Vec::new())) {
            list.push(value);
        }
    }
    Json::Object(object)
}

fn value(payload: Payload<'_>, kind: Type, depth: usize) -> Option<Json> {
    Some(match (kind, payload) {
        (Type::Text, Payload::Bytes(text)) => String::from_utf8_lossy(text).into(),
        (Type::Id, Payload::Bytes(id)) => hex::encode(id).into(),
        (Type::Bytes, Payload::Bytes(bytes)) => BASE64_STANDARD.encode(bytes).into(),
        (Type::Bool, Payload::Varint(flag)) => (flag != 0).into(),
        (Type::Int64, Payload::Varint(number)) => (number as i64).to_string().into(),
        (Type::Count | Type::Enum, Payload::Varint(number)) => (number as u32).into(),
        (Type::Time, Payload::Fixed64(time)) => time.to_string().into(),
        (Type::Flags, Payload::Fixed32(flags)) => flags.into(),
        (Type::Double, Payload::Fixed64(bits)) => match f64::from_bits(bits) {
            f64::INFINITY => "Infinity".into(),
            f64::NEG_INFINITY => "-Infinity".into(),
            number if number.is_nan() => "NaN".into(),
            number => number.into(),
        },
        (Type::One(schema) | Type::Many(schema) | Type::Items(schema), Payload::Bytes(message)) => {
            object(message, schema, depth + 1)
        }
        _ => return None,
    })
}
