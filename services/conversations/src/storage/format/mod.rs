//! The values in the store. The first byte of each is its version.
//!
//! Version 1 is JSON. Version 2 is a compact form of the values that every turn has. The others are still written as
//! JSON. A damaged value counts as absent, so that it does not take its conversation with it.

pub(super) mod body;
mod index;
pub(super) mod prompt;
pub(super) mod span;
pub(super) mod turn;

use prost::Message;
use serde::Serialize;
use serde::de::value::{Error, StrDeserializer};
use serde::de::{Deserialize, DeserializeOwned};
use spanloom_model::version::check_version;
use spanloom_store::StoreError;

pub(super) use self::index::ErasureIndexEntry;
use crate::stored::TraceStatus;

const JSON: u8 = 1;
const COMPACT: u8 = 2;

/// A value without its version.
enum Form<'a> {
    Absent,
    Json(&'a [u8]),
    Compact(&'a [u8]),
}

fn form_of(value: &[u8]) -> Result<Form<'_>, StoreError> {
    let Some((&version, rest)) = value.split_first() else { return Ok(Form::Absent) };
    check_version("a stored conversation", version.into(), COMPACT.into())?;
    Ok(if version == COMPACT { Form::Compact(rest) } else { Form::Json(rest) })
}

pub(super) fn to_json(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = vec![JSON];
    // Writing to memory fails only for a map whose keys are not text, and no stored type has one.
    let _ = serde_json::to_writer(&mut bytes, value);
    bytes
}

pub(super) fn from_json<T: DeserializeOwned>(value: &[u8]) -> Result<Option<T>, StoreError> {
    from_either(value, |(): ()| None)
}

fn to_compact(message: &impl Message) -> Vec<u8> {
    let mut bytes = vec![COMPACT];
    message.encode_raw(&mut bytes);
    bytes
}

/// Reads JSON, or protobuf that `expand` makes a `T` of.
fn from_either<T: DeserializeOwned, Compact: Message + Default>(
    value: &[u8],
    expand: impl FnOnce(Compact) -> Option<T>,
) -> Result<Option<T>, StoreError> {
    Ok(match form_of(value)? {
        Form::Absent => None,
        Form::Json(json) => serde_json::from_slice(json).ok(),
        Form::Compact(bytes) => Compact::decode(bytes).ok().and_then(expand),
    })
}

/// The variant of an enum as records spell it, or nothing. Names need no table of numbers to be kept in step.
fn name_of(variant: Option<impl Serialize>) -> String {
    match serde_json::to_value(variant) {
        Ok(serde_json::Value::String(name)) => name,
        _ => String::new(),
    }
}

fn variant_named<'a, T: Deserialize<'a>>(name: &'a str) -> Option<T> {
    T::deserialize(StrDeserializer::<Error>::new(name)).ok()
}

pub(super) fn encode_status(status: TraceStatus) -> Vec<u8> {
    to_compact(&(u32::from(status.is_turn) | u32::from(status.failed) << 1))
}

pub(super) fn decode_status(value: &[u8]) -> Result<Option<TraceStatus>, StoreError> {
    from_either(value, |bits: u32| Some(TraceStatus { is_turn: bits & 1 != 0, failed: bits & 2 != 0 }))
}

pub(super) fn encode_id(conversation_id: &str) -> Vec<u8> {
    to_compact(&conversation_id.to_owned())
}

pub(super) fn decode_id(value: &[u8]) -> Result<Option<String>, StoreError> {
    from_either(value, Some)
}
