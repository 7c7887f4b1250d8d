//! A call's prompt, or a pointer to it. A tag is never reused.

use prost::Message;
use spanloom_model::Digest;
use spanloom_model::message::Role;
use spanloom_runner::topic_log::Location;
use spanloom_store::StoreError;

use super::turn::{number_of, role_of};
use super::{Form, form_of, from_either, to_compact};
use crate::stored::{Prompt, PromptPointer};

#[derive(Message)]
struct CompactPrompt {
    #[prost(string, optional, tag = "1")]
    conversation_id: Option<String>,
    /// For each message, a byte for its role and then its digest.
    #[prost(bytes = "vec", tag = "2")]
    input: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    output: Vec<u8>,
    #[prost(uint64, tag = "4")]
    omitted: u64,
    #[prost(bool, tag = "5")]
    truncated: bool,
}

#[derive(Message)]
struct CompactPointer {
    #[prost(fixed32, tag = "1")]
    topic_id: u32,
    #[prost(int32, tag = "2")]
    partition: i32,
    #[prost(int64, tag = "3")]
    offset: i64,
}

pub(in crate::storage) fn encode(prompt: &Prompt) -> Vec<u8> {
    let bytes = |messages: &[(Role, Digest)]| {
        messages.iter().flat_map(|(role, digest)| [number_of(*role)].into_iter().chain(digest.0)).collect()
    };
    to_compact(&CompactPrompt {
        conversation_id: prompt.conversation_id.clone(),
        input: bytes(&prompt.input),
        output: bytes(&prompt.output),
        omitted: prompt.omitted as u64,
        truncated: prompt.truncated,
    })
}

pub(in crate::storage) fn decode(value: &[u8]) -> Result<Option<Prompt>, StoreError> {
    let message = |bytes: &[u8]| Some((role_of(bytes[0].into())?, Digest::from_bytes(&bytes[1..])?));
    let messages = |bytes: &[u8]| bytes.chunks(1 + size_of::<Digest>()).filter_map(message).collect();
    from_either(value, |CompactPrompt { conversation_id, input, output, omitted, truncated }| {
        Some(Prompt {
            conversation_id,
            input: messages(&input),
            output: messages(&output),
            omitted: omitted as usize,
            truncated,
        })
    })
}

pub(in crate::storage) fn encode_pointer(pointer: PromptPointer) -> Vec<u8> {
    let Location { partition, offset } = pointer.location;
    to_compact(&CompactPointer { topic_id: pointer.topic_id, partition, offset })
}

pub(in crate::storage) fn decode_pointer(value: &[u8]) -> Result<Option<PromptPointer>, StoreError> {
    let Form::Compact(bytes) = form_of(value)? else { return Ok(None) };
    let expand = |CompactPointer { topic_id, partition, offset }| PromptPointer {
        topic_id,
        location: Location { partition, offset },
    };
    Ok(CompactPointer::decode(bytes).ok().map(expand))
}
