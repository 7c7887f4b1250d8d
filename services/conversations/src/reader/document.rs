//! A conversation with its transcript.

use schemars::JsonSchema;
use serde::Serialize;
use spanloom_model::{Digest, Nanos, TraceId};
use spanloom_store::StoreError;

use super::ConversationReader;
use super::feedback::attach;
use super::message::Message;
use crate::amendments::Amendments;
use crate::examples;
use crate::storage::{ConversationEntries, MergeGroup, MessageHome};
use crate::stored::{Call, Feedback, is_false};
use crate::summary::Summary;
use crate::transcript::{self, BranchKind, Step, Transcript};

#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "Conversation")]
pub(crate) struct Document {
    #[serde(flatten)]
    summary: Summary,
    /// All of the conversation's feedback, oldest first.
    feedback: Vec<Feedback>,
    /// The length of the main line, over all pages.
    message_count: usize,
    /// The main line of the transcript, without system prompts.
    messages: Vec<Entry>,
    /// Leads to the next messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    next_cursor: Option<String>,
}

#[derive(Debug, Serialize, JsonSchema)]
#[schemars(rename = "TranscriptMessage")]
struct Entry {
    #[serde(flatten)]
    message: Message,
    id: Digest,
    /// The start of the call that brought the message.
    time: Nanos,
    trace_id: TraceId,
    /// Its own call never arrived, and it was filled in from a later prompt.
    #[serde(skip_serializing_if = "is_false")]
    recovered: bool,
    /// The calls that gave this reply. A call with no reply, such as a failed one, is on the last message it sent.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    calls: Vec<Call>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    feedback: Vec<Feedback>,
    /// What this message replaced, the side calls made next to it, and the examples before it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    branches: Vec<Branch>,
}

#[derive(Debug, Serialize, JsonSchema)]
struct Branch {
    kind: BranchKind,
    messages: Vec<Entry>,
}

impl ConversationReader {
    pub(super) fn document(
        &self,
        group: &MergeGroup,
        skip: usize,
        limit: usize,
    ) -> Result<Option<Document>, StoreError> {
        let Some(summary) = group.summary() else { return Ok(None) };
        let (transcript, mut feedback) = self.transcript(group)?;
        let judged = attach(&transcript, &mut feedback);
        let Transcript { turns, nodes, main_line } = &transcript;
        let page: Vec<&Step> = main_line.iter().skip(skip).take(limit).collect();

        let in_branches = page.iter().flat_map(|step| &step.branches).flat_map(|branch| &branch.nodes);
        let wanted = page.iter().map(|step| &step.node).chain(in_branches).filter_map(|&node| {
            let call = &turns[nodes[node].turn].call;
            let home = MessageHome { conversation_id: call.conversation_id.as_deref(), trace_id: call.trace_id };
            Some((home, nodes[node].message?.digest))
        });
        let bodies = self.storage.bodies(&group.survivor.tenant, wanted)?;

        let entry = |index: usize, branches| {
            let node = &nodes[index];
            let call = &turns[node.turn].call;
            Entry {
                message: Message::of(node.role(), node.message.map(|message| message.digest), &bodies),
                id: node.id,
                time: call.time,
                trace_id: call.trace_id,
                recovered: node.recovered,
                calls: node.ending_turns.iter().map(|&turn| turns[turn].call.clone()).collect(),
                feedback: judged.get(&index).cloned().unwrap_or_default(),
                branches,
            }
        };
        let branch = |branch: &transcript::Branch| Branch {
            kind: branch.kind,
            messages: branch.nodes.iter().map(|&node| entry(node, Vec::new())).collect(),
        };
        let messages = page.iter().map(|step| entry(step.node, step.branches.iter().map(branch).collect())).collect();
        let next = skip.saturating_add(limit);
        let next_cursor = (next < main_line.len()).then(|| next.to_string());
        Ok(Some(Document { summary, feedback, message_count: main_line.len(), messages, next_cursor }))
    }

    fn transcript(&self, group: &MergeGroup) -> Result<(Transcript, Vec<Feedback>), StoreError> {
        let ConversationEntries { mut turns, mut feedback, mut amendments, .. } = self.storage.entries(group)?;
        Feedback::keep_current(&mut feedback);
        let amendments = Amendments::new(&mut amendments);
        turns.iter_mut().for_each(|turn| amendments.apply_to_turn(turn));
        let mut transcript = Transcript::stitch(turns);
        let openings = examples::openings(transcript.recovered_opening());
        transcript.set_examples_aside(examples::count(&openings, &self.storage.others_opening_with(group, &openings)?));
        Ok((transcript, feedback))
    }
}
