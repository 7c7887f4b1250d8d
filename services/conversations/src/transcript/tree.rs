//! Builds trees of messages: each call's messages become descendants of the message that the call continues.
//!
//! A message that is already a child there is not added again. That is how retries and overlapping prompts appear once.

use std::collections::HashMap;

use spanloom_model::message::Role;
use spanloom_model::{Digest, TraceId};

use super::{NodeIndex, TurnIndex};
use crate::content::MessageRef;
use crate::stored::Turn;

/// How many earlier messages must agree before a short reply is taken for one that is known.
const CONTEXT_MESSAGES: usize = 4;
/// How many of the latest equal messages, or of the latest calls, are tried. It bounds the work for one call.
const CANDIDATES: usize = 16;
/// How far up a tree the [`CONTEXT_MESSAGES`] are looked for, since tool rounds lie between them.
const MAX_CONTEXT_DEPTH: usize = 64;
/// The position among its call's messages of the node that stands for a reply that was not recorded.
const UNRECORDED: usize = usize::MAX;

/// One message. A parent always has a lower index than its children.
pub(crate) struct Node {
    pub id: Digest,
    /// Absent for a call that recorded no messages.
    pub message: Option<MessageRef>,
    pub parent: Option<NodeIndex>,
    /// The turn that brought the message.
    pub turn: TurnIndex,
    /// The last turn that had it.
    pub last_turn: TurnIndex,
    /// It is known only from a later prompt.
    pub recovered: bool,
    /// The turns whose last message this is: usually their reply, or for a failed call what it sent last.
    pub ending_turns: Vec<TurnIndex>,
}

impl Node {
    pub fn role(&self) -> Role {
        self.message.map_or(Role::Assistant, |message| message.role)
    }

    pub fn match_hash(&self) -> Option<u64> {
        self.message.map(|message| message.match_hash)
    }

    pub fn calls_tool(&self) -> bool {
        self.message.is_some_and(|message| message.role == Role::Assistant && message.tool_call.is_some())
    }
}

pub(super) fn build(turns: &[Turn]) -> Vec<Node> {
    let mut tree = Tree { turns, ..Tree::default() };
    (0..turns.len()).for_each(|turn| tree.add(turn));
    tree.nodes
}

#[derive(Default)]
struct Tree<'a> {
    turns: &'a [Turn],
    nodes: Vec<Node>,
    /// By parent and match hash. Of several equal roots, the latest.
    children: HashMap<(Option<NodeIndex>, u64), NodeIndex>,
    by_match_hash: HashMap<u64, Vec<NodeIndex>>,
    /// The last message of each call, by the call's ID.
    last_nodes: HashMap<Digest, NodeIndex>,
    /// The last message of the reply that made a tool call, by the hash of the tool call's ID.
    tool_calls: HashMap<u64, NodeIndex>,
    /// The roots, by trace and match hash.
    openings: HashMap<(TraceId, u64), NodeIndex>,
}

/// Where a call's messages are attached.
#[derive(Clone, Copy)]
struct Start {
    /// The message that the call continues.
    node: NodeIndex,
    /// How many of the call's own first messages are in the tree already, up to and including `node`.
    known_messages: usize,
}

impl Start {
    /// All of the call's messages come after `node`.
    fn after(node: NodeIndex) -> Self {
        Self { node, known_messages: 0 }
    }

    /// `node` is the call's own first message.
    fn at(node: NodeIndex) -> Self {
        Self { node, known_messages: 1 }
    }
}

impl Tree<'_> {
    fn add(&mut self, index: TurnIndex) {
        let turn = &self.turns[index];
        let start = self.start(index);
        if let Some(Start { node, known_messages: 1 }) = start
            && turn.recovered.is_empty()
            && let Some(first) = turn.messages.first()
        {
            self.replace_quotation(node, first, index);
        }
        if let Some(start) = start {
            self.set_delegated_rounds_aside(start.node, index);
        }
        let mut parent = start.map(|start| start.node);
        let messages = turn.recovered.iter().chain(&turn.messages).enumerate();
        for (position, message) in messages.skip(start.map_or(0, |start| start.known_messages)) {
            let is_recovered = position < turn.recovered.len();
            let known = parent.and_then(|_| self.children.get(&(parent, message.match_hash)).copied());
            let node = known.unwrap_or_else(|| {
                let step =
                    parent.filter(|_| message.role == Role::Assistant).and_then(|node| self.step_after(node, index));
                let node = self.push(step.or(parent), Some(*message), index, position);
                // Later prompts have it where this one has.
                self.children.insert((parent, message.match_hash), node);
                node
            });
            if !is_recovered {
                self.replace_quotation(node, message, index);
            }
            parent = Some(node);
        }
        // A call that recorded no messages gets an empty node, unless it can end on a question that it answers.
        let end = match parent {
            Some(end) if !turn.messages.is_empty() || self.nodes[end].role() != Role::Assistant => end,
            _ => self.push(parent, None, index, UNRECORDED),
        };
        self.nodes[end].ending_turns.push(index);
        self.nodes[end].last_turn = index;
        self.last_nodes.insert(turn.call.id, end);
        let (_, output) = turn.input_and_output();
        self.tool_calls.extend(output.iter().filter_map(|reply| Some((reply.tool_call?, end))));
    }

    /// The end of the call before, if that went on from `node` and this call goes on from there without saying so: its
    /// prompt leaves the last tool round out or retells it, or has lost its end.
    ///
    /// So `question → tool call`, and then `question → reply`, become `question → tool call → reply`.
    fn step_after(&self, node: NodeIndex, index: TurnIndex) -> Option<NodeIndex> {
        let call = &self.turns[index].call;
        let earlier = self.turns[..index].iter().rev().take(CANDIDATES).find(|earlier| !earlier.call.side_call)?;
        let end = *self.last_nodes.get(&earlier.call.id)?;
        let is_step = earlier.call.trace_id == call.trace_id
            && (self.nodes[end].calls_tool() || self.nodes[end].message.is_none());
        let mut between = self.path_up(end).take_while(|above| *above > node);
        let goes_on = end > node
            && self.path_up(end).any(|above| above == node)
            && between.all(|above| self.nodes[above].role() != Role::User);
        (goes_on && (is_step || call.truncated)).then_some(end)
    }

    /// Where an agent goes on from the reply of one that it called, the other's tool rounds are no part of the chat.
    ///
    /// So in `handoff → result → tool call → result → reply`, the reply moves up to the first result.
    fn set_delegated_rounds_aside(&mut self, reply: NodeIndex, index: TurnIndex) {
        let call_of = |node: NodeIndex| &self.turns[self.nodes[node].turn].call;
        let (caller, delegate) = (&self.turns[index].call, call_of(reply));
        let is_reply = self.nodes[reply].role() == Role::Assistant && !self.nodes[reply].calls_tool();
        if !is_reply || delegate.trace_id != caller.trace_id || delegate.agent_name == caller.agent_name {
            return;
        }
        let rounds = self.path_up(reply).skip(1);
        let rounds: Vec<NodeIndex> = rounds
            .take_while(|node| self.nodes[*node].calls_tool() || self.nodes[*node].role() == Role::Tool)
            .collect();
        let is_handoff =
            |node: &NodeIndex| self.nodes[*node].calls_tool() && call_of(*node).agent_name == caller.agent_name;
        let Some(handoff) = rounds.iter().position(is_handoff) else { return };
        let results = rounds[..handoff].iter().rev().take_while(|node| self.nodes[**node].role() == Role::Tool);
        let parent = Some(*results.last().unwrap_or(&rounds[handoff]));
        self.nodes[reply].parent = parent;
        self.children.extend(self.nodes[reply].match_hash().map(|hash| ((parent, hash), reply)));
    }

    /// The node and its nearest ancestors.
    fn path_up(&self, node: NodeIndex) -> impl Iterator<Item = NodeIndex> {
        std::iter::successors(Some(node), |node| self.nodes[*node].parent).take(MAX_CONTEXT_DEPTH)
    }

    /// If a node was known only from a later prompt, gives it the message as its own call recorded it.
    fn replace_quotation(&mut self, node: NodeIndex, message: &MessageRef, turn: TurnIndex) {
        let node = &mut self.nodes[node];
        if node.recovered {
            node.message = Some(*message);
            node.turn = turn;
            node.recovered = false;
        }
    }

    fn push(
        &mut self,
        parent: Option<NodeIndex>,
        message: Option<MessageRef>,
        turn: TurnIndex,
        position: usize,
    ) -> NodeIndex {
        let node = self.nodes.len();
        let call = &self.turns[turn].call;
        if let Some(message) = message {
            self.children.insert((parent, message.match_hash), node);
            self.by_match_hash.entry(message.match_hash).or_default().push(node);
            if parent.is_none() {
                self.openings.insert((call.trace_id, message.match_hash), node);
            }
        }
        let id = Digest::of(&[&call.id.0, &(position as u64).to_le_bytes()]);
        let recovered = position < self.turns[turn].recovered.len();
        self.nodes.push(Node { id, message, parent, turn, last_turn: turn, recovered, ending_turns: Vec::new() });
        node
    }

    /// Tries the surest evidence first. `None` for a call that starts a new tree.
    fn start(&self, index: TurnIndex) -> Option<Start> {
        let turn = &self.turns[index];
        let followed = turn.call.follows.and_then(|id| self.last_nodes.get(&id).copied());
        if let Some(start) = self.last_known_quotation(&turn.recovered, followed).or(followed.map(Start::after)) {
            return Some(start);
        }
        if let Some(first) = turn.recovered.first() {
            return self.children.get(&(None, first.match_hash)).copied().map(Start::at);
        }
        let first = turn.messages.first()?;
        let caller = first.tool_call.filter(|_| first.role == Role::Tool).and_then(|id| self.tool_calls.get(&id));
        caller.copied().map(Start::after).or_else(|| self.overlap(index)).or_else(|| self.same_opening(turn, first))
    }

    fn ancestry(&self, node: NodeIndex) -> impl Iterator<Item = &Node> {
        std::iter::successors(self.nodes.get(node), |node| self.nodes.get(node.parent?))
    }

    /// The last of the `quoted` messages that is in the tree. The resolver did not know them when it saw the call, but
    /// their own calls may have come since.
    fn last_known_quotation(&self, quoted: &[MessageRef], followed: Option<NodeIndex>) -> Option<Start> {
        quoted.iter().enumerate().rev().find_map(|(position, message)| {
            let mut candidates = self.by_match_hash.get(&message.match_hash)?.iter().rev().take(CANDIDATES).copied();
            let is_same = |&node: &usize| {
                let is_unanswered = !self.nodes[node].ending_turns.is_empty();
                let fits = match message.role {
                    Role::Assistant => message.distinctive || self.context_agrees(node, &quoted[..=position]),
                    _ => is_unanswered && self.context_agrees(node, &quoted[..=position]),
                };
                fits && followed.is_none_or(|followed| node > followed)
            };
            candidates.find(is_same).map(|node| Start { node, known_messages: position + 1 })
        })
    }

    /// Whether the messages before `node` are those before the last quoted one.
    /// Tool rounds are left out of the comparison, as apps leave them out of later prompts.
    fn context_agrees(&self, node: NodeIndex, quoted: &[MessageRef]) -> bool {
        let is_dialogue = |message: &MessageRef| message.role != Role::Tool && message.tool_call.is_none();
        let known = self.ancestry(node).take(MAX_CONTEXT_DEPTH).filter_map(|node| node.message);
        let pairs = known.filter(is_dialogue).zip(quoted.iter().rev().copied().filter(is_dialogue));
        pairs.take(CONTEXT_MESSAGES).all(|(known, quoted)| known.match_hash == quoted.match_hash)
    }

    /// Finds a recent call whose last messages are the first of this call's input, as when a failed call is tried
    /// again.
    fn overlap(&self, index: TurnIndex) -> Option<Start> {
        let turn = &self.turns[index];
        let (input, _) = turn.input_and_output();
        let last_trace = self.turns[..index].last()?.call.trace_id;
        let recent = self.turns[..index].iter().rev().take(CANDIDATES);
        recent.take_while(|earlier| earlier.call.trace_id == last_trace).find_map(|earlier| {
            let end = *self.last_nodes.get(&earlier.call.id)?;
            let is_retry = earlier.call.error || earlier.call.trace_id == turn.call.trace_id;
            // Without a failure before it, the same message alone is the user saying it again.
            let longest = if is_retry { input.len() } else { input.len().saturating_sub(1) };
            let overlaps = |&length: &usize| {
                let mut known = self.ancestry(end);
                input[..length]
                    .iter()
                    .rev()
                    .all(|sent| known.next().and_then(Node::match_hash) == Some(sent.match_hash))
            };
            let is_open =
                self.nodes[end].ending_turns.last().is_some_and(|&last| self.turns[last].call.id == earlier.call.id);
            (1..=longest)
                .rev()
                .find(overlaps)
                .filter(|_| is_open)
                .map(|length| Start { node: end, known_messages: length })
        })
    }

    /// A second try by the same agent and model in one trace, or a call that an earlier prompt had already quoted.
    fn same_opening(&self, turn: &Turn, first: &MessageRef) -> Option<Start> {
        let is_same_caller = |&root: &usize| {
            let earlier = &self.turns[self.nodes[root].turn].call;
            (&earlier.agent_name, &earlier.model) == (&turn.call.agent_name, &turn.call.model)
        };
        let tried = self.openings.get(&(turn.call.trace_id, first.match_hash)).copied().filter(is_same_caller);
        let quoted =
            || self.children.get(&(None, first.match_hash)).copied().filter(|&root| self.nodes[root].recovered);
        tried.or_else(quoted).map(Start::at)
    }
}
