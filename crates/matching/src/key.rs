//! The keys by which turns find one another. They are stored, so a tag is never reused.

use prost::{Enumeration, Message};
use spanloom_model::{Digest, Millis};

use crate::sentence::keep_ends;
use crate::{Embedding, MatchContext};

/// So many of a prompt's last sentences are stored for a turn that may come late: an exchange or two, and a template's end.
const STORED_PROMPT_SENTENCES: usize = 48;
/// A stored need is listed under so many of its anchors. Each costs a write.
const STORED_NEED_ANCHORS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Enumeration)]
#[repr(i32)]
pub enum KeyKind {
    /// A reply or a tool request, which later prompts quote.
    Reply = 0,
    /// The provider's ID of a response, which a later call names as its previous one.
    ResponseId = 1,
    /// The question of a first turn that failed, which its retry asks again.
    Retry = 2,
    /// A conversation ID that a library made up. Every turn that has it both gives and needs it.
    MintedId = 3,
    /// Only a need: user and system messages, in which a [`KeyKind::Reply`] may be embedded. It has anchors and no hash.
    Embedded = 4,
}

/// A key that a call gives or needs. A give and a need can meet if their `kind` and `hash` are equal, or if they have
/// an anchor in common.
#[derive(Clone, PartialEq, Message)]
pub struct LinkKey {
    #[prost(enumeration = "KeyKind", tag = "1")]
    pub kind: i32,
    /// Zero if it is found by its anchors alone.
    #[prost(fixed64, tag = "2")]
    pub hash: u64,
    /// By the sender's clock: when the giving call ended, or the needing call started.
    #[prost(int64, tag = "3")]
    pub time: Millis,
    #[prost(message, required, tag = "4")]
    pub context: MatchContext,
    /// The ID of the call's `response` record.
    #[prost(bytes = "vec", tag = "5")]
    pub call: Vec<u8>,
    #[prost(string, tag = "6")]
    pub response_id: String,
    /// For a need, how many later replies the prompt quotes. The last reply of a prompt has depth 0.
    #[prost(uint32, tag = "7")]
    pub depth: u32,
    /// Hashes of single sentences, by which a quotation that is not exact finds its reply. A give has at most two. A
    /// need has those that a give may have chosen, the likeliest first.
    #[prost(fixed32, repeated, tag = "8")]
    pub anchors: Vec<u32>,
}

impl LinkKey {
    pub fn minted_id(id: &str, time: Millis) -> Self {
        Self { kind: KeyKind::MintedId.into(), hash: hash_id(id), time, ..Self::default() }
    }

    /// Whether this need stands for the turn just before its own. Those are looked up first, and nearly always suffice.
    pub fn is_latest(&self) -> bool {
        self.depth == 0
    }

    /// Whether this need shows that an earlier turn exists. A first question may or may not be a retry, a minted ID
    /// may or may not have been used before, and any text may or may not hold a reply.
    pub fn implies_earlier_turn(&self) -> bool {
        matches!(self.kind(), KeyKind::Reply | KeyKind::ResponseId)
    }

    /// Whether a give that meets this need is of the turn before, as opposed to a failed try or a turn with the same
    /// minted ID.
    pub fn is_met_by_earlier_turn(&self) -> bool {
        self.implies_earlier_turn() || self.is_history()
    }

    /// Whether the key stands for words, which two people may share. An ID is unique in its project.
    pub fn is_text(&self) -> bool {
        matches!(self.kind(), KeyKind::Reply | KeyKind::Retry | KeyKind::Embedded)
    }

    /// Whether it gives or needs something that the model wrote.
    pub fn is_history(&self) -> bool {
        matches!(self.kind(), KeyKind::Reply | KeyKind::Embedded)
    }

    pub fn is_tool_request(&self) -> bool {
        self.context.is_tool_request
    }

    /// Whether another call has given this same reply, so that its list may be too full to keep it.
    pub fn is_stock(&self) -> bool {
        self.context.is_stock
    }

    /// Whether this need has what another agent may have said since the reply that its prompt quotes last.
    pub fn has_several_messages(&self) -> bool {
        self.context.passages.iter().filter(|passage| !passage.is_system).count() > 1
    }

    /// Whether this need has what may be the words of two speakers: in two messages, or under two labels.
    pub fn may_have_several_speakers(&self) -> bool {
        self.has_several_messages() || self.context.labels_with_text().nth(1).is_some()
    }

    /// The anchors under which it is stored.
    pub fn stored_anchors(&self) -> &[u32] {
        &self.anchors[..self.anchors.len().min(STORED_NEED_ANCHORS)]
    }

    /// A copy of bounded size, to be stored.
    pub fn abridged(&self) -> Self {
        let mut key = self.clone();
        let mut room = STORED_PROMPT_SENTENCES;
        for passage in key.context.passages.iter_mut().rev() {
            keep_ends(&mut passage.sentences, 0, room);
            room -= passage.sentences.len();
        }
        key.context.passages.retain(|passage| !passage.sentences.is_empty());
        key
    }

    /// A smaller copy, to be stored under its hash alone. There a short reply can meet only its equal.
    pub fn for_exact_quotations(&self) -> Self {
        let mut key = self.clone();
        let context = &mut key.context;
        context.lead_in = Vec::new();
        context.example_sentences = Vec::new();
        if context.ending == 0 {
            context.sentences = Vec::new();
        }
        key
    }

    /// Whether this give has to be found by its anchors even in an app that quotes exactly. A summary comes back inside
    /// another message. And the list of a stock hash may drop it, which matters if it is a stock opening, or if
    /// the replies before it are the same.
    pub fn depends_on_anchors(&self) -> bool {
        let context = &self.context;
        let has_no_other = context.earlier.iter().all(|earlier| *earlier == context.opening);
        if context.is_tool_request {
            return false;
        }
        context.is_summary || (context.is_stock && (context.ending != 0 || has_no_other))
    }

    /// Notes where the history ended in this give's prompt. Retrieved text may have stood between it and the question.
    pub fn note_history(&mut self, embedding: &Embedding) {
        self.context.add_to_lead_in(embedding.history_end.into_iter().flatten());
    }

    /// Notes that this give's turn has continued no other. One that quotes replies may only have come early.
    pub fn mark_as_first_turn(&mut self) {
        self.context.is_first_turn = self.kind() == KeyKind::Reply && self.context.earlier.is_empty();
    }
}

/// The stored form of an ID. Zero for an empty one.
pub fn hash_id(id: &str) -> u64 {
    if id.is_empty() { 0 } else { Digest::of(&[id.as_bytes()]).short() }
}
