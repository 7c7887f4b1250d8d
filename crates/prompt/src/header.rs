//! The Kafka header in which a record of the spans topic carries the packed prompts of its spans.
//!
//! They are in a header, and not in attributes, because the spans go on to other people's backends.

use std::collections::HashMap;

use bytes::Bytes;
use prost::Message;
use spanloom_model::SpanId;
use spanloom_model::envelope::{Item, SpanPrompt, SpanPrompts};

use crate::Prompt;

/// A value that this release could misread must go under another name.
pub const NAME: &str = "spanloom-prompts";

/// At least what the fields around one packed prompt take.
const FRAMING_BYTES: usize = 32;

/// The most that an item adds to the header.
pub fn size(item: &Item) -> usize {
    if item.prompt.is_empty() { 0 } else { item.prompt.len() + FRAMING_BYTES }
}

/// The header's value. Empty if no item has a prompt.
pub fn encode<'a>(items: impl Iterator<Item = &'a Item>) -> Vec<u8> {
    let of_item = |item: &Item| SpanPrompt {
        span_id: item.span_id,
        span_length: item.otlp.len() as u64,
        prompt: item.prompt.clone(),
    };
    SpanPrompts { prompts: items.filter(|item| !item.prompt.is_empty()).map(of_item).collect() }.encode_to_vec()
}

/// The prompts of one record's spans.
pub struct Prompts(HashMap<u64, SpanPrompt>);

impl Prompts {
    /// A damaged value counts as an absent one.
    pub fn decode(value: &[u8]) -> Self {
        let prompts = SpanPrompts::decode(Bytes::copy_from_slice(value)).unwrap_or_default().prompts;
        Self(prompts.into_iter().map(|prompt| (prompt.span_id, prompt)).collect())
    }

    /// `enriched` is the encoded span as it stands in the record.
    pub fn of_span(&self, span_id: SpanId, enriched: &[u8]) -> Option<Prompt> {
        let Some(entry) = self.0.get(&span_id.number()) else { return Prompt::read(enriched, &[]) };
        let as_labelled = enriched.get(..usize::try_from(entry.span_length).ok()?)?;
        Prompt::read(as_labelled, &entry.prompt)
    }
}
