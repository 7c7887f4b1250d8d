//! The messages that a call adds to its conversation, and those that only its prompt tells of.

use std::borrow::Cow;
use std::ops::Range;

use serde_json::value::RawValue;
use spanloom_matching::{Remainder, Unseen};
use spanloom_model::envelope::{MessageFingerprint, MessageKind};
use spanloom_model::message::{Message, Part, Role};
use spanloom_prompt::Prompt;

use crate::analyse::{Call, CallPrompt};
use crate::trace::Trace;

#[derive(Default)]
pub(super) struct Messages {
    pub added: Option<Box<RawValue>>,
    pub recovered: Option<Box<RawValue>>,
    /// The text of a message that belongs in one of them could not be had.
    pub truncated: bool,
}

pub(super) fn json_list<'a>(items: impl Iterator<Item = &'a str>) -> Option<String> {
    let mut list = String::new();
    for item in items.filter(|item| !item.is_empty()) {
        list.reserve(item.len() + 2);
        list.push(if list.is_empty() { '[' } else { ',' });
        list.push_str(item);
    }
    (!list.is_empty()).then(|| list + "]")
}

pub(super) fn of(trace: &Trace, call: &Call) -> Messages {
    let continuation = &call.continuation;
    let sent = call.input();
    let input = &sent[..sent.len().saturating_sub(usize::from(continuation.has_prefill))];
    let after_last = |kinds: &[MessageKind]| {
        input.iter().rposition(|message| kinds.contains(&message.kind())).map_or(0, |last| last + 1)
    };
    // Tool rounds that no known call made are folded into this span, so the turn starts before them.
    let is_folded = continuation.follows.is_none() || continuation.follows_reply;
    let mut first_added =
        after_last(if is_folded { &[MessageKind::Reply] } else { &[MessageKind::Reply, MessageKind::ToolRequest] });
    let embedding = continuation
        .embedding
        .and_then(|embedding| Some((sent.len().checked_sub(embedding.later_messages + 1)?, embedding.remainder)));
    let embedding = embedding.filter(|(place, _)| (first_added..input.len()).contains(place));
    if let Some((place, Remainder::NothingUpToHere)) = embedding {
        first_added = place + 1;
    }
    let mut replies = (0..first_added).rev().filter(|place| input[*place].kind() == MessageKind::Reply);
    let first_unseen = match continuation.unseen_replies {
        Unseen::None => first_added,
        Unseen::Last(count) => replies.nth(count).map_or(0, |seen| seen + 1),
        Unseen::All => 0,
    };
    let mut prompt = texts(trace, call, first_unseen..sent.len());
    let is_withheld = call.messages.prompt.as_ref().is_some_and(|prompt| prompt.content.withheld);
    let truncated = !is_withheld && lacks_text(&input[first_unseen..], &prompt);
    if let Some((place, remainder)) = embedding.filter(|(place, _)| *place >= first_added)
        && let Some(json) = prompt.get_mut(place - first_unseen)
        && let Some(new) = without_history(json, &input[place], remainder)
    {
        *json = new.into();
    }
    let spoken = |places: Range<usize>| {
        let kept = places.filter(|place| input[*place].kind() != MessageKind::System);
        kept.filter_map(|place| prompt.get(place - first_unseen)).map(Cow::as_ref)
    };
    let added = spoken(first_added..input.len())
        .skip(continuation.repeated_input)
        .chain(call.output().iter().take(1).map(|message| message.json.as_str()));
    let raw = |list: Option<String>| RawValue::from_string(list?).ok();
    Messages { added: raw(json_list(added)), recovered: raw(json_list(spoken(first_unseen..first_added))), truncated }
}

/// A user's message with only the text that is new, or empty if nothing is left. Nothing if it is to stay as it is.
fn without_history(json: &str, fingerprint: &MessageFingerprint, remainder: Remainder) -> Option<String> {
    let mut message: Message<'_> = serde_json::from_str(json).ok()?;
    let is_text = |part: &Part<'_>| matches!(part, Part::Text { .. });
    match remainder {
        Remainder::All => return None,
        Remainder::Nothing | Remainder::NothingUpToHere => message.parts.retain(|part| !is_text(part)),
        Remainder::Tail(tail) => {
            let mut texts = message.parts.iter_mut().filter(|part| is_text(part));
            let (Some(Part::Text { content }), None) = (texts.next(), texts.next()) else { return None };
            *content = tail.of(content, fingerprint)?.into();
        }
    }
    if message.parts.is_empty() { Some(String::new()) } else { serde_json::to_string(&message).ok() }
}

/// Fingerprints have the text of only the last messages. The rest is seldom needed, and is in the packed prompt.
fn texts<'a>(trace: &Trace, call: &'a Call, places: Range<usize>) -> Vec<Cow<'a, str>> {
    let Some(CallPrompt { content, member }) = &call.messages.prompt else { return Vec::new() };
    let wanted = &content.input[places];
    let mut texts: Vec<Cow<'_, str>> = wanted.iter().map(|message| message.json.as_str().into()).collect();
    let member = &trace.members[*member];
    if content.withheld || member.is_log || !lacks_text(wanted, &texts) {
        return texts;
    }
    let Some(prompt) = Prompt::read(&member.item.otlp, &member.item.prompt) else { return texts };
    // Both lists end with the prompt's last message.
    for (place, message) in (0..wanted.len()).rev().zip(prompt.input.iter().rev()) {
        if !has_role(wanted[place].kind(), message.role) {
            break;
        }
        if texts[place].is_empty() {
            texts[place] = serde_json::to_string(message).unwrap_or_default().into();
        }
    }
    texts
}

fn lacks_text(messages: &[MessageFingerprint], texts: &[Cow<'_, str>]) -> bool {
    messages.iter().zip(texts).any(|(message, text)| text.is_empty() && message.kind() != MessageKind::System)
}

/// A prompt that was read from the standard attribute is out of step with the fingerprints where the labeler joined
/// two messages or skipped an empty one.
fn has_role(kind: MessageKind, role: Role) -> bool {
    match kind {
        MessageKind::Question => role == Role::User,
        MessageKind::Reply | MessageKind::ToolRequest => role == Role::Assistant,
        MessageKind::System => role == Role::System,
        MessageKind::Other => matches!(role, Role::Tool | Role::User),
    }
}
