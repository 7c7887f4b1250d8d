//! Gives each call what its log records say, and finds the calls that only log records tell of.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use spanloom_model::envelope::Content;

use super::pairing::distance;
use super::{Call, TraceHistory};
use crate::hold::Held;

/// How many calls a log record that names neither span nor response is compared with.
const MAX_COMPARED: usize = 1_024;

pub(super) fn attach(calls: &mut Vec<Call>, trace: &Held, history: &TraceHistory) {
    let described = described(trace);
    if described.is_empty() {
        return;
    }
    // A wrapper that claims other counts than a call logged under it only sums such calls up.
    let logged = described.iter().filter(|log| log.counted && log.facts.usage.is_known());
    let logged: HashMap<u64, _> = logged.map(|log| (log.span_id, log.tokens())).collect();
    calls.retain(|call| !call.facts.summary || logged.get(&call.span_id).is_none_or(|tokens| *tokens == call.tokens()));
    let (mut by_span, mut by_response) = (HashMap::default(), HashMap::default());
    for (index, call) in calls.iter().enumerate() {
        by_span.extend(call.duplicates.iter().map(|id| id.number()).chain([call.span_id]).map(|id| (id, index)));
        by_response.insert(call.facts.response_id.clone(), index);
    }
    let mut has_log = vec![false; calls.len()];
    for mut log in described {
        let by_id = by_response.get(&log.facts.response_id).filter(|_| !log.facts.response_id.is_empty()).copied();
        // Several calls may be logged under one span of the app's, so only halves of one call go together there.
        let fits = |call: &Call| {
            !call.from_log
                || ((call.prompt.is_none() || log.prompt.is_none())
                    && (call.reply.is_none() || log.reply.is_none())
                    && !(call.facts.usage.is_known() && log.facts.usage.is_known()))
        };
        let in_span = || {
            by_span
                .get(&log.span_id)
                .copied()
                .filter(|index| fits(&calls[*index]) && !calls[*index].has_other_id_than(&log))
        };
        let memo = log.to_stored();
        let alike = || {
            let open = calls.iter().enumerate().take(MAX_COMPARED).filter(|(index, _)| !has_log[*index]);
            open.filter_map(|(index, call)| Some((distance(&memo, &call.to_stored())?, index)))
                .min()
                .map(|(_, index)| index)
        };
        if let Some(index) = by_id.or_else(in_span).or_else(alike) {
            has_log[index] = true;
            calls[index].absorb(log);
            continue;
        }
        let recent = history.calls.iter().rev().take(MAX_COMPARED);
        let is_known =
            recent.filter(|call| !call.from_log || call.response_id != 0).any(|call| distance(&memo, call).is_some());
        log.counted &= !is_known && !history.call_spans.contains(&log.span_id);
        by_span.insert(log.span_id, calls.len());
        by_response.insert(log.facts.response_id.clone(), calls.len());
        has_log.push(true);
        calls.push(log);
    }
    // A record of the prompt alone was written when the call started. Its span is the one to count.
    for call in calls.iter_mut().filter(|call| call.from_log && call.span_id != 0) {
        call.counted &= call.facts.usage.is_known() || call.failure.is_some() || !call.facts.response_id.is_empty();
    }
}

/// One description for each record of a whole call, and one for all the single messages of each span.
fn described(trace: &Held) -> Vec<Call> {
    let (mut whole, mut fragments) = (Vec::new(), BTreeMap::<u64, Vec<usize>>::new());
    for (index, member) in trace.members.iter().enumerate().filter(|(_, member)| member.is_log) {
        if member.content.as_ref().is_some_and(|content| content.fragment) {
            fragments.entry(member.item.span_id).or_default().push(index);
        } else if member.facts().is_some_and(|facts| facts.call.is_some()) {
            whole.push(Call::new(trace, index));
        }
    }
    whole.sort_by_key(|call| call.start);
    whole.extend(fragments.into_values().map(|indices| assembled(trace, indices)));
    whole
}

fn assembled(trace: &Held, mut indices: Vec<usize>) -> Call {
    // Records of one call often share a timestamp, and then keep the order in which they came.
    indices.sort_by_key(|index| trace.members[*index].item.start);
    let mut all = Content { whole: true, ..Content::default() };
    for content in indices.iter().filter_map(|index| trace.members[*index].content.as_ref()) {
        all.input.extend_from_slice(&content.input);
        all.output.extend_from_slice(&content.output);
        (all.truncated, all.withheld) = (all.truncated || content.truncated, all.withheld || content.withheld);
    }
    let (all, last) = (Arc::new(all), indices[indices.len() - 1]);
    let call = Call::new(trace, last);
    Call {
        start: trace.members[indices[0]].item.start.min(call.end),
        prompt: (!all.input.is_empty()).then(|| (all.clone(), last)),
        truncated: all.truncated,
        reply: (!all.output.is_empty()).then_some(all),
        counted: false,
        ..call
    }
}
