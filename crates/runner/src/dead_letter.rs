//! The dead-letter topic: what could not be processed, why, and where it came from.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use spanloom_model::text::clip;
use spanloom_model::{Digest, Nanos};

use crate::{Outbox, Position, Rejection, Tally, Topic};

pub const SCHEMA: u32 = 1;
/// Keeps a letter without a copy small enough to fit in any record.
const MAX_TEXT_BYTES: usize = 1_000;

/// A record, or part of one, that a service set aside.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct DeadLetter {
    /// The version of this format.
    pub schema: u32,
    /// The same for the same record, service and reason.
    pub id: Digest,
    pub time: Nanos,
    pub service: String,
    /// `undecodable`, `invalid_span`, `too_deep`, `too_large` or `internal_error`.
    pub reason: String,
    /// Never quotes the record.
    pub detail: String,
    pub topic: String,
    /// A hash of the topic's ID, which tells it from a later topic of that name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub topic_id: Option<u32>,
    pub partition: i32,
    pub offset: i64,
    /// The record's key, in base64. Present only beside `payload`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The record's headers that name its tenant. Others may hold credentials, and are left out.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<String, String>,
    /// The whole record, in base64, if the content policy keeps content and it fits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<String>,
}

impl DeadLetter {
    pub(crate) fn new(service: &str, rejection: &Rejection, topic: &str, partition: i32, position: Position) -> Self {
        let Position { topic_id, offset, .. } = position;
        let origin = format!("{topic}/{topic_id}/{partition}/{offset}");
        Self {
            schema: SCHEMA,
            id: Digest::of(&[service.as_bytes(), origin.as_bytes(), rejection.reason.as_bytes()]),
            time: Nanos::from_millis(spanloom_model::time::now()),
            service: service.into(),
            reason: rejection.reason.into(),
            detail: clip(&rejection.detail, MAX_TEXT_BYTES).into(),
            topic: clip(topic, MAX_TEXT_BYTES).into(),
            topic_id: (topic_id != 0).then_some(topic_id),
            partition,
            offset,
            key: None,
            headers: BTreeMap::new(),
            payload: None,
        }
    }

    pub(crate) fn copy(&mut self, key: &[u8], payload: &[u8]) {
        self.key = (!key.is_empty()).then(|| BASE64_STANDARD.encode(key));
        self.payload = Some(BASE64_STANDARD.encode(payload));
    }

    /// The key and payload of the record, if this letter holds them.
    pub fn record(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        let key = BASE64_STANDARD.decode(self.key.as_deref().unwrap_or_default()).ok()?;
        Some((key, BASE64_STANDARD.decode(self.payload.as_ref()?).ok()?))
    }

    /// Without its copy a letter is a few kilobytes at most, which is below the lowest limit that settings allow.
    pub(crate) fn post(mut self, reason: &'static str, outbox: &mut Outbox) {
        let key = self.id.to_string();
        if !outbox.push_json(Topic::DeadLetter, key.as_bytes(), &self) {
            self.key = None;
            self.payload = None;
            let fits = outbox.push_json(Topic::DeadLetter, key.as_bytes(), &self);
            debug_assert!(fits);
        }
        outbox.count(Tally::dead_letters(reason), 1);
    }
}
