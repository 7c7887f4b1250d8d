//! Chooses what is on the main line. No message is lost: each is on it, or in a branch that hangs on it.

use std::collections::{HashMap, HashSet};

use spanloom_model::TraceId;
use spanloom_model::message::Role;

use super::{BranchKind, Node, Step};
use crate::stored::Turn;

/// A tree of messages.
struct Thread {
    root: usize,
    trace: TraceId,
    /// The first turn that continues it in another trace.
    continued_at: Option<usize>,
}

struct Forest<'a> {
    turns: &'a [Turn],
    nodes: &'a [Node],
    /// The one with the latest turn beneath it comes last.
    children: Vec<Vec<usize>>,
    /// The latest turn at or beneath each node.
    latest: Vec<usize>,
}

pub(super) fn main_line(turns: &[Turn], nodes: &[Node]) -> Vec<Step> {
    let forest = Forest::new(turns, nodes);
    let (main, aside) = forest.sort_threads();
    let mut steps = Vec::new();
    let mut openings = HashSet::new();
    for root in main {
        // Agents that are each given the user's message do not make the user say it again.
        let is_echo = !openings.insert((forest.trace(root), nodes[root].likeness()))
            && nodes[root].ended.is_empty()
            && forest.children[root].len() == 1;
        let mut forks = Vec::new();
        for node in forest.trunk(root).skip(usize::from(is_echo)) {
            let branches = forks.iter().flat_map(|&fork| forest.branches(fork, forest.kind(fork, node))).collect();
            steps.push(Step { node, branches });
            forks = forest.forks(node).to_vec();
        }
    }
    steps.sort_by_key(|step| step.node);
    for (root, replacement) in aside {
        let (place, branches) = match replacement {
            Some(replacement) => forest.replaced_opening(root, replacement, &steps),
            None => (forest.nearest_step(root, &steps), forest.branches(root, BranchKind::SideCall)),
        };
        if let Some(step) = steps.get_mut(place) {
            step.branches.extend(branches);
        }
    }
    steps
}

impl<'a> Forest<'a> {
    fn new(turns: &'a [Turn], nodes: &'a [Node]) -> Self {
        let mut latest: Vec<usize> = nodes.iter().map(|node| node.last_turn).collect();
        let mut children = vec![Vec::new(); nodes.len()];
        for (index, node) in nodes.iter().enumerate().rev() {
            if let Some(parent) = node.parent {
                latest[parent] = latest[parent].max(latest[index]);
                children[parent].push(index);
            }
        }
        children.iter_mut().for_each(|siblings| siblings.sort_by_key(|&child| latest[child]));
        Self { turns, nodes, children, latest }
    }

    fn trace(&self, node: usize) -> TraceId {
        self.turns[self.nodes[node].turn].call.trace_id
    }

    /// The way from a node to the latest message beneath it.
    fn trunk(&self, node: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(node), |&node| self.children[node].last().copied())
    }

    /// The children that the trunk passes by.
    fn forks(&self, node: usize) -> &[usize] {
        self.children[node].split_last().map_or(&[], |(_, others)| others)
    }

    /// The trunk from `start`, and then every branch off it.
    fn branches(&self, start: usize, kind: BranchKind) -> Vec<(BranchKind, Vec<usize>)> {
        let (mut branches, mut waiting) = (Vec::new(), vec![(start, kind)]);
        while let Some((start, kind)) = waiting.pop() {
            let line: Vec<usize> = self.trunk(start).collect();
            for (&node, &next) in line.iter().zip(line.iter().skip(1)) {
                waiting.extend(self.forks(node).iter().map(|&fork| (fork, self.kind(fork, next))));
            }
            branches.push((kind, line));
        }
        branches
    }

    fn kind(&self, fork: usize, chosen: usize) -> BranchKind {
        let call = |node: usize| &self.turns[self.nodes[node].turn].call;
        let shares_trace = |other: usize| self.trace(fork) == self.trace(other);
        match self.nodes[fork].role() {
            Role::User if shares_trace(chosen) || self.nodes[fork].parent.is_some_and(shares_trace) => {
                BranchKind::SideCall
            }
            Role::User => BranchKind::Edited,
            _ if shares_trace(chosen) && call(fork).agent_name != call(chosen).agent_name => BranchKind::SideCall,
            _ => BranchKind::Regenerated,
        }
    }

    /// Every thread, and the traces in which there is a thread that covers several.
    fn threads(&self) -> (Vec<Thread>, HashSet<TraceId>) {
        let (mut threads, mut thread_of) = (Vec::<Thread>::new(), Vec::with_capacity(self.nodes.len()));
        for (index, node) in self.nodes.iter().enumerate() {
            let place = node.parent.map_or(threads.len(), |parent| thread_of[parent]);
            if node.parent.is_none() {
                threads.push(Thread { root: index, trace: self.trace(index), continued_at: None });
            }
            thread_of.push(place);
            let thread = &mut threads[place];
            if self.trace(index) != thread.trace {
                thread.continued_at.get_or_insert(node.turn);
            }
        }
        let lasting = (0..self.nodes.len()).filter(|&node| threads[thread_of[node]].continued_at.is_some());
        let traces = lasting.map(|node| self.trace(node)).collect();
        (threads, traces)
    }

    /// The roots of the main threads; and those of the others, each with the thread that replaced it, if one did.
    fn sort_threads(&self) -> (Vec<usize>, Vec<(usize, Option<usize>)>) {
        let (threads, traces_with_lasting_thread) = self.threads();
        let lasting: HashMap<u64, (usize, usize)> = threads
            .iter()
            .filter_map(|thread| Some((self.nodes[thread.root].likeness()?, (thread.root, thread.continued_at?))))
            .collect();
        let (mut main, mut aside, mut busy_until) = (Vec::new(), Vec::new(), HashMap::<TraceId, usize>::new());
        for Thread { root, trace, continued_at } in threads {
            let is_nested = busy_until.get(&trace).is_some_and(|&until| until > self.latest[root]);
            let twin = self.nodes[root].likeness().and_then(|likeness| lasting.get(&likeness));
            let replacement = twin.filter(|(_, continued_at)| self.latest[root] < *continued_at);
            match (continued_at, replacement) {
                (None, _) if is_nested || traces_with_lasting_thread.contains(&trace) => aside.push((root, None)),
                (None, Some(&(twin, _))) => aside.push((root, Some(twin))),
                _ => {
                    busy_until.insert(trace, self.latest[root]);
                    main.push(root);
                }
            }
        }
        (main, aside)
    }

    /// A first turn that was made again: what the two have in common is shown once.
    fn replaced_opening(&self, old: usize, new: usize, steps: &[Step]) -> (usize, Vec<(BranchKind, Vec<usize>)>) {
        let differs = |&(old, new): &(usize, usize)| {
            let node = &self.nodes[old];
            node.likeness() != self.nodes[new].likeness() || !node.ended.is_empty() || !self.forks(old).is_empty()
        };
        let (old, new) = self.trunk(old).zip(self.trunk(new)).find(differs).unwrap_or((old, new));
        let place = steps.partition_point(|step| step.node < new).min(steps.len().saturating_sub(1));
        (place, self.branches(old, BranchKind::Regenerated))
    }

    /// The message before a side call; or the one after it, if the side call opened its trace.
    fn nearest_step(&self, root: usize, steps: &[Step]) -> usize {
        let after = steps.partition_point(|step| step.node < root);
        let before = after.saturating_sub(1);
        let is_in_trace = |place: usize| steps.get(place).is_some_and(|step| self.trace(step.node) == self.trace(root));
        if !is_in_trace(before) && is_in_trace(after) { after } else { before }
    }
}
