//! Stitches the calls of a conversation into a transcript.
//!
//! [`tree`] builds a tree of messages for each thread of calls that quote one another. [`layout`] picks the main line
//! and sets the rest aside as branches.

mod layout;
mod order;
mod quotations;
mod tree;

use schemars::JsonSchema;
use serde::Serialize;

pub(crate) use self::tree::Node;
use crate::content::MessageRef;
use crate::stored::Turn;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum BranchKind {
    /// Another reply to the same input.
    Regenerated,
    /// Another user message in this one's place.
    Edited,
    /// A call made on the side, such as a guardrail, a title or a sub-agent.
    SideCall,
    /// Exchanges that open the prompts of many conversations, and that no call made.
    Examples,
}

/// An index into [`Transcript::nodes`].
pub(crate) type NodeIndex = usize;
/// An index into [`Transcript::turns`].
pub(crate) type TurnIndex = usize;

/// A message of the main line, with the branches that are shown beside it.
pub(crate) struct Step {
    pub node: NodeIndex,
    pub branches: Vec<Branch>,
}

/// Messages that are not on the main line.
pub(crate) struct Branch {
    pub kind: BranchKind,
    pub nodes: Vec<NodeIndex>,
}

pub(crate) struct Transcript {
    /// By their links, and then by time.
    pub turns: Vec<Turn>,
    pub nodes: Vec<Node>,
    pub main_line: Vec<Step>,
}

impl Transcript {
    pub fn stitch(mut turns: Vec<Turn>) -> Self {
        turns.retain(|turn| turn.call.is_chat());
        let mut turns = order::by_links_then_time(turns);
        quotations::recognise(&mut turns);
        let nodes = tree::build(&turns);
        let main_line = layout::main_line(&turns, &nodes);
        Self { turns, nodes, main_line }
    }

    /// The messages at the start that are known only from a prompt.
    pub fn recovered_opening(&self) -> impl Iterator<Item = &MessageRef> {
        let steps = self.main_line.iter().take_while(|step| step.branches.is_empty());
        steps.map(|step| &self.nodes[step.node]).take_while(|node| node.recovered).flat_map(|node| &node.message)
    }

    /// Moves the first messages to a branch.
    pub fn set_examples_aside(&mut self, count: usize) {
        if (1..self.main_line.len()).contains(&count) {
            let examples = self.main_line.drain(..count).map(|step| step.node).collect();
            self.main_line[0].branches.insert(0, Branch { kind: BranchKind::Examples, nodes: examples });
        }
    }
}
