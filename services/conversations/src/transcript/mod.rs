//! Stitches the calls of a conversation into a transcript.
//!
//! [`tree`] grows a tree of messages for each thread of calls that quote one another. [`layout`] picks the main line
//! and sets the rest aside as branches.

mod layout;
mod order;
mod tree;

use schemars::JsonSchema;
use serde::Serialize;

pub(crate) use self::tree::Node;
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
}

/// A message of the main line, with the branches that hang on it. The numbers are places in [`Transcript::nodes`].
pub(crate) struct Step {
    pub node: usize,
    pub branches: Vec<(BranchKind, Vec<usize>)>,
}

pub(crate) struct Transcript {
    /// By their links, and then by time.
    pub turns: Vec<Turn>,
    pub nodes: Vec<Node>,
    pub main_line: Vec<Step>,
}

impl Transcript {
    pub fn stitch(mut turns: Vec<Turn>) -> Self {
        turns.retain(|turn| turn.call.is_spoken());
        let turns = order::by_links_then_time(turns);
        let nodes = tree::grow(&turns);
        let main_line = layout::main_line(&turns, &nodes);
        Self { turns, nodes, main_line }
    }
}
