//! Tells what is new in a message that has an earlier reply embedded. Only what is known to be history is taken out.

use spanloom_model::record::HistoryEvidence;

use super::Place;
use super::exchange::Exchange;
use super::locate::{Line, letters};
use crate::Tail;
use crate::context::QUESTION_FIRST_SENTENCES;
use crate::sentence::Sentence;

/// The longest label that is taken for an agent's name.
const NAME_LETTERS: u32 = 10;

/// What is new in a message that has an earlier reply embedded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remainder {
    /// It and the messages before it are history, as in a group chat.
    NothingUpToHere,
    Nothing,
    Tail(Tail),
    /// What is new cannot be told from the rest.
    All,
}

impl Place<'_> {
    pub(super) fn remainder_after(&self, exchange: &Exchange) -> Remainder {
        let start = &self.quoted()[0];
        let asked = &self.lines[exchange.question.start];
        let has_nothing_else = self.message().len() == self.quoted().len();
        if asked.passage != start.passage {
            let is_history = has_nothing_else || !self.is_in_last_message();
            return if is_history { Remainder::NothingUpToHere } else { Remainder::All };
        }
        let end = self.quoted()[self.quoted().len() - 1].place + 1;
        let pieces: Vec<Sentence> = self.passage().sentences[end..].iter().copied().map(Sentence).collect();
        let is_label = |piece: &Sentence, label: Option<u32>| piece.is_label() && Some(piece.hash()) == label;
        let questions = pieces.iter().filter(|piece| is_label(piece, asked.speaker)).count();
        if !exchange.is_adjacent || !self.is_history_until_reply(asked.speaker, questions > 0) {
            return Remainder::All;
        }
        let mut later = self.after().iter().take_while(|line| line.passage == start.passage);
        if questions == 0 && later.all(|line| self.was_in_prompt(line)) {
            // Where the template goes on, an emoji may be all that the user said.
            let is_spent = pieces.is_empty() || !self.is_in_last_message();
            return if is_spent { Remainder::Nothing } else { Remainder::All };
        }
        // What comes before the asker's label is the reply's sources, or its time.
        let asker = pieces.iter().position(|piece| is_label(piece, asked.speaker));
        let other_label =
            (start.speaker.is_some() && pieces.first().is_some_and(|piece| piece.is_label())).then_some(0);
        Remainder::Tail(Tail {
            pieces: pieces.len() - asker.or(other_label).map_or(0, |label| label + 1),
            is_one_question: questions == 1,
            ends_with_cue: pieces.last().is_some_and(|piece| is_label(piece, start.speaker)),
        })
    }

    /// Whether all that the message has before the reply is its template and earlier turns. Some templates put the new
    /// question there. The giver remembers only the ends of a long prompt, so its middle is known by its labels.
    fn is_history_until_reply(&self, asker: Option<u32>, asks_again: bool) -> bool {
        let start = &self.quoted()[0];
        let mut before = self.message().iter().take_while(|line| line.place < start.place).enumerate();
        let are_speakers_clear = asker.is_some() && (asks_again || asker != start.speaker);
        let has_no_labels = asker.is_none() && start.speaker.is_none();
        let is_under_speaker = |line: &Line| are_speakers_clear && [asker, start.speaker].contains(&line.speaker);
        let first_spoken = self.message().iter().position(|line| line.speaker.is_some() && is_under_speaker(line));
        before.all(|(index, line)| {
            // A reply may have labels of its own, so all is history from the first speaker on.
            let is_in_transcript = first_spoken.is_some_and(|first| index >= first);
            let is_forgotten = has_no_labels && line.speaker.is_none() && index >= QUESTION_FIRST_SENTENCES;
            is_in_transcript || is_forgotten || self.was_in_prompt(line)
        })
    }

    pub(super) fn remainder_beside(&self, evidence: HistoryEvidence) -> Remainder {
        let is_spent = if evidence == HistoryEvidence::Summary && !self.is_in_last_message() {
            // The words around it are the app's, and the user's are in a later message.
            2 * letters(self.quoted()) >= letters(self.message())
        } else {
            // Words around a forwarded reply are the next agent's task, and so is a label that is longer than a name.
            let first = Sentence(self.passage().sentences[0]);
            self.message().len() == self.quoted().len() && (!first.is_label() || first.letters() <= NAME_LETTERS)
        };
        if is_spent { Remainder::Nothing } else { Remainder::All }
    }

    fn is_in_last_message(&self) -> bool {
        self.need.passages[self.quoted()[0].passage + 1..].iter().all(|later| later.is_system)
    }
}
