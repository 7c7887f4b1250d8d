//! Finds the spans that describe one tool call, as those of an app, its MCP client and the MCP server do. The outermost
//! stands for the call.

use foldhash::HashSet;
use spanloom_matching::hash_id;
use spanloom_model::facts::{Facts, Operation};
use spanloom_model::record::Duplicates;
use spanloom_otlp::SpanOutline;

use super::TraceHistory;
use super::tree::Tree;
use crate::state::values::StoredToolCall;
use crate::trace::{Member, Trace};

/// Bounds what a flush remembers.
const MAX_STORED: usize = 256;
/// No call is described more often.
const MAX_NESTING: usize = 8;

#[derive(Default)]
pub(crate) struct ToolCalls {
    /// By member. Empty if none is a duplicate.
    duplicates: Vec<Duplicates>,
    pub stored: Vec<StoredToolCall>,
}

/// The nearest ancestor that can tell of the same work.
#[derive(Clone, Copy)]
enum Above {
    Nothing,
    Tool(usize),
    /// A span that is not in this flush.
    Missing(u64),
}

fn tool_facts(member: &Member) -> Option<&Facts> {
    member.facts().filter(|facts| facts.operation() == Operation::ExecuteTool && !facts.tool_name.is_empty())
}

fn entity_of(member: &Member) -> u32 {
    member.facts().map_or(0, |facts| hash_id(&facts.entity_name) as u32)
}

/// Apps put the server's name before that of its tool, as in `mcp__weather__forecast`.
fn is_same_tool(outer: &str, inner: &str) -> bool {
    outer.strip_suffix(inner).is_some_and(|prefix| !prefix.ends_with(char::is_alphanumeric))
}

impl ToolCalls {
    pub(super) fn new(trace: &Trace, tree: &Tree, history: &TraceHistory) -> Self {
        let members = &trace.members;
        let mut found = Self::default();
        if !members.iter().any(|member| tool_facts(member).is_some()) {
            return found;
        }
        let above = ancestors(members, tree);
        // One instrumentation describes a call once, so its second span beneath the same one is a further call.
        let mut repeated = HashSet::default();
        for &index in &tree.order {
            let Some(facts) = tool_facts(&members[index]) else { continue };
            match above[index] {
                Above::Tool(outer)
                    if repeats(trace, index, outer) && repeated.insert((outer, members[index].origin)) =>
                {
                    let outer_ones = enclosing_tools(&above, index);
                    found.mark(trace, index, outer_ones.map(|outer| entity_of(&members[outer])));
                }
                Above::Missing(span_id) => match history.tool_calls.get(&span_id).filter(|old| !old.is_missing) {
                    Some(old) if is_same_tool(&old.name, &facts.tool_name) => found.mark(trace, index, [old.entity]),
                    _ => found.store(&members[index], Some(span_id)),
                },
                Above::Tool(_) | Above::Nothing => {}
            }
            if !members[index].is_log {
                found.store(&members[index], None);
            }
        }
        found.mark_late_outer_spans(trace, &above, history);
        found
    }

    /// Where the innermost span left first, it has been counted, and those above it repeat it.
    fn mark_late_outer_spans(&mut self, trace: &Trace, above: &[Above], history: &TraceHistory) {
        for (index, member) in trace.members.iter().enumerate().filter(|(_, member)| !member.is_log) {
            let Some(old) = history.tool_calls.get(&member.item.span_id).filter(|old| old.is_missing) else { continue };
            for outer in [index].into_iter().chain(enclosing_tools(above, index)) {
                if tool_facts(&trace.members[outer]).is_some_and(|facts| is_same_tool(&facts.tool_name, &old.name)) {
                    self.mark(trace, outer, [old.entity]);
                }
            }
        }
    }

    /// `counted_entities` are those of the call's other descriptions.
    fn mark(&mut self, trace: &Trace, index: usize, counted_entities: impl IntoIterator<Item = u32>) {
        let entity = entity_of(&trace.members[index]);
        let duplicates = self.duplicates_mut(trace, index);
        duplicates.duplicate_tool_call = true;
        duplicates.duplicate_entity |= entity != 0 && counted_entities.into_iter().any(|counted| counted == entity);
    }

    /// Under its own span, or under the `missing_ancestor`.
    fn store(&mut self, member: &Member, missing_ancestor: Option<u64>) {
        let (span_id, is_missing) = (missing_ancestor.unwrap_or(member.item.span_id), missing_ancestor.is_some());
        if let Some(facts) = tool_facts(member).filter(|_| self.stored.len() < MAX_STORED) {
            let name = facts.tool_name.clone();
            self.stored.push(StoredToolCall { span_id, is_missing, name, entity: entity_of(member) });
        }
    }

    pub fn duplicates(&self, member: usize) -> Duplicates {
        self.duplicates.get(member).copied().unwrap_or_default()
    }

    pub fn duplicates_mut(&mut self, trace: &Trace, member: usize) -> &mut Duplicates {
        self.duplicates.resize(trace.members.len(), Duplicates::default());
        &mut self.duplicates[member]
    }
}

/// An agent or a call between two tools shows that the inner one is new work.
fn ancestors(members: &[Member], tree: &Tree) -> Vec<Above> {
    let mut above = vec![Above::Nothing; members.len()];
    for &index in &tree.order {
        above[index] = match tree.parent[index] {
            None if members[index].parent_id() == 0 => Above::Nothing,
            None => Above::Missing(members[index].parent_id()),
            Some(parent) if tool_facts(&members[parent]).is_some() => Above::Tool(parent),
            Some(parent) => match members[parent].facts().map_or(Operation::None, Facts::operation) {
                Operation::None | Operation::Other | Operation::ExecuteTool => above[parent],
                _ => Above::Nothing,
            },
        };
    }
    above
}

/// From the nearest outwards.
fn enclosing_tools(above: &[Above], index: usize) -> impl Iterator<Item = usize> {
    let outer = |inner: &usize| if let Above::Tool(outer) = above[*inner] { Some(outer) } else { None };
    std::iter::successors(outer(&index), outer).take(MAX_NESTING)
}

/// A tool that calls itself has two alike spans from one instrumentation, and those are two calls.
fn repeats(trace: &Trace, inner: usize, outer: usize) -> bool {
    let [inner, outer] = [inner, outer].map(|index| &trace.members[index]);
    let Some((own, outers)) = tool_facts(inner).zip(tool_facts(outer)) else { return false };
    // That is for `spans_or_logs` to decide.
    if inner.is_log && own.in_spans_and_logs {
        return false;
    }
    let is_alike = || {
        let [own, outers] = [inner, outer].map(|member| SpanOutline::read(&member.item.otlp));
        trace.origins[inner.origin] == trace.origins[outer.origin]
            && inner.item.parent_span_id == outer.item.span_id
            && (own.name, own.kind_name()) == (outers.name, outers.kind_name())
    };
    let has_other_id =
        !own.tool_call_id.is_empty() && !outers.tool_call_id.is_empty() && own.tool_call_id != outers.tool_call_id;
    is_same_tool(&outers.tool_name, &own.tool_name) && !has_other_id && (inner.is_log || !is_alike())
}
