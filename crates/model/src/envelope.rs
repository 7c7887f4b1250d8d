//! The records of the internal traces topic: part of one trace, as encoded OTLP beside the facts read from it.
//!
//! The structs are generated from `schemas/traces.proto`.

use crate::Millis;
pub use crate::generated::{
    Content, Envelope, Group, Identify, Item, MessageFingerprint, MessageKind, SpanPrompt, SpanPrompts,
};

pub const VERSION: u32 = 1;

/// The attributes that enrichment adds where a span lacks them. New ones go at the end.
pub const STANDARD_KEYS: [&str; 18] = [
    "user.id",
    "session.id",
    "gen_ai.conversation.id",
    "gen_ai.agent.name",
    "gen_ai.agent.id",
    "gen_ai.workflow.name",
    "gen_ai.operation.name",
    "gen_ai.provider.name",
    "gen_ai.request.model",
    "gen_ai.response.model",
    "gen_ai.response.id",
    "gen_ai.usage.input_tokens",
    "gen_ai.usage.output_tokens",
    "gen_ai.input.messages",
    "gen_ai.output.messages",
    "gen_ai.usage.cache_read.input_tokens",
    "gen_ai.usage.cache_creation.input_tokens",
    "gen_ai.usage.reasoning.output_tokens",
];

/// Reads the version of an encoded envelope, which every version has as its first field. Zero if there is none.
pub fn version(encoded: &[u8]) -> u32 {
    let Some(mut rest) = encoded.strip_prefix(&[0x08]) else { return 0 };
    prost::encoding::decode_varint(&mut rest).map_or(0, |version| version.try_into().unwrap_or(0))
}

/// Reads the watermark of an encoded envelope without decoding the rest.
pub fn watermark(mut encoded: &[u8]) -> Option<Millis> {
    use prost::encoding::{WireType, decode_key, decode_varint};
    loop {
        match decode_key(&mut encoded).ok()? {
            (1, WireType::Varint) => drop(decode_varint(&mut encoded).ok()?),
            (2, WireType::Varint) => return decode_varint(&mut encoded).ok().map(|time| time as Millis),
            _ => return Some(0),
        }
    }
}
