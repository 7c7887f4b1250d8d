//! Tasks: work that covers many traces, summed up when its outcome comes.

use std::collections::BTreeMap;

use foldhash::HashSet;
use spanloom_model::record::{Header, RecordType, TaskRecord};
use spanloom_model::text::non_empty;
use spanloom_model::{Digest, Nanos};
use spanloom_runner::Outbox;
use spanloom_store::{Op, StoreError};

use crate::analyse::Analysis;
use crate::hold::{Held, Outputs};
use crate::publish::{Unfinished, Writer};
use crate::state::values::{self, TaskPart};
use crate::state::{Kind, State, earlier_claim};

const MAX_PARTS: usize = 20_000;
/// Keeps one script's arguments within what Redis' Lua takes.
const PARTS_PER_WRITE: usize = 500;

fn key_of(trace: &Held, task: &str) -> Digest {
    Digest::of(&[&trace.tenant_hash.0, b"task", task.as_bytes()])
}

/// Each part has a name of its own, so writing it again changes nothing.
pub(crate) fn parts(trace: &Held, analysis: &Analysis, state: &State) -> impl Iterator<Item = Op> + use<> {
    let mut tasks: BTreeMap<&str, (TaskPart, Vec<_>)> = BTreeMap::new();
    let empty = TaskPart { trace: trace.key.short(), start: u64::MAX, ..TaskPart::default() };
    for (index, member) in trace.members.iter().enumerate() {
        if let Some(task) = non_empty(&analysis.contexts.of(index).task) {
            let (extent, _) = tasks.entry(task).or_insert((empty, Vec::new()));
            extent.start = extent.start.min(if member.item.start == 0 { u64::MAX } else { member.item.start });
            extent.end = extent.end.max(member.item.end);
        }
    }
    for call in analysis.calls.iter().filter(|call| call.counted) {
        if let Some((_, fields)) = tasks.get_mut(analysis.contexts.of(call.member).task.as_str()) {
            let (input_tokens, output_tokens) = (call.facts.usage.input, call.facts.usage.output);
            let part = TaskPart { is_call: true, input_tokens, output_tokens, cost: call.cost, ..empty };
            fields.push((call.id.0.to_vec(), values::versioned(&part)));
        }
    }
    let mut writes = Vec::new();
    for (task, (extent, mut fields)) in tasks {
        fields.push((
            Digest::of(&[&trace.key.0, &trace.range().first.to_le_bytes()]).0.to_vec(),
            values::versioned(&extent),
        ));
        let (key, ttl) = (state.key(Kind::Task, key_of(trace, task)), state.settings.long_retention.0);
        let write =
            |fields: &[_]| Op::PutFields { key: key.clone(), fields: fields.to_vec(), max_fields: MAX_PARTS, ttl };
        writes.extend(fields.chunks(PARTS_PER_WRITE).map(write));
    }
    writes.into_iter()
}

/// The first outcome of a task counts.
pub(crate) fn finish(
    trace: &Held,
    analysis: &Analysis,
    state: &State,
    outbox: &mut Outbox,
    unfinished: &mut Unfinished,
) -> Result<(), StoreError> {
    for &index in &analysis.outcomes {
        let (context, member) = (analysis.contexts.of(index), &trace.members[index]);
        let (id, ttl) = (key_of(trace, &context.task), state.settings.long_retention.0);
        let cause = values::OffsetRange { first: member.offset, ..trace.range() };
        let mut operations = Vec::from(state.claim(id, &cause, ttl));
        operations.push(Op::GetAllFields(state.key(Kind::Task, id)));
        let mut replies = state.run(&operations)?.into_iter();
        if let Some(earlier) = earlier_claim(&mut replies)?.filter(|earlier| !trace.range().repeats(earlier)) {
            // A piece that was set aside has published nothing, so its replay takes over its claim.
            let was_set_aside = analysis.set_aside.iter().any(|range| range.includes_start_of(&earlier));
            if !was_set_aside || earlier.trace != cause.trace {
                continue;
            }
            state.store.run_one(Op::Set { key: state.claim_key(id, &cause), value: values::versioned(&cause), ttl })?;
        }
        let fields = replies.next().unwrap_or_default().fields();
        let parts = fields
            .iter()
            .filter_map(|(_, part)| values::read(part).transpose())
            .collect::<Result<Vec<TaskPart>, _>>()?;
        let end = parts.iter().map(|part| part.end).fold(member.item.end, u64::max);
        let start = parts.iter().map(|part| part.start).fold(end, u64::min);
        let mut writer = Writer::new(trace, analysis, outbox);
        let record = TaskRecord {
            header: Header { time: Nanos(start), ..writer.header(RecordType::Task, id, index) },
            task_id: &context.task,
            task_type: non_empty(&context.task_type),
            workflow_name: non_empty(&context.workflow),
            outcome: member.facts().map_or("", |facts| &facts.task_outcome),
            duration_ms: (end - start) as f64 / 1e6,
            traces: parts.iter().map(|part| part.trace).collect::<HashSet<_>>().len() as u64,
            responses: parts.iter().filter(|part| part.is_call).count() as u64,
            input_tokens: parts.iter().filter_map(|part| part.input_tokens).reduce(u64::saturating_add),
            output_tokens: parts.iter().filter_map(|part| part.output_tokens).reduce(u64::saturating_add),
            cost_usd: total_cost(&parts),
            trace_id: trace.trace_id,
            truncated: parts.len() >= MAX_PARTS,
        };
        if !writer.write_or_reject(&record.header, &record, index) {
            state.store.run_one(Op::Delete(state.claim_key(id, &cause)))?;
            unfinished.push((index, Outputs::TASK));
        }
    }
    Ok(())
}

/// Sorted first, since the store returns parts in any order and a replay must give the same sum.
fn total_cost(parts: &[TaskPart]) -> Option<f64> {
    let mut costs: Vec<f64> = parts.iter().filter_map(|part| part.cost).collect();
    costs.sort_by(f64::total_cmp);
    costs.into_iter().reduce(|sum, cost| sum + cost)
}
