//! The first fields of a trace, which for most traces are all.
//!
//! Redis takes 250 bytes for a map and 56 for each of its fields, which is more than a chat's spans themselves. So these
//! fields are a list, with one compressed *chunk* for each batch. An append rewrites its list, so that stays short, and
//! further fields go to the trace's map. So does feedback, which may be changed or erased.

use std::collections::BTreeMap;
use std::time::Duration;

use prost::encoding::{decode_varint, encode_varint};
use spanloom_model::Digest;
use spanloom_store::{Key, Op, Reply, StoreError};

use super::keys::tag;

const MAX_FIELDS: usize = 128;
/// Before compression.
const MAX_BYTES: usize = 32 << 10;
/// What many spans have in them. It is part of the stored format, so it never changes.
const DICTIONARY: &[u8] = b"execute_tool invoke_agent embeddings retrieval internal*\x06server*\x06client\
    R\x04chatZ\x0aChat modelb\x05model{\"latency_ms\":,\"error\":false,\"model\":\"\",\"input_tokens\":,\"output_tokens\":";

#[derive(Default)]
pub(super) struct Head {
    pub fields: BTreeMap<Vec<u8>, Vec<u8>>,
    bytes: usize,
}

impl Head {
    /// A damaged chunk counts as absent.
    pub fn read(list: &Reply) -> Result<Self, StoreError> {
        let mut head = Self::default();
        for entry in list.entries()? {
            let mut compressed = entry.value;
            let length = decode_varint(&mut compressed).unwrap_or(0).min(MAX_BYTES as u64) as usize;
            let chunk = lz4_flex::block::decompress_with_dict(compressed, length, DICTIONARY).unwrap_or_default();
            head.bytes += chunk.len();
            let mut rest = &chunk[..];
            while let Some(name) = take_bytes(&mut rest)
                && let Some(value) = take_bytes(&mut rest)
            {
                head.fields.insert(name.to_vec(), value.to_vec());
            }
        }
        Ok(head)
    }

    pub fn len(&self) -> usize {
        self.fields.len()
    }

    pub fn is_empty(&self) -> bool {
        self.fields.is_empty()
    }

    /// Takes out of `new` the fields that it has already, and those that it has room for. Returns the latter as a chunk,
    /// whose values replace any earlier ones.
    pub fn take_from(&mut self, new: &mut BTreeMap<Vec<u8>, Vec<u8>>, max_fields: usize) -> Option<Vec<u8>> {
        let mut chunk = Vec::new();
        new.retain(|name, value| {
            let known = self.fields.get(name);
            if known == Some(value) {
                return false;
            }
            let before = chunk.len();
            let has_room = known.is_some() || self.len() < max_fields.min(MAX_FIELDS);
            if has_room && name.first() != Some(&tag::FEEDBACK) {
                put_bytes(name, &mut chunk);
                put_bytes(value, &mut chunk);
            }
            if chunk.len() == before || self.bytes + chunk.len() > MAX_BYTES {
                chunk.truncate(before);
                return true;
            }
            self.fields.insert(name.clone(), std::mem::take(value));
            false
        });
        if chunk.is_empty() {
            return None;
        }
        let mut compressed = Vec::new();
        encode_varint(chunk.len() as u64, &mut compressed);
        compressed.extend(lz4_flex::block::compress_with_dict(&chunk, DICTIONARY));
        Some(compressed)
    }

    pub fn append(key: Key, chunk: Vec<u8>, ttl: Duration) -> Op {
        // Two consumers may each fill the room that they saw, and neither's chunk may push out the other's.
        Op::Append { key, id: Digest::of(&[&chunk]).short(), value: chunk, max_bytes: 8 * MAX_BYTES, ttl }
    }
}

fn put_bytes(bytes: &[u8], chunk: &mut Vec<u8>) {
    encode_varint(bytes.len() as u64, chunk);
    chunk.extend(bytes);
}

fn take_bytes<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = decode_varint(rest).ok()?;
    rest.split_off(..usize::try_from(length).ok()?)
}
