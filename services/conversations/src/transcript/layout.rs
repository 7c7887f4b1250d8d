//! Chooses what is on the main line. No message is lost: each is on it, or in a branch beside it.

use std::collections::{HashMap, HashSet};

use spanloom_model::TraceId;
use spanloom_model::message::Role;
use spanloom_model::record::HistoryEvidence;

use super::{Branch, BranchKind, Node, NodeIndex, Step, TurnIndex};
use crate::stored::Turn;

/// One tree of messages.
struct Thread {
    root: NodeIndex,
    /// The trace of its root.
    trace: TraceId,
    /// The first turn that continues it in another trace. A thread that has one is the chat itself, and no side call.
    continued_at: Option<TurnIndex>,
}

/// The roots of all threads, by where they are shown.
#[derive(Default)]
struct SortedThreads {
    main: Vec<NodeIndex>,
    aside: Vec<AsideThread>,
}

struct AsideThread {
    root: NodeIndex,
    /// The root of a later thread that opens with the same message, and that the chat went on from.
    /// Without one, this thread is a side call.
    replaced_by: Option<NodeIndex>,
}

struct Forest<'a> {
    turns: &'a [Turn],
    nodes: &'a [Node],
    /// For each node, its children. The one with the latest turn beneath it comes last.
    children: Vec<Vec<NodeIndex>>,
    /// For each node, the latest turn at or beneath it.
    latest: Vec<TurnIndex>,
    /// By their parent, calls that send the whole chat with an instruction of the app's own after a reply, such as
    /// "suggest three follow-up questions". They are not among `children`.
    trailing_calls: HashMap<NodeIndex, Vec<NodeIndex>>,
}

pub(super) fn main_line(turns: &[Turn], nodes: &[Node]) -> Vec<Step> {
    let forest = Forest::new(turns, nodes);
    let SortedThreads { main, aside } = forest.sort_threads();
    let mut steps = Vec::new();
    let mut openings = HashSet::new();
    for root in main {
        // When several agents of one trace are each given the user's message, it is shown once.
        let is_repeated_question = !openings.insert((forest.trace(root), nodes[root].match_hash()))
            && nodes[root].role() == Role::User
            && nodes[root].ending_turns.is_empty()
            && forest.children[root].len() == 1;
        let mut siblings: &[NodeIndex] = &[];
        for node in forest.trunk(root).skip(usize::from(is_repeated_question)) {
            let mut branches = Vec::new();
            for &sibling in siblings {
                branches.extend(forest.branches(sibling, forest.kind(sibling, node)));
            }
            for (start, kind) in forest.trailing_calls(node) {
                branches.extend(forest.branches(start, kind));
            }
            steps.push(Step { node, branches });
            siblings = forest.forks(node);
        }
    }
    steps.sort_by_key(|step| step.node);
    for AsideThread { root, replaced_by } in aside {
        let (position, branches) = match replaced_by {
            Some(replacement) => forest.replaced_opening(root, replacement, &steps),
            None => (forest.nearest_step(root, &steps), forest.branches(root, BranchKind::SideCall)),
        };
        if let Some(step) = steps.get_mut(position) {
            step.branches.extend(branches);
        }
    }
    steps
}

impl<'a> Forest<'a> {
    fn new(turns: &'a [Turn], nodes: &'a [Node]) -> Self {
        let mut latest: Vec<TurnIndex> = nodes.iter().map(|node| node.last_turn).collect();
        let mut children = vec![Vec::new(); nodes.len()];
        for (index, node) in nodes.iter().enumerate().rev() {
            if let Some(parent) = node.parent {
                latest[parent] = latest[parent].max(latest[index]);
                children[parent].push(index);
            }
        }
        children.iter_mut().for_each(|siblings| siblings.sort_by_key(|&child| latest[child]));
        let mut forest = Self { turns, nodes, children, latest, trailing_calls: HashMap::new() };
        forest.set_trailing_calls_aside();
        forest
    }

    /// A trailing call looks just like the next question of an app that puts a whole chat in one trace. So they are
    /// set aside only once the chat has gone on past one of them, from the same reply.
    fn set_trailing_calls_aside(&mut self) {
        let is_passed_by = |parent: NodeIndex| {
            let children = &self.children[parent];
            let trailing = children.iter().filter(|&&child| self.may_be_trailing(parent, child)).count();
            0 < trailing && trailing < children.len()
        };
        if !(0..self.nodes.len()).any(is_passed_by) {
            return;
        }
        for parent in 0..self.nodes.len() {
            let (trailing, rest): (Vec<_>, Vec<_>) =
                self.children[parent].iter().partition(|&&child| self.may_be_trailing(parent, child));
            if !trailing.is_empty() {
                self.children[parent] = rest;
                self.trailing_calls.insert(parent, trailing);
            }
        }
    }

    /// A user message after a reply, which begins and ends in the trace of that reply.
    fn may_be_trailing(&self, parent: NodeIndex, child: NodeIndex) -> bool {
        self.nodes[parent].role() == Role::Assistant
            && self.nodes[child].role() == Role::User
            && self.trace(child) == self.trace(parent)
            && self.turns[self.latest[child]].call.trace_id == self.trace(parent)
    }

    fn trailing_calls(&self, node: NodeIndex) -> impl Iterator<Item = (NodeIndex, BranchKind)> {
        self.trailing_calls.get(&node).into_iter().flatten().map(|&start| (start, BranchKind::SideCall))
    }

    fn trace(&self, node: NodeIndex) -> TraceId {
        self.turns[self.nodes[node].turn].call.trace_id
    }

    /// The path from a node to the latest message beneath it.
    fn trunk(&self, node: NodeIndex) -> impl Iterator<Item = NodeIndex> {
        std::iter::successors(Some(node), |&node| self.children[node].last().copied())
    }

    /// The children that are not on the trunk.
    fn forks(&self, node: NodeIndex) -> &[NodeIndex] {
        self.children[node].split_last().map_or(&[], |(_, others)| others)
    }

    /// The trunk from `start`, and then every branch off it.
    fn branches(&self, start: NodeIndex, kind: BranchKind) -> Vec<Branch> {
        let mut branches = Vec::new();
        let mut waiting = vec![(start, kind)];
        while let Some((start, kind)) = waiting.pop() {
            let line: Vec<NodeIndex> = self.trunk(start).collect();
            for (&node, &next) in line.iter().zip(line.iter().skip(1)) {
                waiting.extend(self.forks(node).iter().map(|&fork| (fork, self.kind(fork, next))));
            }
            waiting.extend(line.iter().flat_map(|&node| self.trailing_calls(node)));
            branches.push(Branch { kind, nodes: line });
        }
        branches
    }

    /// Why `fork` is a branch, when the trunk goes on with its sibling `chosen`.
    fn kind(&self, fork: NodeIndex, chosen: NodeIndex) -> BranchKind {
        let call = |node: NodeIndex| &self.turns[self.nodes[node].turn].call;
        let shares_trace = self.trace(fork) == self.trace(chosen);
        let is_told_of_chat = |node: NodeIndex| {
            use HistoryEvidence::{EmbeddedExchange, ForwardedReply};
            matches!(call(node).history_evidence, Some(EmbeddedExchange | ForwardedReply))
        };
        match self.nodes[fork].role() {
            // A call for a title or a grade, in a trace of its own, is given the chat as text.
            _ if is_told_of_chat(fork) && !is_told_of_chat(chosen) => BranchKind::SideCall,
            Role::User if shares_trace => BranchKind::SideCall,
            Role::User => BranchKind::Edited,
            _ if shares_trace && call(fork).agent_name != call(chosen).agent_name => BranchKind::SideCall,
            // The run went on, and only its later prompts leave this step out.
            _ if shares_trace && (self.nodes[fork].calls_tool() || self.nodes[fork].role() == Role::Tool) => {
                BranchKind::SideCall
            }
            _ => BranchKind::Regenerated,
        }
    }

    /// Every thread, and the traces that have a message of a continued thread.
    fn threads(&self) -> (Vec<Thread>, HashSet<TraceId>) {
        let mut threads = Vec::<Thread>::new();
        let mut thread_of = Vec::with_capacity(self.nodes.len());
        for (index, node) in self.nodes.iter().enumerate() {
            let position = node.parent.map_or(threads.len(), |parent| thread_of[parent]);
            if node.parent.is_none() {
                threads.push(Thread { root: index, trace: self.trace(index), continued_at: None });
            }
            thread_of.push(position);
            let thread = &mut threads[position];
            if self.trace(index) != thread.trace {
                thread.continued_at.get_or_insert(node.turn);
            }
        }
        let continued = (0..self.nodes.len()).filter(|&node| threads[thread_of[node]].continued_at.is_some());
        let traces = continued.map(|node| self.trace(node)).collect();
        (threads, traces)
    }

    /// A framework's own calls are set aside. Of the rest, a thread that goes on in another trace is on the main line.
    /// Any other is set aside if it runs beside such a thread, lies within a main thread of its trace, or was replaced.
    fn sort_threads(&self) -> SortedThreads {
        let (threads, traces_with_continued_thread) = self.threads();
        let continued_by_opening: HashMap<u64, &Thread> = threads
            .iter()
            .filter(|thread| thread.continued_at.is_some())
            .filter_map(|thread| Some((self.nodes[thread.root].match_hash()?, thread)))
            .collect();
        let is_side_call = |root: NodeIndex| self.turns[self.nodes[root].turn].call.side_call;
        let has_chat = threads.iter().any(|thread| !is_side_call(thread.root));
        let mut sorted = SortedThreads::default();
        // For each trace, the last turn of its latest main thread.
        let mut main_ends = HashMap::<TraceId, TurnIndex>::new();
        for &Thread { root, trace, continued_at } in &threads {
            let last_turn = self.latest[root];
            if has_chat && is_side_call(root) {
                sorted.aside.push(AsideThread { root, replaced_by: None });
                continue;
            }
            if continued_at.is_none() {
                let is_nested = main_ends.get(&trace).is_some_and(|&end| end > last_turn);
                if is_nested || traces_with_continued_thread.contains(&trace) {
                    sorted.aside.push(AsideThread { root, replaced_by: None });
                    continue;
                }
                let same_opening = self.nodes[root].match_hash().and_then(|hash| continued_by_opening.get(&hash));
                if let Some(other) = same_opening
                    && other.continued_at.is_some_and(|turn| last_turn < turn)
                {
                    sorted.aside.push(AsideThread { root, replaced_by: Some(other.root) });
                    continue;
                }
            }
            main_ends.insert(trace, last_turn);
            sorted.main.push(root);
        }
        sorted
    }

    /// The branches for a first turn that was made again, and the step to show them at. The messages that the two
    /// have in common are shown once, on the main line.
    fn replaced_opening(&self, old: NodeIndex, new: NodeIndex, steps: &[Step]) -> (usize, Vec<Branch>) {
        let differs = |&(old, new): &(NodeIndex, NodeIndex)| {
            let node = &self.nodes[old];
            node.match_hash() != self.nodes[new].match_hash()
                || !node.ending_turns.is_empty()
                || !self.forks(old).is_empty()
                || node.role() != Role::User
        };
        let (old, new) = self.trunk(old).zip(self.trunk(new)).find(differs).unwrap_or((old, new));
        let position = steps.partition_point(|step| step.node < new).min(steps.len().saturating_sub(1));
        (position, self.branches(old, BranchKind::Regenerated))
    }

    /// The message before a side call; or the one after it, if the side call opened its trace.
    fn nearest_step(&self, root: NodeIndex, steps: &[Step]) -> usize {
        let after = steps.partition_point(|step| step.node < root);
        let before = after.saturating_sub(1);
        let is_in_trace =
            |position: usize| steps.get(position).is_some_and(|step| self.trace(step.node) == self.trace(root));
        if !is_in_trace(before) && is_in_trace(after) { after } else { before }
    }
}
