//! Finds and weighs a reply inside the user and system messages of a prompt.
//!
//! [`locate`] finds each place that has it. There it is weighed as part of an [`exchange`], or else [`alone`].
//! [`remainder`] tells what else its message has.

mod alone;
mod exchange;
mod locate;
mod remainder;

use std::cmp::Reverse;

use spanloom_model::Millis;
use spanloom_model::record::HistoryEvidence;

use self::exchange::{AGREEING_SENTENCES, Exchange};
use self::locate::{Line, Quotation};
pub use self::remainder::Remainder;
use crate::context::Passage;
use crate::{Fit, MatchContext, Score, Sequel};

/// How many places are weighed in a prompt that has the reply, or a stock phrase of it, many times. They are the last.
const MAX_PLACES: usize = 16;
/// As many as are compared before a question, and as many again for what an app may have added to the reply.
pub(crate) const HISTORY_END_SENTENCES: usize = 2 * AGREEING_SENTENCES as usize;

/// Where in a prompt a reply is embedded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Embedding {
    /// How many messages of the prompt come after the one that has it.
    pub later_messages: usize,
    /// What that message adds to the conversation.
    pub remainder: Remainder,
    /// No further exchange seems to follow it.
    pub(crate) is_last: bool,
    /// The hash of the label before it, such as `AI`.
    pub(crate) label: Option<u32>,
    /// The short hashes of the sentences around its end, which the next prompt will have before this one's question.
    pub(crate) history_end: [Option<u32>; HISTORY_END_SENTENCES],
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
    let sums_up_chat = give.is_summary && !give.earlier.is_empty() && give.sentences.len() > 1;
    if is_echo && !sums_up_chat {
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

    /// Many first turns have had these lines, and they follow no question of the user's own. Or they only resemble the
    /// reply, and its own prompt had them too.
    fn is_in_template(&self, exchange: Option<&Exchange>) -> bool {
        let is_in_own_prompt = !self.quotation.is_whole && self.quoted().iter().all(|line| self.was_in_prompt(line));
        let is_common = |lines: &[Line]| lines.iter().all(|line| line.sentence.is_stock());
        // Turns that are read out of order seem to be first ones, so a stock reply in them is counted as a template.
        // But no template has the user's own question right before it.
        let answers_user = exchange.is_some_and(|exchange| {
            let follows_directly = exchange.is_adjacent && self.quotation.is_whole && self.quoted()[0].opens;
            follows_directly && !is_common(&self.lines[exchange.question.clone()])
        });
        (is_common(self.quoted()) && !answers_user) || (is_in_own_prompt && self.give.is_first_turn)
    }

    fn weigh(&self) -> Option<Fit> {
        let exchange = self.as_exchange();
        if self.is_in_template(exchange.as_ref()) {
            return None;
        }
        let (points, evidence, remainder) = match exchange {
            Some(exchange) => (exchange.points, HistoryEvidence::EmbeddedExchange, self.remainder_after(&exchange)),
            None => {
                let evidence = self.as_reply_alone()?;
                (alone::POINTS, evidence, self.remainder_beside(evidence))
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

    fn embedding(&self, remainder: Remainder) -> Embedding {
        let start = &self.quoted()[0];
        let is_further_reply = |line: &Line| line.opens && line.speaker.is_some() && line.speaker == start.speaker;
        let later_user_messages = self.need.passages[start.passage + 1..].iter().filter(|one| !one.is_system).count();
        let up_to_end = self.lines[..self.quotation.lines.end].iter().rev().filter(|line| !line.is_small());
        let added = self.after().iter().take_while(|line| !line.opens).filter(|line| !line.is_small());
        let mut around_end = up_to_end.take(AGREEING_SENTENCES as usize).chain(added);
        Embedding {
            history_end: std::array::from_fn(|_| around_end.next().map(|line| line.sentence.short_hash())),
            later_messages: self.passage().later_messages as usize,
            remainder,
            is_last: later_user_messages <= 1 && !self.after().iter().any(is_further_reply),
            label: start.speaker.filter(|_| start.opens),
        }
    }
}
