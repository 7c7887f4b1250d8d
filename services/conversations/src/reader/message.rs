//! Fetches the messages that turns and prompts refer to.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;
use spanloom_model::Digest;
use spanloom_model::message::{Part, Role};
use spanloom_store::{Key, Op, StoreError};

use crate::content::Body;
use crate::storage::Storage;
use crate::stored::{decode, is_false};

/// A message in the form of the OpenTelemetry conventions.
#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct Message {
    role: Role,
    /// Empty when the app records no content.
    #[schemars(with = "Vec<Part<'static>>")]
    parts: Box<RawValue>,
    /// A size limit cut the message short, or left it out.
    #[serde(skip_serializing_if = "is_false")]
    truncated: bool,
}

pub(super) struct MessageBodies(HashMap<Digest, Body<Box<RawValue>>>);

impl MessageBodies {
    pub fn load(storage: &Storage, wanted: impl IntoIterator<Item = (Key, Digest)>) -> Result<Self, StoreError> {
        let mut by_map: BTreeMap<Key, BTreeSet<Digest>> = BTreeMap::new();
        for (key, digest) in wanted {
            by_map.entry(key).or_default().insert(digest);
        }
        let read = |(key, digests): (&Key, &BTreeSet<Digest>)| Op::GetFields {
            key: key.clone(),
            names: digests.iter().map(|digest| digest.0.to_vec()).collect(),
        };
        let replies = storage.store.run(&by_map.iter().map(read).collect::<Vec<_>>())?;
        let mut bodies = HashMap::new();
        for (digests, reply) in by_map.into_values().zip(replies) {
            for (digest, value) in digests.into_iter().zip(reply.values()) {
                bodies.extend(decode(&value.unwrap_or_default())?.map(|body| (digest, body)));
            }
        }
        Ok(Self(bodies))
    }

    pub fn message(&self, role: Role, digest: Option<Digest>) -> Message {
        match digest.and_then(|digest| self.0.get(&digest)) {
            Some(body) => Message { role, parts: body.parts.clone(), truncated: body.truncated },
            None => {
                let parts = RawValue::from_string("[]".into()).unwrap_or_default();
                Message { role, parts, truncated: digest.is_some() }
            }
        }
    }
}
