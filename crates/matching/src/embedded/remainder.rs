//! Tells what is new in a message that has an earlier reply embedded. Only what is known to be history is taken out.

use spanloom_model::record::HistoryEvidence;

use super::Place;
use super::exchange::Exchange;
use super::locate::{Line, letters};
use crate::Tail;
use crate::context::QUESTION_FIRST_SENTENCES;
use crate::sentence::Sentence;

/// So many lines before a question are sure to be among those that its own call remembers.
const NEAREST_LINES: usize = 3;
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
        // With more, a turn between is missing, or it is not clear whose words they are.
        if questions > 1 || !exchange.is_adjacent || !self.is_history_until(exchange.question.start, questions > 0) {
            return Remainder::All;
        }
        let later: Vec<&Line> = self.after().iter().take_while(|line| line.passage == start.passage).collect();
        if questions == 0 && later.iter().all(|line| self.was_in_prompt(line)) {
            // In the last message, the user may have said again what is known, or only sent an emoji.
            return if self.is_in_last_message() { Remainder::All } else { Remainder::Nothing };
        }
        // In JSON, a role comes before the asker's label. Other text there may be the user's, under a label of their own.
        let has_only_known_lines_before = |label: &usize| {
            let mut skipped = later.iter().take_while(|line| line.place < end + label).peekable();
            skipped.peek().is_some() && skipped.all(|line| line.is_small() && self.was_in_prompt(line))
        };
        let asker = pieces.iter().position(|piece| is_label(piece, asked.speaker));
        let first_label = (start.speaker.is_some() && pieces[0].is_label()).then_some(0);
        if asker.is_none() && asked.speaker.is_some() && first_label.is_none() {
            // A transcript that labels its speakers goes on with a label, so this is the rest of something else.
            return Remainder::All;
        }
        let label = asker.filter(has_only_known_lines_before).or(first_label);
        Remainder::Tail(Tail {
            pieces: pieces.len() - label.map_or(0, |label| label + 1),
            is_one_question: questions == 1 && label == asker,
            ends_with_cue: pieces.last().is_some_and(|piece| is_label(piece, start.speaker)),
        })
    }

    /// Whether all that the message has before the line `question` is its template and earlier turns. Some templates put the new
    /// question there. The giver remembers only the ends of a long prompt, so its middle is known by its labels.
    fn is_history_until(&self, question: usize, asks_again: bool) -> bool {
        let asker = self.lines[question].speaker;
        // A history that has the newest turn first has the new question just there.
        let just_before = self.lines[..question].iter().rev().take(NEAREST_LINES);
        if just_before
            .take_while(|line| line.passage == self.lines[question].passage)
            .any(|line| !self.was_in_prompt(line) && (!line.is_small() || line.speaker == asker))
        {
            return false;
        }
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
