//! Gives each call what its log records say, and finds the calls that only log records tell of.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use spanloom_model::envelope::Content;

use super::call::Messages;
use super::same_call::distance;
use super::{Call, TraceHistory};
use crate::trace::{Member, Trace};

/// Bounds how many calls a log record that names neither span nor response is compared with.
const MAX_COMPARED: usize = 1_024;
/// A loose message is compared with so many calls on each side of its time.
const NEIGHBOURS: usize = 64;

pub(super) fn attach(calls: &mut Vec<Call>, trace: &Trace, history: &TraceHistory) {
    let Logged { calls: logged, loose_fragments } = logged(trace);
    if !logged.is_empty() {
        add_logged_calls(calls, logged, history);
    }
    if !loose_fragments.is_empty() {
        attach_by_time(calls, trace, loose_fragments);
    }
}

fn add_logged_calls(calls: &mut Vec<Call>, logged: Vec<Call>, history: &TraceHistory) {
    drop_summaries_of_logged_calls(calls, &logged);
    let mut index = CallIndex::new(calls);
    for mut log in logged {
        if let Some(found) = index.find(&log, calls) {
            index.has_log[found] = true;
            calls[found].absorb(log);
            continue;
        }
        log.counted &= !was_counted_before(&log, history);
        index.add(&log, true);
        calls.push(log);
    }
    // A record of the prompt alone was written when the call started. Its span is yet to come, and is the one to count.
    for call in calls.iter_mut().filter(|call| call.source.is_log && call.source.span_id != 0) {
        call.counted &= call.facts.usage.is_known() || call.failure.is_some() || !call.facts.response_id.is_empty();
    }
}

/// A wrapper that claims other counts than a call logged under it only sums such calls up.
fn drop_summaries_of_logged_calls(calls: &mut Vec<Call>, logged: &[Call]) {
    let with_usage = logged.iter().filter(|log| log.counted && log.facts.usage.is_known());
    let tokens_by_span: HashMap<u64, _> = with_usage.map(|log| (log.source.span_id, log.tokens())).collect();
    calls.retain(|call| {
        !call.facts.summary || tokens_by_span.get(&call.source.span_id).is_none_or(|tokens| *tokens == call.tokens())
    });
}

/// Finds the call that a log record describes. Its numbers are indices in the list of calls.
#[derive(Default)]
struct CallIndex {
    by_span: HashMap<u64, usize>,
    by_response: HashMap<String, usize>,
    has_log: Vec<bool>,
}

impl CallIndex {
    fn new(calls: &[Call]) -> Self {
        let mut index = Self::default();
        calls.iter().for_each(|call| index.add(call, false));
        index
    }

    fn add(&mut self, call: &Call, has_log: bool) {
        let index = self.has_log.len();
        self.has_log.push(has_log);
        let spans = call.duplicates.iter().map(|id| id.number()).chain([call.source.span_id]);
        self.by_span.extend(spans.map(|span_id| (span_id, index)));
        if !call.facts.response_id.is_empty() {
            self.by_response.insert(call.facts.response_id.clone(), index);
        }
    }

    /// By response ID, or else by span, or else the nearest call that looks the same and has no log record yet.
    fn find(&self, log: &Call, calls: &[Call]) -> Option<usize> {
        let stored = log.to_stored();
        if let Some(&index) = self.by_response.get(&log.facts.response_id) {
            let other = calls[index].to_stored();
            if stored.is_same_by_id(&other)
                || (!stored.has_other_counts_than(&other) && may_complete(log, &calls[index]))
            {
                return Some(index);
            }
        }
        if let Some(&index) = self.by_span.get(&log.source.span_id)
            && may_complete(log, &calls[index])
        {
            return Some(index);
        }
        let open = calls.iter().enumerate().take(MAX_COMPARED).filter(|(index, _)| !self.has_log[*index]);
        let (_, nearest) =
            open.filter_map(|(index, call)| Some((distance(&stored, &call.to_stored())?, index))).min()?;
        Some(nearest)
    }
}

/// Several calls may be logged under one span of the app's. So two log records there are of one call only if each has
/// what the other lacks.
fn may_complete(log: &Call, call: &Call) -> bool {
    let overlaps = (call.messages.prompt.is_some() && log.messages.prompt.is_some())
        || (call.messages.reply.is_some() && log.messages.reply.is_some())
        || (call.facts.usage.is_known() && log.facts.usage.is_known())
        // A call has one outcome, so a failure beside another outcome is a further attempt.
        || (call.failure.is_some() && log.counted)
        || (log.failure.is_some() && call.facts.usage.is_known());
    !(call.has_other_id_than(log) || (call.source.is_log && overlaps))
}

fn was_counted_before(log: &Call, history: &TraceHistory) -> bool {
    let stored = log.to_stored();
    // Two log records that merely look alike are two calls.
    let mut recent = history.calls.iter().rev().take(MAX_COMPARED).filter(|old| !old.from_log || old.response_id != 0);
    history.call_spans.contains_key(&log.source.span_id) || recent.any(|old| distance(&stored, old).is_some())
}

#[derive(Default)]
struct Logged {
    /// One for each log record of a whole call, and one for all the single messages logged under each span.
    calls: Vec<Call>,
    /// The members with messages that name no span of a call.
    loose_fragments: Vec<usize>,
}

fn logged(trace: &Trace) -> Logged {
    let mut logged = Logged::default();
    let mut fragments_by_span = BTreeMap::<u64, Vec<usize>>::new();
    for (index, member) in trace.members.iter().enumerate().filter(|(_, member)| member.is_log) {
        if !member.content.as_ref().is_some_and(|content| content.fragment) {
            logged.calls.extend(member.facts().filter(|facts| facts.call.is_some()).map(|_| Call::new(trace, index)));
        } else if trace.traceless || member.facts().is_some_and(|facts| facts.in_spans_and_logs) {
            logged.loose_fragments.push(index);
        } else {
            fragments_by_span.entry(member.item.span_id).or_default().push(index);
        }
    }
    logged.calls.sort_by_key(|call| call.start);
    logged.calls.extend(fragments_by_span.into_values().map(|fragments| assemble(trace, fragments)));
    logged
}

/// Such messages have only their time to go by. Those that fit no call still name their conversation.
fn attach_by_time(calls: &mut Vec<Call>, trace: &Trace, fragments: Vec<usize>) {
    calls.sort_by_key(|call| call.end);
    let mut fragments_by_call = BTreeMap::<Option<usize>, Vec<usize>>::new();
    for fragment in fragments {
        fragments_by_call.entry(call_of(&trace.members[fragment], calls)).or_default().push(fragment);
    }
    for (call, fragments) in fragments_by_call {
        let messages = assemble(trace, fragments);
        match call {
            Some(call) => {
                calls[call].facts.side_call |= messages.facts.side_call;
                calls[call].messages.fill(messages.messages, true);
            }
            None => calls.push(messages),
        }
    }
}

/// `calls` are in the order in which they ended.
fn call_of(fragment: &Member, calls: &[Call]) -> Option<usize> {
    let time = fragment.item.end;
    let own = fragment.facts().and_then(|facts| facts.call.as_ref());
    let is_side_call = own.is_some_and(|call| call.side_call);
    let response_id = own.map_or("", |call| &call.response_id);
    let next = calls.partition_point(|call| call.end < time);
    let near = (next.saturating_sub(NEIGHBOURS)..calls.len()).take(2 * NEIGHBOURS);
    if let Some(named) =
        near.clone().find(|call| !response_id.is_empty() && calls[*call].facts.response_id == response_id)
    {
        return Some(named);
    }
    let mut near = near.filter(|call| calls[*call].is_chat() && calls[*call].facts.side_call == is_side_call);
    // A reply is logged just before or just after its call ends, and a prompt at about the time that its call starts.
    if fragment.content.as_ref().is_some_and(|content| !content.output.is_empty()) {
        return near.min_by_key(|call| calls[*call].end.abs_diff(time));
    }
    let running = near.clone().filter(|call| *call >= next).min_by_key(|call| calls[*call].start.abs_diff(time));
    // Some apps log the prompt only after the call. An agent's next prompt is not that.
    let may_come_late = !fragment.facts().is_some_and(|facts| facts.in_spans_and_logs);
    running.or_else(|| near.next_back().filter(|_| may_come_late))
}

/// `fragments` is not empty. Messages alone are no call, so the result is not counted.
fn assemble(trace: &Trace, mut fragments: Vec<usize>) -> Call {
    // Records of one call often share a timestamp, and then keep the order in which they came.
    fragments.sort_by_key(|index| trace.members[*index].item.start);
    let mut all = Content { whole: true, ..Content::default() };
    for content in fragments.iter().filter_map(|index| trace.members[*index].content.as_ref()) {
        all.input.extend_from_slice(&content.input);
        all.output.extend_from_slice(&content.output);
        all.truncated |= content.truncated;
        all.withheld |= content.withheld;
    }
    let first = fragments[0];
    let last = fragments[fragments.len() - 1];
    let call = Call::new(trace, last);
    Call {
        start: trace.members[first].item.start.min(call.end),
        messages: Messages::of(Some(&Arc::new(all)), last),
        counted: false,
        ..call
    }
}
