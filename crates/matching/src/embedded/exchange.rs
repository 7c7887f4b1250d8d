//! Weighs an embedded reply that comes after its own question.

use std::ops::Range;

use spanloom_model::Millis;

use super::Place;
use super::locate::{Line, SMALL_LETTERS, letters};
use crate::score::{SENTENCE_LETTERS, length_points};
use crate::sentence::STUB_LETTERS;

/// As for a reply that is a message.
const QUESTION: i32 = 3;
/// One such as "yes please" is common.
const SMALL_QUESTION: i32 = 2;
/// Some of the reply is missing or changed.
const PARTIAL_REPLY: i32 = -1;
/// So that of two places, the one right after the question is taken.
const APART_FROM_QUESTION: i32 = -1;
/// With no history to speak for it, so much has to be left of such a reply: more than a value in JSON.
const PARTIAL_REPLY_LETTERS: u32 = 9;
/// The same after a small question.
const PARTIAL_REPLY_LETTERS_AFTER_SMALL: u32 = 16;
/// So many lines may be a header that each message has, such as its date and sender.
const MAX_HEADER_LINES: usize = 2;
/// For each sentence before the question that the reply's own prompt had too, up to [`AGREEING_SENTENCES`].
const SAME_EARLIER_SENTENCE: i32 = 2;
/// After so many, a difference is taken for the end of what was stored, or of a window.
pub(super) const AGREEING_SENTENCES: i32 = 3;
/// A difference before that. It is less than for a reply that is a message, since it may be only retrieved text or a date.
const OTHER_HISTORY: i32 = -4;
/// The same before a first turn, where it can be nothing else.
const OTHER_TEMPLATE: i32 = -1;
/// Half an hour. After that, a later exchange with none of its history is more likely recalled than continued.
const LONE_EXCHANGE_WINDOW: Millis = 1_800_000;

pub(super) struct Exchange {
    pub points: i32,
    /// The lines of its question.
    pub question: Range<usize>,
    /// Nothing of substance is between the question and the reply.
    pub is_adjacent: bool,
}

/// How the lines before a question compare with those that its own prompt had.
#[derive(Clone, Copy, Default)]
struct LeadIn {
    agreeing: i32,
    /// A line that differs comes before those.
    differs: bool,
}

impl Place<'_> {
    pub(super) fn as_exchange(&self) -> Option<Exchange> {
        let question = self.question()?;
        if self.give.is_side_call || self.is_example(&self.lines[question.clone()]) {
            return None;
        }
        // Tool results may lie between a question and its reply, but a short reply is known only by its place.
        let between = &self.before()[question.end..];
        let is_adjacent = between.iter().all(Line::is_small);
        let header_lines = self.header_lines(between);
        if !is_adjacent && header_lines == 0 && self.quotation.distinctive_letters < SENTENCE_LETTERS {
            return None;
        }
        let history = &self.lines[..question.start];
        let lead_in = self.lead_in(history, header_lines);
        if !self.give.is_first_turn && self.is_recalled(history, lead_in) {
            return None;
        }
        let for_history = self.history_points(lead_in);
        let is_small_question = letters(&self.lines[question.clone()]) <= SMALL_LETTERS;
        let for_question = if is_small_question { SMALL_QUESTION } else { QUESTION };
        let least = if is_small_question { PARTIAL_REPLY_LETTERS_AFTER_SMALL } else { PARTIAL_REPLY_LETTERS };
        let for_reply = if self.quotation.is_whole {
            length_points(self.quotation.letters)
        } else if is_small_question && self.quotation.letters <= STUB_LETTERS {
            // That may be no more than a speaker's name, and a line that starts with the same word as the reply.
            return None;
        } else if for_history > 0 || letters(self.quoted()) >= least {
            length_points(self.quotation.distinctive_letters) + PARTIAL_REPLY
        } else {
            return None;
        };
        let points = for_question + for_history + for_reply + if is_adjacent { 0 } else { APART_FROM_QUESTION };
        Some(Exchange { points, question, is_adjacent })
    }

    /// The prompt that got the reply had this question twice: as an example or in a document, and from the user. A prompt
    /// that has it only once has the former.
    fn is_example(&self, question: &[Line]) -> bool {
        let is_example = |asked: &Line| {
            let count = self.before().iter().filter(|line| line.sentence.hash() == asked.sentence.hash()).count();
            count < 2 && self.give.example_sentences.contains(&asked.sentence.short_hash())
        };
        self.give.is_first_turn && question.last().is_some_and(is_example)
    }

    /// How many of the lines between a question and the reply are the reply's header. Zero if they may be more than that.
    fn header_lines(&self, between: &[Line]) -> usize {
        let count = between.iter().filter(|line| !line.is_small()).count();
        let has_no_speaker = between.iter().all(|line| !line.opens);
        if count <= MAX_HEADER_LINES && has_no_speaker && self.quotation.is_whole { count } else { 0 }
    }

    fn lead_in(&self, history: &[Line], header_lines: usize) -> LeadIn {
        let mut lead_in = LeadIn::default();
        let lines = history.iter().rev().filter(|line| !line.is_small()).enumerate();
        // The question may have got its own header only when it became history.
        let lines = lines.skip_while(|(index, line)| *index < header_lines && !self.was_in_prompt(line));
        for (_, line) in lines.take(AGREEING_SENTENCES as usize) {
            if !self.was_in_prompt(line) {
                return LeadIn { differs: true, ..lead_in };
            }
            lead_in.agreeing += 1;
        }
        lead_in
    }

    fn history_points(&self, LeadIn { agreeing, differs }: LeadIn) -> i32 {
        match (self.give.is_first_turn, differs) {
            // What agrees before a first turn is the template, which every conversation has.
            (true, false) => 0,
            (true, true) => OTHER_TEMPLATE,
            (false, false) => agreeing * SAME_EARLIER_SENTENCE,
            (false, true) => agreeing * SAME_EARLIER_SENTENCE + OTHER_HISTORY,
        }
    }

    /// Whether an exchange that comes with none of its history is a memory, and not the end of a window.
    fn is_recalled(&self, history: &[Line], lead_in: LeadIn) -> bool {
        if self.give.earlier.is_empty() {
            return lead_in.agreeing == 0 && lead_in.differs && self.gap > LONE_EXCHANGE_WINDOW;
        }
        // That app sends its history as messages, so only another agent is given the last exchange as text.
        let has_history = history.iter().any(|line| self.give.lead_in.contains(&line.sentence.short_hash()));
        !(has_history || (self.is_handed_on() && self.is_for_other_agent()))
    }

    /// The lines that have the reply's question.
    fn question(&self) -> Option<Range<usize>> {
        // Where both ways find a line, the nearer is the question.
        let end_of = |question| self.end_of_question(question).max(self.line_of_other_speaker(question));
        let last = self.give.questions().into_iter().find_map(end_of)?;
        // Only a label or the start of a message shows where it starts.
        let is_delimited = self.lines[last].speaker.is_some() || self.lines[last].passage != self.quoted()[0].passage;
        let mut known = (0..=last).rev().take_while(|index| is_delimited && self.was_in_prompt(&self.lines[*index]));
        Some(known.find(|index| self.lines[*index].opens).unwrap_or(last)..last + 1)
    }

    /// The line with the question's last sentence that does not also follow the reply, as the end of a template does.
    ///
    /// Say the giver was sent `Q1. Be brief.`, and the prompt is `Q1. A1. Q2. Be brief.` The last sentence follows A1
    /// and is passed over, and Q1 is found. If Q2 is Q1 again, it follows A1 too, but counts since it is also just before.
    fn end_of_question(&self, question: &[u32]) -> Option<usize> {
        let before = self.before();
        let nearest = before.iter().rposition(|line| !line.is_small()).unwrap_or(0);
        let mut said_twice = None;
        for hash in question.iter().rev() {
            let has_it = |line: &Line| line.sentence.short_hash() == *hash;
            // A small question is known only by its place.
            let found = before.iter().rposition(has_it).filter(|index| *index >= nearest || !before[*index].is_small());
            if !self.after().iter().any(has_it) {
                return found.max(said_twice);
            }
            said_twice = said_twice.or(found.filter(|index| *index >= nearest));
        }
        said_twice
    }

    /// Where retrieved text or a date followed the question, it is known by standing under another speaker's label.
    fn line_of_other_speaker(&self, question: &[u32]) -> Option<usize> {
        let start = &self.quoted()[0];
        let asked = self.before().last()?;
        let is_other_speaker = start.opens && asked.speaker.zip(start.speaker).is_some_and(|(one, other)| one != other);
        let is_template =
            self.was_in_prompt(start) || self.after().iter().any(|line| line.sentence.hash() == asked.sentence.hash());
        let is_asked = !is_template && question.contains(&asked.sentence.short_hash());
        let is_all_that_is_said = self.after().first().is_none_or(|next| next.opens);
        let is_enough =
            self.quotation.is_whole && (is_all_that_is_said || self.quotation.letters >= PARTIAL_REPLY_LETTERS);
        (is_other_speaker && is_asked && is_enough).then(|| self.before().len() - 1)
    }
}
