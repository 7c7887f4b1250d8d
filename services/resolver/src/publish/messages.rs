//! The messages that a call adds to its conversation, and those that only its prompt tells of.

use std::borrow::Cow;
use std::ops::Range;

use serde_json::value::RawValue;
use spanloom_model::envelope::{MessageFingerprint, MessageKind};
use spanloom_otlp::Span;

use crate::analyse::Call;
use crate::hold::Held;

#[derive(Default)]
pub(super) struct Messages {
    pub added: Option<Box<RawValue>>,
    pub recovered: Option<Box<RawValue>>,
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

pub(super) fn of(trace: &Held, call: &Call) -> Messages {
    let input = call.input();
    let after_last = |kinds: &[MessageKind]| {
        input.iter().rposition(|message| kinds.contains(&message.kind())).map_or(0, |last| last + 1)
    };
    // Tool rounds that no known call made are folded into this span, so the turn starts before them.
    let is_folded = call.follows.is_none() || call.follows_reply;
    let first_added =
        after_last(if is_folded { &[MessageKind::Reply] } else { &[MessageKind::Reply, MessageKind::ToolRequest] });
    let mut replies = (0..first_added).rev().filter(|place| input[*place].kind() == MessageKind::Reply);
    let first_unseen = match call.unseen_replies {
        0 => first_added,
        count => replies.nth(count).map_or(0, |seen| seen + 1),
    };
    let prompt = texts(trace, call, first_unseen..input.len());
    let spoken = |places: Range<usize>| {
        let kept = places.filter(|place| input[*place].kind() != MessageKind::System);
        kept.filter_map(|place| prompt.get(place - first_unseen)).map(Cow::as_ref)
    };
    let added = spoken(first_added..input.len())
        .skip(call.repeated_input)
        .chain(call.output().iter().take(1).map(|message| message.json.as_str()));
    let raw = |list: Option<String>| RawValue::from_string(list?).ok();
    Messages { added: raw(json_list(added)), recovered: raw(json_list(spoken(first_unseen..first_added))) }
}

/// The labeler passes on the text of only the last messages. The rest is seldom needed, and is read from the span.
fn texts<'a>(trace: &Held, call: &'a Call, places: Range<usize>) -> Vec<Cow<'a, str>> {
    let Some((content, member)) = &call.prompt else { return Vec::new() };
    let wanted = &content.input[places];
    let mut texts: Vec<Cow<'_, str>> = wanted.iter().map(|message| message.json.as_str().into()).collect();
    let is_missing = |message: &MessageFingerprint| message.json.is_empty() && message.kind() != MessageKind::System;
    let member = &trace.members[*member];
    if content.withheld || content.whole || member.is_log || !wanted.iter().any(is_missing) {
        return texts;
    }
    if let Ok(span) = Span::parse(&member.item.otlp) {
        let exchange = spanloom_dialects::span_messages(&span, Some(wanted.len()));
        for (text, message) in
            texts.iter_mut().rev().zip(exchange.input.iter().rev()).filter(|(text, _)| text.is_empty())
        {
            *text = serde_json::to_string(message).unwrap_or_default().into();
        }
    }
    texts
}
