//! What a key remembers of its reply and of the messages around it. It is stored, so a tag is never reused.
//!
//! The first release wrote tags 1 to 7. Where a later field is zero or empty, it is unknown.

use prost::Message;
use spanloom_model::envelope::{MessageFingerprint, MessageKind};

use crate::containment::{sketch_of_quotation, sketch_of_reply};
use crate::embedded::HISTORY_END_SENTENCES;
use crate::sentence::{Sentence, collect_with_capacity, keep_ends, spoken};

/// How many replies before the question a key remembers. Each takes eight bytes of every stored key, and three in a
/// row already earn nearly a sure match.
pub(crate) const EARLIER_REPLIES: usize = 3;
/// A tool call's ID is random, so it counts as a long sentence of this many bytes does.
const TOOL_REQUEST_LENGTH: u32 = 64;
/// A template puts the user's own words near the start or the end of a question, and more often the end.
pub(crate) const QUESTION_FIRST_SENTENCES: usize = 4;
const QUESTION_LAST_SENTENCES: usize = 16;
/// An exchange or two before the question.
const LEAD_IN_SENTENCES: usize = 8;
/// Two words, in any script.
const SMALL_QUESTION_LETTERS: u32 = 10;
/// Five words. A shorter question, such as "Yes, that works", may be the same in two conversations by chance.
const DISTINCTIVE_QUESTION_BYTES: u32 = 24;

#[derive(Clone, PartialEq, Message)]
pub struct MatchContext {
    /// The low half of the hash of the question that the reply answers. Zero if there is none.
    #[prost(fixed32, tag = "1")]
    pub(crate) question: u32,
    /// The Bloom filter of that question's words: low and high half.
    #[prost(fixed64, tag = "2")]
    pub(crate) words_low: u64,
    #[prost(fixed64, tag = "3")]
    pub(crate) words_high: u64,
    /// The low halves of the hashes of the replies before the question, latest first.
    #[prost(fixed32, repeated, tag = "4")]
    pub(crate) earlier: Vec<u32>,
    /// The hash of the reply's ending, if it is longer than the opening that the key stands for.
    #[prost(fixed32, tag = "5")]
    pub(crate) ending: u32,
    /// How many bytes of normalised text the key stands for.
    #[prost(uint32, tag = "6")]
    pub(crate) length: u32,
    #[prost(bool, tag = "7")]
    pub(crate) is_tool_request: bool,

    /// The low half of the reply's hash, for a key that is found by an anchor.
    #[prost(fixed32, tag = "8")]
    pub(crate) opening: u32,
    /// The hash of all the reply, if it is longer than its opening.
    #[prost(fixed32, tag = "9")]
    pub(crate) whole: u32,
    /// The reply's [`Sentence`]s.
    #[prost(fixed64, repeated, tag = "10")]
    pub(crate) sentences: Vec<u64>,
    /// The short hashes of the question's sentences.
    #[prost(uint32, repeated, tag = "11")]
    pub(crate) question_sentences: Vec<u32>,
    /// An [`EarlierExchange`] for each of `earlier`.
    #[prost(fixed32, repeated, tag = "12")]
    pub(crate) earlier_exchanges: Vec<u32>,
    /// The low half of the hash of the last tool request between the question and the reply.
    #[prost(fixed32, tag = "13")]
    pub(crate) tool_round: u32,
    /// The hash of the start of the system prompt.
    #[prost(fixed32, tag = "14")]
    pub(crate) instructions: u32,

    /// This and the next six are for a give. The short hashes of the sentences before the question, and of those
    /// that end the history which its prompt embeds.
    #[prost(uint32, repeated, tag = "15")]
    pub(crate) lead_in: Vec<u32>,
    /// Those of the question of the turn's first call, if that is another. It has the user's own words where this
    /// call got them rewritten.
    #[prost(uint32, repeated, tag = "16")]
    pub(crate) first_question_sentences: Vec<u32>,
    /// The model was asked for a summary.
    #[prost(bool, tag = "17")]
    pub(crate) is_summary: bool,
    /// All of the reply was in its own prompt.
    #[prost(bool, tag = "18")]
    pub(crate) repeats_prompt: bool,
    #[prost(bool, tag = "19")]
    pub(crate) is_first_turn: bool,
    #[prost(bool, tag = "20")]
    pub(crate) is_stock: bool,
    /// A framework made the call for its own ends, such as a title or a memory.
    #[prost(bool, tag = "21")]
    pub(crate) is_side_call: bool,

    /// This and the next two are for a need. The low half of the hash of the question that follows the reply.
    #[prost(fixed32, tag = "22")]
    pub(crate) next_question: u32,
    /// The prompt ends with the start of a reply, for the model to go on from.
    #[prost(bool, tag = "23")]
    pub(crate) has_prefill: bool,
    /// Where a reply may be embedded, in order.
    #[prost(message, repeated, tag = "24")]
    pub(crate) passages: Vec<Passage>,

    /// For a give. Those of `question_sentences` that its prompt has twice, as when it is asked one of its own examples.
    #[prost(uint32, repeated, tag = "25")]
    pub(crate) example_sentences: Vec<u32>,
    /// The question is a word or two.
    #[prost(bool, tag = "26")]
    pub(crate) is_small_question: bool,
    /// For a give. The hash of the label that the question starts with, such as `Proofread`.
    #[prost(fixed32, tag = "27")]
    pub(crate) question_label: u32,
}

/// A user or system message.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Passage {
    /// Its [`Sentence`]s, with the labels.
    #[prost(fixed64, repeated, tag = "1")]
    pub sentences: Vec<u64>,
    #[prost(bool, tag = "2")]
    pub is_system: bool,
    /// How many messages of the prompt come after it.
    #[prost(uint32, tag = "3")]
    pub later_messages: u32,
    #[prost(bool, tag = "4")]
    pub speaks_of_summary: bool,
}

/// What tells two earlier exchanges apart, beside the openings of their replies. A hash that is zero is unknown.
#[derive(Clone, Copy, Default)]
pub(crate) struct EarlierExchange {
    /// 11 bits.
    pub question: u32,
    pub is_question_distinctive: bool,
    /// 10 bits of the hash of the whole reply.
    pub whole: u32,
    /// 10 bits: the hash of the reply's first letters.
    pub head: u32,
}

/// To so many bits. Only zero gives zero.
fn reduce(hash: u32, bits: u32) -> u32 {
    if hash == 0 { 0 } else { 1 + hash % ((1 << bits) - 1) }
}

impl EarlierExchange {
    /// The form in which it has the low half of a question's hash.
    pub fn question_of(hash: u32) -> u32 {
        reduce(hash, 11)
    }

    fn new(question: Option<&MessageFingerprint>, reply: &MessageFingerprint) -> Self {
        Self {
            question: Self::question_of(question.map_or(0, |question| question.key as u32)),
            is_question_distinctive: question.is_some_and(|question| question.weight >= DISTINCTIVE_QUESTION_BYTES),
            whole: reduce(reply.whole, 10),
            head: spoken(&reply.sentences).next().map_or(0, Sentence::head),
        }
    }

    fn pack(self) -> u32 {
        self.question << 21 | u32::from(self.is_question_distinctive) << 20 | self.whole << 10 | self.head
    }

    fn unpack(bits: u32) -> Self {
        let is_question_distinctive = bits >> 20 & 1 == 1;
        Self { question: bits >> 21, is_question_distinctive, whole: bits >> 10 & 0x3ff, head: bits & 0x3ff }
    }
}

/// The messages of a prompt, or those before one of them.
pub(crate) type Messages<'a> = [&'a MessageFingerprint];

pub(crate) fn last_question(messages: &Messages<'_>) -> Option<usize> {
    messages.iter().rposition(|message| message.kind() == MessageKind::Question)
}

pub(crate) fn instructions(prompt: &Messages<'_>) -> u32 {
    prompt.iter().find(|message| message.kind() == MessageKind::System).map_or(0, |system| system.whole)
}

/// Zero if it was not split into sentences.
fn letters(message: &MessageFingerprint) -> u32 {
    message.sentences.iter().map(|bits| Sentence(*bits).letters()).sum()
}

fn question_sentences(question: &MessageFingerprint) -> Vec<u32> {
    let mut hashes =
        collect_with_capacity(question.sentences.len(), spoken(&question.sentences).map(Sentence::short_hash));
    keep_ends(&mut hashes, QUESTION_FIRST_SENTENCES, QUESTION_LAST_SENTENCES);
    hashes
}

impl MatchContext {
    /// Of a reply that a call gave to `prompt`. `first_question` is that of the turn's first call.
    pub(crate) fn of_give(
        prompt: &Messages<'_>,
        reply: &MessageFingerprint,
        first_question: Option<&MessageFingerprint>,
    ) -> Self {
        let mut context = Self::of(prompt, reply);
        context.sentences = sketch_of_reply(&reply.sentences);
        context.instructions = instructions(prompt);
        let is_in_prompt = |said: Sentence| {
            prompt.iter().rev().any(|message| spoken(&message.sentences).any(|sent| sent.hash() == said.hash()))
        };
        for bits in context.sentences.iter_mut().filter(|bits| is_in_prompt(Sentence(**bits))) {
            *bits = Sentence(*bits).marked_as_stock().0;
        }
        context.repeats_prompt = !context.sentences.is_empty() && spoken(&context.sentences).all(Sentence::is_stock);
        if context.earlier.is_empty() {
            let sent = prompt.iter().flat_map(|message| spoken(&message.sentences)).map(Sentence::short_hash);
            let is_there_twice = |hash: &u32| sent.clone().filter(|sent| sent == hash).nth(1).is_some();
            context.example_sentences = context.question_sentences.iter().copied().filter(is_there_twice).collect();
        }
        let question = last_question(prompt);
        let first_piece = question.and_then(|index| prompt[index].sentences.first()).map(|bits| Sentence(*bits));
        context.question_label = first_piece.filter(|piece| piece.is_label()).map_or(0, Sentence::hash);
        let before = prompt[..question.unwrap_or(prompt.len())].iter().flat_map(|message| spoken(&message.sentences));
        context.lead_in =
            collect_with_capacity(LEAD_IN_SENTENCES, before.rev().take(LEAD_IN_SENTENCES).map(Sentence::short_hash));
        // The system prompt of a chat may tell the model to sum up its sources in every reply.
        let is_chat = !context.earlier.is_empty() && first_question.is_none();
        let system = prompt.iter().filter(|message| message.kind() == MessageKind::System && !is_chat);
        context.is_summary = system.chain(question.map(|index| &prompt[index])).any(|one| one.asks_for_summary);
        let first_question = first_question.map(question_sentences);
        context.first_question_sentences =
            first_question.filter(|first| *first != context.question_sentences).unwrap_or_default();
        context
    }

    /// Of the reply at `index` in `prompt`.
    pub(crate) fn of_need(prompt: &Messages<'_>, index: usize) -> Self {
        let mut context = Self::of(&prompt[..index], prompt[index]);
        context.sentences = sketch_of_quotation(&prompt[index].sentences);
        context.instructions = instructions(prompt);
        // Most scripts take several bytes for a letter.
        if !context.is_tool_request && !context.sentences.is_empty() && context.ending == 0 {
            context.length = context.length.min(letters(prompt[index]));
        }
        let next_question = prompt[index..].iter().find(|message| message.kind() == MessageKind::Question);
        context.next_question = next_question.map_or(0, |question| question.key as u32);
        context
    }

    fn of(before: &Messages<'_>, reply: &MessageFingerprint) -> Self {
        let mut context = Self {
            opening: reply.key as u32,
            whole: reply.whole,
            ending: reply.ending,
            length: reply.weight,
            ..Self::default()
        };
        if reply.kind() == MessageKind::ToolRequest {
            context.length = context.length.max(TOOL_REQUEST_LENGTH);
            context.is_tool_request = true;
        }
        let question = last_question(before);
        let rounds = &before[question.unwrap_or(0)..];
        let request = rounds.iter().rfind(|message| message.kind() == MessageKind::ToolRequest);
        context.tool_round = request.map_or(0, |request| request.key as u32);
        let Some(index) = question else { return context };
        let question = before[index];
        context.question = question.key as u32;
        context.words_low = question.words_low;
        context.words_high = question.words_high;
        context.question_sentences = question_sentences(question);
        context.is_small_question = (1..=SMALL_QUESTION_LETTERS).contains(&letters(question));
        let is_reply = |place: &usize| before[*place].kind() == MessageKind::Reply && before[*place].key != 0;
        for place in (0..index).rev().filter(is_reply).take(EARLIER_REPLIES) {
            let asked = last_question(&before[..place]).map(|asked| before[asked]);
            context.earlier.push(before[place].key as u32);
            context.earlier_exchanges.push(EarlierExchange::new(asked, before[place]).pack());
        }
        context
    }

    /// The labels in its passages that have text after them.
    pub(crate) fn labels_with_text(&self) -> impl Iterator<Item = Sentence> {
        let pairs = self.passages.iter().flat_map(|passage| passage.sentences.windows(2));
        pairs.filter(|pair| !Sentence(pair[1]).is_label()).map(|pair| Sentence(pair[0])).filter(|one| one.is_label())
    }

    pub(crate) fn words(&self) -> u128 {
        u128::from(self.words_high) << 64 | u128::from(self.words_low)
    }

    pub(crate) fn add_to_lead_in(&mut self, hashes: impl Iterator<Item = u32>) {
        for hash in hashes {
            if !self.lead_in.contains(&hash) && self.lead_in.len() < LEAD_IN_SENTENCES + HISTORY_END_SENTENCES {
                self.lead_in.push(hash);
            }
        }
    }

    pub(crate) fn earlier_exchange(&self, index: usize) -> EarlierExchange {
        self.earlier_exchanges.get(index).copied().map(EarlierExchange::unpack).unwrap_or_default()
    }

    /// The question's sentences, and then those of the turn's first question.
    pub(crate) fn questions(&self) -> [&[u32]; 2] {
        [&self.question_sentences, &self.first_question_sentences]
    }
}
