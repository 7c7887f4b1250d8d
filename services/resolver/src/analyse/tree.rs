//! Parents and children among the members of a trace. Links are never parents.

use foldhash::HashMap;

use crate::trace::Member;

pub(crate) struct Tree {
    /// For a span its parent, and for a log record its span, if that is here.
    pub parent: Vec<Option<usize>>,
    /// Every member, after its parent.
    pub order: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Visit {
    No,
    /// It is on the path that is being climbed.
    Open,
    Done,
}

impl Tree {
    pub fn new(members: &[Member]) -> Self {
        let spans = members.iter().enumerate().filter(|(_, member)| !member.is_log);
        let index_of_span: HashMap<u64, usize> = spans.map(|(index, span)| (span.item.span_id, index)).collect();
        let mut parent: Vec<Option<usize>> =
            members.iter().map(|member| index_of_span.get(&member.parent_id()).copied()).collect();
        let mut visits = vec![Visit::No; members.len()];
        let mut order = Vec::with_capacity(members.len());
        let mut path = Vec::new();
        // From each member, climb to an ancestor that is listed already, and then list the path from the top.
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
