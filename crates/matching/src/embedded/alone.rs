//! Decides on an embedded reply that has no question before it.
//!
//! It may as well be a memory of another chat. So it counts only as a summary, or as one agent's work handed to the next.

use spanloom_model::Millis;
use spanloom_model::record::HistoryEvidence;

use super::Place;
use crate::score::SENTENCE_LETTERS;

/// What it earns: just enough among strangers, and less than any exchange of substance.
pub(super) const POINTS: i32 = 3;
/// A reply of so many letters is more than an app recalls.
const LONG_REPLY_LETTERS: u32 = 256;
/// An app may keep only a section of a summary, without the model's notes before it. That takes so many letters.
const SECTION_LETTERS: u32 = 96;
/// Ten minutes. Agents hand their work on at once.
const FORWARDING_WINDOW: Millis = 600_000;
/// An hour. A system prompt that has an older summary is recalling an earlier chat.
const SYSTEM_SUMMARY_WINDOW: Millis = 3_600_000;

impl Place<'_> {
    pub(super) fn as_reply_alone(&self) -> Option<HistoryEvidence> {
        if self.is_summary() {
            Some(HistoryEvidence::Summary)
        } else {
            self.is_forwarded().then_some(HistoryEvidence::ForwardedReply)
        }
    }

    fn is_summary(&self) -> bool {
        let quotation = self.quotation;
        let is_called_one = self.give.is_summary || (self.passage().speaks_of_summary && self.gap <= FORWARDING_WINDOW);
        // The one call of a first turn has no chat to sum up, only a document that others may send as well.
        let is_of_chat = !self.give.is_first_turn || !self.give.first_question_sentences.is_empty();
        let is_enough = if quotation.is_whole {
            quotation.letters >= SENTENCE_LETTERS
                && (quotation.distinctive_letters > 0 || self.give.sentences.len() > 1)
        } else {
            quotation.letters >= SECTION_LETTERS && quotation.distinctive_letters >= SENTENCE_LETTERS
        };
        is_called_one && is_of_chat && is_enough && (!self.passage().is_system || self.gap <= SYSTEM_SUMMARY_WINDOW)
    }

    fn is_forwarded(&self) -> bool {
        let letters = self.quotation.distinctive_letters;
        // With no system prompts to tell agents apart, it has to be all that is asked. A memory stands beside a question.
        let is_whole_message = self.after().is_empty() && self.quoted().len() == self.message().len();
        let is_same_task = self.quoted()[0].speaker.is_some_and(|label| label == self.give.question_label);
        let is_all_that_is_asked = self.need.instructions == 0 && is_whole_message && !is_same_task;
        let is_work = self.is_for_other_agent() || is_all_that_is_asked || letters >= LONG_REPLY_LETTERS;
        is_work
            && self.quotation.is_whole
            && letters >= SENTENCE_LETTERS
            && self.is_handed_on()
            && !self.give.is_side_call
    }

    pub(super) fn is_for_other_agent(&self) -> bool {
        self.give.instructions != self.need.instructions
    }

    pub(super) fn is_handed_on(&self) -> bool {
        !self.passage().is_system && self.gap <= FORWARDING_WINDOW
    }
}
