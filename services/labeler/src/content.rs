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
    let fingerprint = |message| fingerprinter.fingerprint(message);
    let mut content = Content {
        input: prompt.iter().map(fingerprint).collect(),
        output: replies.iter().map(fingerprint).collect(),
        whole: extent != Extent::Tail,
        truncated: exchange.truncated,
        fragment: extent == Extent::Fragment,
        withheld: policy.mode == ContentMode::Drop,
    };
    if !content.withheld {
        let first_kept = if content.whole { 0 } else { first_added(&content.input) };
        let input = content.input.iter_mut().zip(prompt).skip(first_kept);
        for (fingerprint, message) in input.chain(content.output.iter_mut().zip(replies)) {
            if content.whole || fingerprint.kind() != MessageKind::System {
                fingerprint.json = policy.content(serde_json::to_string(message).unwrap_or_default());
            }
        }
    }
    Some(Box::new(content))
}

/// What a call adds starts after the last message of the model's that its prompt quotes.
fn first_added(prompt: &[MessageFingerprint]) -> usize {
    let is_models =
        |message: &MessageFingerprint| matches!(message.kind(), MessageKind::Reply | MessageKind::ToolRequest);
    prompt.iter().rposition(is_models).map_or(0, |last| last + 1)
}
