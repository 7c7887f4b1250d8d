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
    /// Calls that send the chat with an instruction of the app's own, such as to suggest follow-ups, by their parent.
    afterthoughts: HashMap<usize, Vec<usize>>,
}

pub(super) fn main_line(turns: &[Turn], nodes: &[Node]) -> Vec<Step> {
    let forest = Forest::new(turns, nodes);
    let (main, aside) = forest.sort_threads();
    let mut steps = Vec::new();
    let mut openings = HashSet::new();
    for root in main {
        // Agents that are each given the user's message do not make the user say it again.
        let is_echo = !openings.insert((forest.trace(root), nodes[root].likeness()))
            && nodes[root].role() == Role::User
            && nodes[root].ended.is_empty()
            && forest.children[root].len() == 1;
        let mut forks = Vec::new();
        for node in forest.trunk(root).skip(usize::from(is_echo)) {
            let replaced = forks.iter().map(|&fork| (fork, forest.kind(fork, node)));
            let others = replaced.chain(forest.afterthoughts(node));
            steps
                .push(Step { node, branches: others.flat_map(|(start, kind)| forest.branches(start, kind)).collect() });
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
        let mut forest = Self { turns, nodes, children, latest, afterthoughts: HashMap::new() };
        forest.set_afterthoughts_aside();
        forest
    }

    /// One looks like a next question in the same trace. It is told apart once a later trace has passed one by.
    fn set_afterthoughts_aside(&mut self) {
        let is_afterthought = |parent: usize, child: usize| {
            let traces = [self.trace(child), self.turns[self.latest[child]].call.trace_id];
            (self.nodes[parent].role(), self.nodes[child].role()) == (Role::Assistant, Role::User)
                && traces == [self.trace(parent); 2]
        };
        let split = |(parent, children): (usize, &Vec<usize>)| -> (Vec<usize>, Vec<usize>) {
            children.iter().partition(|&&child| is_afterthought(parent, child))
        };
        let splits: Vec<_> = self.children.iter().enumerate().map(split).collect();
        if splits.iter().any(|(aside, rest)| !aside.is_empty() && !rest.is_empty()) {
            for (parent, (aside, rest)) in splits.into_iter().enumerate().filter(|(_, (aside, _))| !aside.is_empty()) {
                self.children[parent] = rest;
                self.afterthoughts.insert(parent, aside);
            }
        }
    }

    fn afterthoughts(&self, node: usize) -> impl Iterator<Item = (usize, BranchKind)> {
        self.afterthoughts.get(&node).into_iter().flatten().map(|&start| (start, BranchKind::SideCall))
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
            waiting.extend(line.iter().flat_map(|&node| self.afterthoughts(node)));
            branches.push((kind, line));
        }
        branches
    }

    fn kind(&self, fork: usize, chosen: usize) -> BranchKind {
        let call = |node: usize| &self.turns[self.nodes[node].turn].call;
        let shares_trace = self.trace(fork) == self.trace(chosen);
        match self.nodes[fork].role() {
            Role::User if shares_trace => BranchKind::SideCall,
            Role::User => BranchKind::Edited,
            _ if shares_trace && call(fork).agent_name != call(chosen).agent_name => BranchKind::SideCall,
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
            node.likeness() != self.nodes[new].likeness()
                || !node.ended.is_empty()
                || !self.forks(old).is_empty()
                || node.role() != Role::User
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
