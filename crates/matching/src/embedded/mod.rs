//! Finds and weighs a reply inside the user and system messages of a prompt.
//!
//! [`locate`] finds each place that has it. There it is weighed as part of an [`exchange`], or else [`alone`].

mod alone;
mod exchange;
mod locate;

use std::cmp::Reverse;

use spanloom_model::Millis;
use spanloom_model::record::HistoryEvidence;

use self::locate::{Line, Quotation, letters};
use crate::context::Passage;
use crate::{Fit, MatchContext, Score, Sequel};

/// How many places are weighed in a prompt that has the reply, or a stock phrase of it, many times. They are the last.
const MAX_PLACES: usize = 16;

/// Where in a prompt a reply is embedded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Embedding {
    /// How many messages of the prompt come after the one that has it.
    pub later_messages: usize,
    /// What that message adds to the conversation.
    pub remainder: Remainder,
    /// No further exchange seems to follow it.
    pub(crate) is_last: bool,
    /// How many sentences of the prompt come after it.
    pub(crate) later_sentences: usize,
    /// The hash of the label before it, such as `AI`.
    pub(crate) label: Option<u32>,
}

/// What is new in a message that holds an earlier reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remainder {
    Nothing,
    /// Its last so many sentences and labels. See [`crate::text_of_last`].
    Last(usize),
    /// What is new cannot be told from the rest.
    All,
}

/// One place in a prompt that has some of a reply.
struct Place<'a> {
    give: &'a MatchContext,
    need: &'a MatchContext,
    /// All of the prompt's.
    lines: &'a [Line],
    quotation: &'a Quotation,
    /// From the reply to the prompt.
    gap: Millis,
}

pub(crate) fn fit(give: &MatchContext, need: &MatchContext, gap: Millis) -> Option<Fit> {
    let lines = locate::lines(&need.passages);
    let quotations = locate::quotations(&give.sentences, &lines);
    // The model repeated a text of its own prompt. A prompt that has it only once has the original.
    let is_echo = give.repeats_prompt && quotations.iter().filter(|quotation| quotation.is_whole).count() < 2;
    if is_echo && !give.is_summary {
        return None;
    }
    let places =
        quotations.iter().rev().take(MAX_PLACES).map(|quotation| Place { give, need, lines: &lines, quotation, gap });
    // Of equal ones this takes the first, which is the last in the prompt.
    places.filter_map(|place| place.weigh()).min_by_key(|fit| Reverse(fit.score))
}

impl Place<'_> {
    fn before(&self) -> &[Line] {
        &self.lines[..self.quotation.lines.start]
    }

    /// It is never empty.
    fn quoted(&self) -> &[Line] {
        &self.lines[self.quotation.lines.clone()]
    }

    fn after(&self) -> &[Line] {
        &self.lines[self.quotation.lines.end..]
    }

    fn passage(&self) -> &Passage {
        &self.need.passages[self.quoted()[0].passage]
    }

    /// All the lines of that passage.
    fn message(&self) -> &[Line] {
        let passage = self.quoted()[0].passage;
        let start = self.lines.partition_point(|line| line.passage < passage);
        &self.lines[start..self.lines.partition_point(|line| line.passage <= passage)]
    }

    /// Whether the call that gave the reply was sent this line too.
    fn was_in_prompt(&self, line: &Line) -> bool {
        let hash = line.sentence.short_hash();
        self.give.lead_in.contains(&hash) || self.give.questions().iter().any(|question| question.contains(&hash))
    }

    fn weigh(&self) -> Option<Fit> {
        let (points, evidence, remainder) = match self.as_exchange() {
            Some(exchange) => (exchange.points, HistoryEvidence::EmbeddedExchange, self.after_exchange(exchange.asker)),
            None => {
                let evidence = self.as_reply_alone()?;
                (alone::POINTS, evidence, self.beside_reply(evidence))
            }
        };
        // A call for a title has other instructions than the chat, in its system prompt or at the start of its message.
        let caller = u64::from(self.need.instructions) << 32 | u64::from(self.lines[0].sentence.hash());
        let next = self.after().iter().find(|line| !line.is_small()).or(self.after().first());
        Some(Fit {
            embedding: Some(self.embedding(remainder)),
            sequel: next.map(|line| Sequel { caller, question: line.sentence.hash() }),
            ..Fit::new(Score(points), Some(evidence))
        })
    }

    fn is_in_last_message(&self) -> bool {
        self.quoted()[0].passage + 1 == self.need.passages.len()
    }

    /// `asker` is the label before the reply's own question.
    fn after_exchange(&self, asker: Option<u32>) -> Remainder {
        if !self.is_in_last_message() {
            return Remainder::Nothing;
        }
        let Some(next) = self.after().first() else {
            // The new question may come before the history.
            let before = &self.message()[..self.message().len() - self.quoted().len()];
            return if before.iter().all(|line| self.was_in_prompt(line)) {
                Remainder::Nothing
            } else {
                Remainder::All
            };
        };
        let asks_again = next.opens && asker.is_some() && next.speaker == asker;
        if asks_again || self.after().iter().any(|line| !self.was_in_prompt(line)) {
            let last = &self.lines[self.quotation.lines.end - 1];
            Remainder::Last(self.passage().sentences.len() - last.place - 1)
        } else {
            Remainder::All
        }
    }

    fn beside_reply(&self, evidence: HistoryEvidence) -> Remainder {
        let is_mostly_reply = 2 * letters(self.quoted()) >= letters(self.message());
        // The words around a summary are the app's, but those around a forwarded reply are the next agent's task.
        let is_framed_summary = evidence == HistoryEvidence::Summary && is_mostly_reply && !self.is_in_last_message();
        if is_framed_summary || self.message().len() == self.quoted().len() {
            Remainder::Nothing
        } else {
            Remainder::All
        }
    }

    fn embedding(&self, remainder: Remainder) -> Embedding {
        let start = &self.quoted()[0];
        let is_further_reply = |line: &Line| line.opens && line.speaker.is_some() && line.speaker == start.speaker;
        let later_user_messages = self.need.passages[start.passage + 1..].iter().filter(|one| !one.is_system).count();
        Embedding {
            later_messages: self.passage().later_messages as usize,
            remainder,
            is_last: later_user_messages <= 1 && !self.after().iter().any(is_further_reply),
            later_sentences: self.after().len(),
            label: start.speaker.filter(|_| start.opens),
        }
    }
}
