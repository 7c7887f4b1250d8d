//! Parents and children among the members of a trace. Links are never parents.

use foldhash::HashMap;

use crate::hold::Member;

pub(crate) struct Tree {
    /// For a span its parent, and for a log record its span, if that is here.
    pub parent: Vec<Option<usize>>,
    /// Every member, after its parent.
    pub order: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Visit {
    No,
    Open,
    Done,
}

/// The span that a member hangs from, or zero.
pub(super) fn parent_id(member: &Member) -> u64 {
    if member.is_log { member.item.span_id } else { member.item.parent_span_id }
}

impl Tree {
    pub fn new(members: &[Member]) -> Self {
        let spans = members.iter().enumerate().filter(|(_, member)| !member.is_log);
        let places: HashMap<u64, usize> = spans.map(|(index, span)| (span.item.span_id, index)).collect();
        let mut parent: Vec<Option<usize>> =
            members.iter().map(|member| places.get(&parent_id(member)).copied()).collect();
        let (mut visits, mut order, mut path) =
            (vec![Visit::No; members.len()], Vec::with_capacity(members.len()), Vec::new());
        for start in 0..members.len() {
            let mut next = Some(start);
            while let Some(index) = next.filter(|index| visits[*index] == Visit::No) {
                visits[index] = Visit::Open;
                path.push(index);
                // A cycle is cut where it closes.
                parent[index].take_if(|above| visits[*above] == Visit::Open);
                next = parent[index];
            }
            for index in path.drain(..).rev() {
                visits[index] = Visit::Done;
                order.push(index);
            }
        }
        Self { parent, order }
    }
}
