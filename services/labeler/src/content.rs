//! Reduces the messages of a call to keyed hashes, and keeps the text of those that the call adds.

use spanloom_matching::Fingerprinter;
use spanloom_model::envelope::{Content, MessageFingerprint, MessageKind};
use spanloom_model::message::Exchange;

use crate::ContentMode;
use crate::policy::Policy;

/// Six exchanges and the new question.
pub(crate) const TAIL_MESSAGES: usize = 13;
const MAX_WHOLE_MESSAGES: usize = 2_000;
const MAX_CHOICES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    /// The last messages. The rest is in the packed prompt.
    Tail,
    Whole,
    /// One log record of several.
    Fragment,
}

pub(crate) fn reduce(
    exchange: &Exchange<'_>,
    extent: Extent,
    fingerprinter: &Fingerprinter,
    policy: &Policy,
) -> Option<Box<Content>> {
    if exchange.input.is_empty() && exchange.output.is_empty() && !exchange.truncated {
        return None;
    }
    let most = if extent == Extent::Tail { TAIL_MESSAGES } else { MAX_WHOLE_MESSAGES };
    let prompt = &exchange.input[exchange.input.len().saturating_sub(most)..];
    let replies = &exchange.output[..exchange.output.len().min(MAX_CHOICES)];
    let mut input: Vec<MessageFingerprint> = prompt.iter().map(|message| fingerprinter.fingerprint(message)).collect();
    let mut output: Vec<MessageFingerprint> =
        replies.iter().map(|message| fingerprinter.fingerprint(message)).collect();
    let withheld = policy.mode == ContentMode::Drop;
    let quoted = input
        .iter()
        .rposition(|fingerprint| matches!(fingerprint.kind(), MessageKind::Reply | MessageKind::ToolRequest));
    let first_added = quoted.filter(|_| extent == Extent::Tail).map_or(0, |last| last + 1);
    let added = input.iter_mut().zip(prompt).skip(first_added).chain(output.iter_mut().zip(replies));
    for (fingerprint, message) in added
        .filter(|(fingerprint, _)| !withheld && (extent != Extent::Tail || fingerprint.kind() != MessageKind::System))
    {
        fingerprint.json = policy.content(serde_json::to_string(message).unwrap_or_default());
    }
    let (whole, fragment) = (extent != Extent::Tail, extent == Extent::Fragment);
    Some(Box::new(Content { input, output, whole, truncated: exchange.truncated, fragment, withheld }))
}
