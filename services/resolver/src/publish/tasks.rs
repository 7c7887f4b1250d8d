//! Tasks: work that covers many traces, summed up when its outcome comes.

use std::collections::BTreeMap;

use foldhash::HashSet;
use spanloom_model::record::{Header, RecordType, TaskRecord};
use spanloom_model::text::non_empty;
use spanloom_model::usage::Usage;
use spanloom_model::{Digest, Nanos, cost};
use spanloom_runner::Outbox;
use spanloom_store::{Op, StoreError};

use crate::analyse::Analysis;
use crate::publish::{FailedOutputs, Writer};
use crate::state::values::{self, OffsetRange, TaskPart};
use crate::state::{Kind, State, earlier_claim};
use crate::trace::{Outputs, Trace};

/// Bounds a task in the store. Its record is marked as truncated once it is full.
const MAX_PARTS: usize = 20_000;
/// Keeps one script's arguments within what Redis' Lua takes.
const PARTS_PER_WRITE: usize = 500;

fn key_of(trace: &Trace, task: &str) -> Digest {
    Digest::of(&[&trace.tenant_hash.0, b"task", task.as_bytes()])
}

/// What one flush adds to one task.
struct Contribution {
    /// The time that its spans cover.
    extent: TaskPart,
    /// Names and values for the task's map.
    fields: Vec<(Vec<u8>, Vec<u8>)>,
}

/// The writes that add a trace to its tasks. Each part has a field of its own, so writing it again changes nothing.
pub(crate) fn parts(trace: &Trace, analysis: &Analysis, state: &State) -> impl Iterator<Item = Op> + use<> {
    let mut tasks: BTreeMap<&str, Contribution> = BTreeMap::new();
    let empty = TaskPart { trace: trace.key.short(), start: u64::MAX, ..TaskPart::default() };
    for (index, member) in trace.members.iter().enumerate() {
        let Some(task) = non_empty(&analysis.contexts.of(index).task) else { continue };
        let extent = &mut tasks.entry(task).or_insert(Contribution { extent: empty, fields: Vec::new() }).extent;
        if member.item.start != 0 {
            extent.start = extent.start.min(member.item.start);
        }
        extent.end = extent.end.max(member.item.end);
    }
    for call in analysis.counted_calls() {
        if let Some(task) = tasks.get_mut(analysis.contexts.of(call.source.member).task.as_str()) {
            let part = TaskPart { is_call: true, cost: call.cost_usd(), ..empty }.with_usage(call.facts.usage);
            task.fields.push((call.id.0.to_vec(), values::versioned(&part)));
        }
    }
    for amendment in analysis.amendments.iter().filter(|amendment| amendment.joins_task) {
        let Some(task) = tasks.get_mut(amendment.context.task.as_str()) else { continue };
        for (id, call) in &amendment.calls {
            let part = TaskPart { is_call: true, cost: call.cost, ..empty }.with_usage(call.usage());
            task.fields.push((id.0.to_vec(), values::versioned(&part)));
        }
    }
    let mut writes = Vec::new();
    for (task, Contribution { extent, mut fields }) in tasks {
        let flush = Digest::of(&[&trace.key.0, &trace.range().first.to_le_bytes()]);
        fields.push((flush.0.to_vec(), values::versioned(&extent)));
        let key = state.key(Kind::Task, key_of(trace, task));
        let ttl = state.settings.long_retention.0;
        for fields in fields.chunks(PARTS_PER_WRITE) {
            writes.push(Op::PutFields { key: key.clone(), fields: fields.to_vec(), max_fields: MAX_PARTS, ttl });
        }
    }
    writes.into_iter()
}

/// Writes a `task` record for each task whose first outcome is in this trace.
pub(crate) fn finish(
    trace: &Trace,
    analysis: &Analysis,
    state: &State,
    outbox: &mut Outbox,
    failures: &mut Vec<FailedOutputs>,
) -> Result<(), StoreError> {
    for &member in &analysis.task_outcomes {
        let id = key_of(trace, &analysis.contexts.of(member).task);
        let claimant = OffsetRange { first: trace.members[member].offset, ..trace.range() };
        let Some(parts) = claim(id, &claimant, trace, analysis, state)? else { continue };
        if !write_record(id, member, &parts, trace, analysis, outbox) {
            state.store.run_one(Op::Delete(state.claim_key(id, &claimant)))?;
            failures.push(FailedOutputs { member, outputs: Outputs::TASK });
        }
    }
    Ok(())
}

/// Claims the right to publish a task, and returns its parts. Nothing if another outcome came first.
fn claim(
    id: Digest,
    claimant: &OffsetRange,
    trace: &Trace,
    analysis: &Analysis,
    state: &State,
) -> Result<Option<Vec<TaskPart>>, StoreError> {
    let ttl = state.settings.long_retention.0;
    let mut replies = state.run(&state.claim(id, claimant, ttl))?.into_iter();
    if let Some(earlier) = earlier_claim(&mut replies)?.filter(|earlier| !trace.range().repeats(earlier)) {
        // A flush that became dead letters has published nothing, so its replay takes over its claim.
        let was_set_aside = analysis.set_aside.iter().any(|range| range.includes_start_of(&earlier));
        if !was_set_aside || earlier.trace != claimant.trace {
            return Ok(None);
        }
        state.store.run_one(Op::Set { key: state.claim_key(id, claimant), value: values::versioned(claimant), ttl })?;
    }
    // Only now, since every trace of a task may repeat its outcome.
    let mut parts = Vec::new();
    for (_, value) in state.store.run_one(Op::GetAllFields(state.key(Kind::Task, id)))?.fields() {
        parts.extend(values::read::<TaskPart>(&value)?);
    }
    Ok(Some(parts))
}

/// `outcome` is the index of the member that has it. Says whether the record fits.
fn write_record(
    id: Digest,
    outcome: usize,
    parts: &[TaskPart],
    trace: &Trace,
    analysis: &Analysis,
    outbox: &mut Outbox,
) -> bool {
    let context = analysis.contexts.of(outcome);
    let member = &trace.members[outcome];
    let end = parts.iter().map(|part| part.end).fold(member.item.end, u64::max);
    let start = parts.iter().map(|part| part.start).fold(end, u64::min);
    let usage: Usage = parts.iter().map(TaskPart::usage).sum();
    let mut writer = Writer::new(trace, analysis, outbox);
    let record = TaskRecord {
        header: Header { time: Nanos(start), ..writer.header(RecordType::Task, id, outcome) },
        task_id: &context.task,
        task_type: non_empty(&context.task_type),
        workflow_name: non_empty(&context.workflow),
        outcome: member.facts().map_or("", |facts| &facts.task_outcome),
        duration_ms: (end - start) as f64 / 1e6,
        traces: parts.iter().map(|part| part.trace).collect::<HashSet<_>>().len() as u64,
        responses: parts.iter().filter(|part| part.is_call).count() as u64,
        input_tokens: usage.input,
        output_tokens: usage.output,
        cost_usd: cost::total(parts.iter().filter_map(|part| part.cost)),
        trace_id: trace.trace_id,
        truncated: parts.len() >= MAX_PARTS,
    };
    writer.write_or_reject(&record.header, &record, outcome)
}
