//! Finds what this flush tells of spans that have been published already, as the late root of a long run does.

use spanloom_model::facts::Context;
use spanloom_model::{Digest, TraceId};

use super::{Analysis, Call, TraceHistory};
use crate::state::values::{EntityName, StoredCall};
use crate::trace::Trace;

/// Becomes one or more `amend` records.
pub(crate) struct Amendment {
    /// This trace, or another that has counted one of its calls.
    pub trace_id: TraceId,
    /// The member that brought the news.
    pub member: usize,
    /// The conversation that the amended records name, if it is known and they name one.
    pub conversation: Option<String>,
    /// In ascending order.
    pub span_ids: Vec<u64>,
    /// All that is now known of them.
    pub context: Context,
    /// Those that their responses lack.
    pub entities: Vec<EntityName>,
    /// Their calls, each with the ID of its record.
    pub calls: Vec<(Digest, StoredCall)>,
    /// The calls were in no task, and now are in that of `context`.
    pub joins_task: bool,
    /// The index of this flush's own description of the one call in `calls`, if another trace has counted that.
    pub twin: Option<usize>,
}

impl Analysis {
    /// Comes once anonymous IDs are resolved, so that the users are final.
    pub fn find_amendments(&mut self, trace: &Trace, history: &TraceHistory) {
        if trace.members.is_empty() || history.lineages.is_empty() {
            return;
        }
        let mut span_ids = vec![Vec::new(); history.lineages.len()];
        let mut calls = vec![Vec::new(); history.lineages.len()];
        for (span_id, lineage) in &history.spans {
            lineage.inspect(|lineage| span_ids[*lineage].push(*span_id));
        }
        for call in &history.calls {
            let Some(lineage) = call.lineage.map(|lineage| lineage as usize) else { continue };
            let id = Call::id_of(trace, if call.from_log { call.log_id } else { call.span_id });
            calls[lineage].push((id, *call));
            // The span that a log record names may not have come.
            span_ids[lineage].extend(Some(call.span_id).filter(|id| *id != 0));
        }
        let in_use = history.lineages.iter().zip(span_ids).zip(calls).filter(|((_, span_ids), _)| !span_ids.is_empty());
        for ((earlier, mut span_ids), calls) in in_use {
            let before = earlier.lineage.inheritance(&history.contexts);
            let mut now = before.clone();
            let ancestor = self.lineages.take_from_ancestors(&mut now, &self.contexts);
            self.contexts.fill_from_whole_trace(&mut now.context);
            if now == before {
                continue;
            }
            let entities = now.entities[before.entities.len()..].to_vec();
            let is_news =
                differ_on_records(&before.context, &now.context) || (!entities.is_empty() && !calls.is_empty());
            if is_news && earlier.has_records {
                span_ids.sort_unstable();
                span_ids.dedup();
                let part = earlier.part.and_then(|part| history.parts.get(part));
                self.amendments.push(Amendment {
                    trace_id: trace.trace_id,
                    member: ancestor.unwrap_or(0),
                    conversation: part.map(|part| part.decision.conversation.id.clone()),
                    span_ids,
                    context: now.context.clone(),
                    entities,
                    calls,
                    joins_task: before.context.task != now.context.task,
                    twin: None,
                });
            }
            self.lineages.completed.push((earlier.id, now));
        }
    }
}

/// A conversation that is named late is told by a `merge` record.
fn differ_on_records(one: &Context, other: &Context) -> bool {
    let unnamed = |context: &Context| Context {
        conversation: String::new(),
        minted_conversation: String::new(),
        ..context.clone()
    };
    unnamed(one) != unnamed(other)
}
