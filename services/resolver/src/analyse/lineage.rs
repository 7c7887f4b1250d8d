//! What each span has from its ancestors, and how far up they are known.
//!
//! A trace that outlasts `max_hold` leaves before its root. Each lineage therefore names the ancestor that is missing,
//! so that it can be completed when that comes.

use std::collections::BTreeMap;

use foldhash::HashMap;
use spanloom_model::facts::Context;

use super::contexts::{Contexts, inherited};
use super::tree::Tree;
use super::{Analysis, TraceHistory};
use crate::state::values::{EntityName, FlushRecord, LineageId, StoredLineage};
use crate::trace::{Member, Trace};

/// Bounds a response's `entities`. The outermost are kept.
const MAX_ENTITIES: usize = 32;
/// Bounds how many gaps in one line of ancestors a flush closes. Parents may form a cycle.
const MAX_GAPS: usize = 64;

/// Spans that share all of this share one.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Lineage {
    /// An index into the contexts of its flush or history.
    pub context: usize,
    /// Those of the span and its ancestors, each once.
    pub entities: Vec<EntityName>,
    /// Zero if the root has come.
    pub missing_ancestor: u64,
}

/// A lineage with its context at hand.
#[derive(Clone, PartialEq)]
pub(crate) struct Inheritance {
    pub context: Context,
    pub entities: Vec<EntityName>,
    pub missing_ancestor: u64,
}

/// Members with the same key have the same lineage.
#[derive(PartialEq, Eq, Hash)]
struct LineageKey<'a> {
    parent: Parent,
    context: usize,
    /// The one that the member adds, if any.
    entity: &'a str,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Parent {
    /// It is in this flush, and has the lineage at this index.
    Lineage(usize),
    /// The ID of a span that has left, or has not come.
    Elsewhere(u64),
}

#[derive(Default)]
pub(crate) struct Lineages {
    all: Vec<Lineage>,
    /// For each member, the index of its lineage in `all`.
    pub index_of: Vec<usize>,
    /// Filled only if earlier flushes may lack an ancestor.
    member_of_span: HashMap<u64, usize>,
    /// The published spans that members hang from.
    earlier_parents: BTreeMap<u64, Inheritance>,
    /// Lineages of earlier flushes, as this one completes them.
    pub(super) completed: Vec<(LineageId, Inheritance)>,
}

impl Lineages {
    pub(super) fn new(trace: &Trace, tree: &Tree, contexts: &mut Contexts, history: &TraceHistory) -> Self {
        let mut lineages = Self::from_ancestors(&trace.members, tree, contexts, history);
        if !history.lineages.is_empty() {
            let spans = trace.members.iter().enumerate().filter(|(_, member)| !member.is_log);
            lineages.member_of_span = spans.map(|(index, span)| (span.item.span_id, index)).collect();
            lineages.close_own_gaps(contexts);
            for parent in trace.members.iter().map(Member::parent_id) {
                if let Some(lineage) = history.lineage_of(parent) {
                    let inheritance = || lineage.inheritance(&history.contexts);
                    lineages.earlier_parents.entry(parent).or_insert_with(inheritance);
                }
            }
        }
        lineages
    }

    fn from_ancestors(members: &[Member], tree: &Tree, contexts: &Contexts, history: &TraceHistory) -> Self {
        let mut all: Vec<Lineage> = Vec::new();
        let mut index_of = vec![0; members.len()];
        let mut made: HashMap<LineageKey<'_>, usize> = HashMap::default();
        for &index in &tree.order {
            let member = &members[index];
            let context = contexts.index_of[index];
            let entity = member.facts().filter(|facts| !facts.entity_name.is_empty());
            let (parent, above) = match tree.parent[index] {
                Some(parent) => (Parent::Lineage(index_of[parent]), Some(&all[index_of[parent]])),
                None => (Parent::Elsewhere(member.parent_id()), history.lineage_of(member.parent_id())),
            };
            let entities = above.map_or(&[][..], |above| &above.entities);
            let entity = entity.filter(|own| {
                entities.len() < MAX_ENTITIES && entities.iter().all(|known| known.name != own.entity_name)
            });
            if let Parent::Lineage(parent) = parent
                && entity.is_none()
                && all[parent].context == context
            {
                index_of[index] = parent;
                continue;
            }
            let key = LineageKey { parent, context, entity: entity.map_or("", |facts| &facts.entity_name) };
            index_of[index] = *made.entry(key).or_insert(all.len());
            if index_of[index] == all.len() {
                let own = entity.map(|facts| EntityName {
                    name: facts.entity_name.clone(),
                    entity_type: facts.entity_type.clone(),
                });
                let entities = entities.iter().cloned().chain(own).collect();
                let missing_ancestor = above.map_or(member.parent_id(), |above| above.missing_ancestor);
                all.push(Lineage { context, entities, missing_ancestor });
            }
        }
        Self { all, index_of, ..Self::default() }
    }

    /// A member may hang from a published span, whose own missing ancestor is another member.
    fn close_own_gaps(&mut self, contexts: &mut Contexts) {
        for index in 0..self.all.len() {
            if self.member_of_span.contains_key(&self.all[index].missing_ancestor) {
                let mut own = self.all[index].inheritance(&contexts.all);
                self.take_from_ancestors(&mut own, contexts);
                let Inheritance { context, entities, missing_ancestor } = own;
                self.all[index] = Lineage { context: contexts.all.len(), entities, missing_ancestor };
                contexts.all.push(context);
            }
        }
        for (context, lineage) in contexts.index_of.iter_mut().zip(&self.index_of) {
            *context = self.all[*lineage].context;
        }
    }

    /// Completes `own` from the members that it was missing, and returns the highest of them.
    pub(super) fn take_from_ancestors(&self, own: &mut Inheritance, contexts: &Contexts) -> Option<usize> {
        let mut highest = None;
        for _ in 0..MAX_GAPS {
            let Some(&member) = self.member_of_span.get(&own.missing_ancestor) else { break };
            let above = self.of(member);
            own.context = inherited(&own.context, &contexts.all[above.context]);
            for entity in &above.entities {
                if own.entities.len() < MAX_ENTITIES && own.entities.iter().all(|known| known.name != entity.name) {
                    own.entities.push(entity.clone());
                }
            }
            own.missing_ancestor = above.missing_ancestor;
            highest = Some(member);
        }
        highest
    }

    /// Those of earlier flushes that this one stores again.
    pub fn restated_contexts(&self) -> impl Iterator<Item = &Context> {
        let completed = self.completed.iter().map(|(_, inheritance)| inheritance);
        completed.chain(self.earlier_parents.values()).map(|inheritance| &inheritance.context)
    }

    pub fn of(&self, member: usize) -> &Lineage {
        &self.all[self.index_of[member]]
    }
}

impl Lineage {
    pub(super) fn inheritance(&self, contexts: &[Context]) -> Inheritance {
        Inheritance {
            context: contexts[self.context].clone(),
            entities: self.entities.clone(),
            missing_ancestor: self.missing_ancestor,
        }
    }
}

impl Analysis {
    /// `flush` has this analysis' contexts already.
    pub fn store_lineages(&self, trace: &Trace, flush: &mut FlushRecord) {
        let Lineages { all, index_of, earlier_parents, completed, .. } = &self.lineages;
        let spans = trace.members.iter().zip(index_of).filter(|(member, _)| !member.is_log);
        flush.lineage_of = spans.map(|(_, lineage)| *lineage as u32).collect();
        for lineage in all {
            let part = self.part_of_context.get(lineage.context).copied().flatten().map(|part| part as u32);
            let stored = stored(lineage.context, &lineage.entities, lineage.missing_ancestor, flush);
            flush.lineages.push(StoredLineage { part, ..stored });
        }
        for (id, inheritance) in completed {
            let stored = inheritance.stored_in(flush);
            flush.lineages.push(StoredLineage { replaces: Some(*id), ..stored });
        }
        for (span_id, inheritance) in earlier_parents {
            let stored = inheritance.stored_in(flush);
            flush.earlier_parents.insert(*span_id, flush.lineages.len() as u32);
            flush.lineages.push(stored);
        }
    }
}

impl Inheritance {
    fn stored_in(&self, flush: &mut FlushRecord) -> StoredLineage {
        let context = place_in(&mut flush.contexts, &self.context);
        stored(context, &self.entities, self.missing_ancestor, flush)
    }
}

fn stored(context: usize, entities: &[EntityName], missing_ancestor: u64, flush: &mut FlushRecord) -> StoredLineage {
    let entities = entities.iter().map(|entity| place_in(&mut flush.entities, entity) as u32).collect();
    StoredLineage { context: context as u32, entities, missing_ancestor, part: None, replaces: None }
}

/// Adds it unless it is among the latest. One that is listed twice only takes room.
fn place_in<T: Clone + PartialEq>(list: &mut Vec<T>, value: &T) -> usize {
    const COMPARED: usize = 32;
    (0..list.len()).rev().take(COMPARED).find(|index| list[*index] == *value).unwrap_or_else(|| {
        list.push(value.clone());
        list.len() - 1
    })
}
