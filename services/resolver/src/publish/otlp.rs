//! Puts a trace's spans and log records back in export requests, without decoding them.

use spanloom_otlp::request::{FRAMING_BYTES, put_block};
use spanloom_prompt::header;
use spanloom_runner::{Outbox, Tally, Topic};

use super::FailedOutputs;
use super::attributes::Additions;
use crate::trace::{Outputs, Trace};

/// The key is the trace ID in hex.
const KEY_BYTES: usize = 32;

pub(super) fn write(trace: &Trace, additions: &Additions, outbox: &mut Outbox) -> Vec<FailedOutputs> {
    let mut failures = Vec::new();
    for (is_log, topic, kind) in [(false, Topic::Spans, "span"), (true, Topic::Logs, "log")] {
        let mut members: Vec<usize> =
            (0..trace.members.len()).filter(|index| trace.members[*index].is_log == is_log).collect();
        members.retain(|index| trace.members[*index].outputs.has(Outputs::OTLP));
        members.sort_by_key(|index| trace.members[*index].origin);
        let mut rest = &members[..];
        while !rest.is_empty() {
            let count = fitting(trace, additions, rest, outbox.max_record_bytes() - KEY_BYTES);
            let (taken, later) = rest.split_at(count.max(1));
            let prompts = header::encode(taken.iter().map(|index| &trace.members[*index].item));
            let mut try_push = |additions, prompts| push(trace, additions, prompts, taken, topic, outbox);
            // A span that is too large with what we add goes out without it. Its records still say it all.
            let no_additions = Additions::default();
            if try_push(additions, &prompts) || try_push(additions, &[]) || try_push(&no_additions, &[]) {
                outbox.count(Tally::items_out(kind), taken.len());
            } else {
                failures.extend(taken.iter().map(|&member| FailedOutputs { member, outputs: Outputs::OTLP }));
                outbox.count(Tally::dead_lettered(kind), taken.len());
                outbox.reject(
                    trace.position(trace.members[taken[0]].offset),
                    "too_large",
                    format!("a {kind} does not fit in a record"),
                );
            }
            rest = later;
        }
    }
    failures
}

/// How many of the members go in one record.
fn fitting(trace: &Trace, additions: &Additions, members: &[usize], limit: usize) -> usize {
    let mut size = 0;
    let mut open_origin = None;
    for (count, &index) in members.iter().enumerate() {
        let member = &trace.members[index];
        if open_origin.replace(member.origin) != Some(member.origin) {
            let origin = &trace.origins[member.origin];
            size += origin.resource.len() + origin.scope.len() + FRAMING_BYTES;
        }
        size += member.item.otlp.len() + additions.of(index).len() + header::size(&member.item) + FRAMING_BYTES;
        if size > limit {
            return count;
        }
    }
    members.len()
}

fn push(
    trace: &Trace,
    additions: &Additions,
    prompts: &[u8],
    members: &[usize],
    topic: Topic,
    outbox: &mut Outbox,
) -> bool {
    let write = |request: &mut Vec<u8>| {
        for block in members.chunk_by(|one, next| trace.members[*one].origin == trace.members[*next].origin) {
            let origin = &trace.origins[trace.members[block[0]].origin];
            let items = block.iter().map(|index| [&trace.members[*index].item.otlp[..], additions.of(*index)]);
            put_block(request, &origin.resource, &origin.scope, items);
        }
    };
    trace.trace_id.with_hex(|key| outbox.push_with_header(topic, key.as_bytes(), (header::NAME, prompts), write))
}
