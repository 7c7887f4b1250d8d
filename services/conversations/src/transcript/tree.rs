//! Hangs each call's messages under the message that it continues. A message that already hangs there is not added
//! again, which is how retries and overlapping prompts come to appear once.

use std::collections::HashMap;

use spanloom_model::message::Role;
use spanloom_model::{Digest, TraceId};

use crate::content::MessageRef;
use crate::stored::Turn;

/// How many earlier messages must agree before a short reply is taken for one that is known.
const CONTEXT_MESSAGES: usize = 4;
/// How many of the latest alike messages, or of the latest calls, are tried.
const CANDIDATES: usize = 16;

/// A parent always comes before its children.
pub(crate) struct Node {
    pub id: Digest,
    /// Absent for a call that recorded no messages.
    pub message: Option<MessageRef>,
    pub parent: Option<usize>,
    /// The turn that brought the message.
    pub turn: usize,
    /// The last turn that had it.
    pub last_turn: usize,
    /// It is known only from a later prompt.
    pub recovered: bool,
    /// The turns that end here.
    pub ended: Vec<usize>,
}

impl Node {
    pub fn role(&self) -> Role {
        self.message.map_or(Role::Assistant, |message| message.role)
    }

    pub fn likeness(&self) -> Option<u64> {
        self.message.map(|message| message.likeness)
    }
}

pub(super) fn grow(turns: &[Turn]) -> Vec<Node> {
    let mut tree = Tree { turns, ..Tree::default() };
    (0..turns.len()).for_each(|turn| tree.add(turn));
    tree.nodes
}

#[derive(Default)]
struct Tree<'a> {
    turns: &'a [Turn],
    nodes: Vec<Node>,
    /// By parent and likeness. Of several alike roots, the latest.
    children: HashMap<(Option<usize>, u64), usize>,
    alike: HashMap<u64, Vec<usize>>,
    /// The last message of each call.
    ends: HashMap<Digest, usize>,
    /// The last message of the reply that made a tool call.
    tool_calls: HashMap<u64, usize>,
    openings: HashMap<(TraceId, u64), usize>,
}

/// The message that a call continues, and how many of its own messages that already covers.
type Start = (usize, usize);

impl Tree<'_> {
    fn add(&mut self, index: usize) {
        let turn = &self.turns[index];
        let start = self.start(index);
        let mut at = start.map(|(node, _)| node);
        if let (Some((node, 1)), [], Some(first)) = (start, turn.recovered.as_slice(), turn.messages.first()) {
            self.confirm(node, first, index);
        }
        let messages = turn.recovered.iter().chain(&turn.messages).enumerate();
        for (place, message) in messages.skip(start.map_or(0, |(_, covered)| covered)) {
            let recovered = place < turn.recovered.len();
            let known = at.and_then(|_| self.children.get(&(at, message.likeness)).copied());
            let node = known.unwrap_or_else(|| self.push(at, Some(*message), index, place));
            if !recovered {
                self.confirm(node, message, index);
            }
            at = Some(node);
        }
        let end = match at {
            Some(end) if !turn.messages.is_empty() || self.nodes[end].role() != Role::Assistant => end,
            _ => self.push(at, None, index, usize::MAX),
        };
        self.nodes[end].ended.push(index);
        self.nodes[end].last_turn = index;
        self.ends.insert(turn.call.id, end);
        self.tool_calls.extend(turn.input_and_output().1.iter().filter_map(|reply| Some((reply.tool_call?, end))));
    }

    /// A message's own call takes the place of its quotation.
    fn confirm(&mut self, node: usize, message: &MessageRef, turn: usize) {
        let node = &mut self.nodes[node];
        if node.recovered {
            (node.message, node.turn, node.recovered) = (Some(*message), turn, false);
        }
    }

    fn push(&mut self, parent: Option<usize>, message: Option<MessageRef>, turn: usize, place: usize) -> usize {
        let (node, call) = (self.nodes.len(), &self.turns[turn].call);
        if let Some(message) = message {
            self.children.insert((parent, message.likeness), node);
            self.alike.entry(message.likeness).or_default().push(node);
            if parent.is_none() {
                self.openings.insert((call.trace_id, message.likeness), node);
            }
        }
        let id = Digest::of(&[&call.id.0, &(place as u64).to_le_bytes()]);
        let recovered = place < self.turns[turn].recovered.len();
        self.nodes.push(Node { id, message, parent, turn, last_turn: turn, recovered, ended: Vec::new() });
        node
    }

    /// Nothing for a call that opens a thread.
    fn start(&self, index: usize) -> Option<Start> {
        let turn = &self.turns[index];
        let followed = turn.call.follows.and_then(|id| self.ends.get(&id).copied());
        if let Some(start) = self.last_known_quotation(&turn.recovered, followed).or(followed.map(|node| (node, 0))) {
            return Some(start);
        }
        if let Some(first) = turn.recovered.first() {
            return self.children.get(&(None, first.likeness)).map(|&root| (root, 1));
        }
        let first = turn.messages.first()?;
        let caller = first.tool_call.filter(|_| first.role == Role::Tool).and_then(|id| self.tool_calls.get(&id));
        caller.map(|&node| (node, 0)).or_else(|| self.overlap(index)).or_else(|| self.same_opening(turn, first))
    }

    fn ancestry(&self, node: usize) -> impl Iterator<Item = &Node> {
        std::iter::successors(self.nodes.get(node), |node| self.nodes.get(node.parent?))
    }

    /// The resolver did not know these messages when it saw the call, but their own calls may have come since.
    fn last_known_quotation(&self, quoted: &[MessageRef], followed: Option<usize>) -> Option<Start> {
        quoted.iter().enumerate().rev().find_map(|(place, message)| {
            let mut candidates = self.alike.get(&message.likeness)?.iter().rev().take(CANDIDATES).copied();
            let is_same = |&node: &usize| {
                let is_unanswered = !self.nodes[node].ended.is_empty();
                let fits = match message.role {
                    Role::Assistant => message.distinctive || self.context_agrees(node, &quoted[..=place]),
                    _ => is_unanswered && self.context_agrees(node, &quoted[..=place]),
                };
                fits && followed.is_none_or(|followed| node > followed)
            };
            candidates.find(is_same).map(|node| (node, place + 1))
        })
    }

    /// Tool rounds are left out of the comparison, as apps leave them out of later prompts.
    fn context_agrees(&self, node: usize, quoted: &[MessageRef]) -> bool {
        let is_talk = |message: &MessageRef| message.role != Role::Tool && message.tool_call.is_none();
        let known = self.ancestry(node).take(CONTEXT_MESSAGES * CANDIDATES).filter_map(|node| node.message);
        let pairs = known.filter(is_talk).zip(quoted.iter().rev().copied().filter(is_talk));
        pairs.take(CONTEXT_MESSAGES).all(|(known, quoted)| known.likeness == quoted.likeness)
    }

    /// The input starts with what a recent call sent without getting a reply on record.
    fn overlap(&self, index: usize) -> Option<Start> {
        let turn = &self.turns[index];
        let (input, _) = turn.input_and_output();
        let last_trace = self.turns[..index].last()?.call.trace_id;
        let recent = self.turns[..index].iter().rev().take(CANDIDATES);
        recent.take_while(|earlier| earlier.call.trace_id == last_trace).find_map(|earlier| {
            let end = *self.ends.get(&earlier.call.id)?;
            let is_retry = earlier.call.error || earlier.call.trace_id == turn.call.trace_id;
            // Without a failure before it, the same message alone is the user saying it again.
            let longest = if is_retry { input.len() } else { input.len().saturating_sub(1) };
            let overlaps = |&length: &usize| {
                let mut known = self.ancestry(end);
                input[..length].iter().rev().all(|sent| known.next().and_then(Node::likeness) == Some(sent.likeness))
            };
            let is_open = self.nodes[end].ended.last().is_some_and(|&last| self.turns[last].call.id == earlier.call.id);
            (1..=longest).rev().find(overlaps).filter(|_| is_open).map(|length| (end, length))
        })
    }

    /// A second try by the same agent and model in one trace, or a call that an earlier prompt had already quoted.
    fn same_opening(&self, turn: &Turn, first: &MessageRef) -> Option<Start> {
        let is_same_caller = |&root: &usize| {
            let earlier = &self.turns[self.nodes[root].turn].call;
            (&earlier.agent_name, &earlier.model) == (&turn.call.agent_name, &turn.call.model)
        };
        let tried = self.openings.get(&(turn.call.trace_id, first.likeness)).copied().filter(is_same_caller);
        let quoted = || self.children.get(&(None, first.likeness)).copied().filter(|&root| self.nodes[root].recovered);
        tried.map(|root| (root, 1)).or_else(|| quoted().map(|root| (root, 1)))
    }
}
