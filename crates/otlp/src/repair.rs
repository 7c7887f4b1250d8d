//! Replaces invalid UTF-8 with U+FFFD. The Collector passes such strings on, and strict readers refuse them.

use crate::schema::{MAX_MESSAGE_DEPTH, MessageSchema, RESOURCE_SPANS, SCOPE_SPANS, Type};
use crate::wire::{self, Payload};
use crate::{Error, Signal};

pub fn repair_item(signal: Signal, item: &[u8]) -> Result<Vec<u8>, Error> {
    repaired(item, signal.item_schema())
}

pub fn repair_resource(heading: &[u8]) -> Result<Vec<u8>, Error> {
    repaired(heading, &RESOURCE_SPANS)
}

pub fn repair_scope(heading: &[u8]) -> Result<Vec<u8>, Error> {
    repaired(heading, &SCOPE_SPANS)
}

fn repaired(message: &[u8], schema: &MessageSchema) -> Result<Vec<u8>, Error> {
    let mut out = Vec::with_capacity(message.len() + 16);
    repair(message, schema, 0, &mut out)?;
    Ok(out)
}

fn repair(message: &[u8], schema: &MessageSchema, depth: usize, out: &mut Vec<u8>) -> Result<(), Error> {
    if depth > MAX_MESSAGE_DEPTH {
        return Err(Error::TooDeep);
    }
    for field in wire::fields(message) {
        let field = field?;
        match (schema.by_number(field.number), field.payload) {
            (Some((_, Type::Text)), Payload::Bytes(text)) => {
                wire::put_bytes(out, field.number, String::from_utf8_lossy(text).as_bytes());
            }
            (Some((_, Type::One(inner) | Type::Many(inner))), Payload::Bytes(child)) => {
                wire::put_message(out, field.number, |out| repair(child, inner, depth + 1, out))?;
            }
            _ => out.extend_from_slice(field.encoded),
        }
    }
    Ok(())
}
