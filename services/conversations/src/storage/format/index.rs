//! The members of a person's erasure index.

use serde::{Deserialize, Serialize};
use spanloom_model::{Digest, TraceId};
use spanloom_store::StoreError;

use super::{COMPACT, Form, form_of, from_json, to_json};

/// Something to remove when a person is erased.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::storage) enum ErasureIndexEntry {
    Trace {
        id: TraceId,
        conversation: Option<String>,
    },
    /// It may be about someone else's conversation, which stays.
    Feedback {
        id: Digest,
        trace: Option<TraceId>,
        conversation: Option<String>,
    },
    /// An anonymous ID that this user has signed in from.
    AnonymousId(String),
    /// A user who has signed in from this anonymous ID.
    UserId(String),
}

impl ErasureIndexEntry {
    /// Only a trace has a compact form: its ID, and then that of its conversation.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Trace { id, conversation } => {
                [&[COMPACT], &id.0[..], conversation.as_deref().unwrap_or("").as_bytes()].concat()
            }
            _ => to_json(self),
        }
    }

    pub fn decode(member: &[u8]) -> Result<Option<Self>, StoreError> {
        let Form::Compact(bytes) = form_of(member)? else { return from_json(member) };
        Ok(bytes.split_first_chunk().map(|(id, conversation)| Self::Trace {
            id: TraceId(*id),
            conversation: (!conversation.is_empty()).then(|| String::from_utf8_lossy(conversation).into()),
        }))
    }
}
