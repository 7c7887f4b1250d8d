//! Decides on an embedded reply that has no question before it.
//!
//! It may as well be a memory of another chat. So it counts only as a summary, or as one agent's work handed to the next.

use spanloom_model::Millis;
use spanloom_model::record::HistoryEvidence;

use super::Place;
use super::locate::letters;
use crate::score::SENTENCE_LETTERS;

/// What it earns: just enough among strangers, and less than any exchange of substance.
pub(super) const POINTS: i32 = 3;
/// A reply of so many letters is more than an app recalls.
const LONG_REPLY_LETTERS: u32 = 256;
/// An app may keep only a section of a summary, without the model's notes before it. That takes so many letters.
const SECTION_LETTERS: u32 = 128;
/// A reply that is so much of the last message is what that message is about. A memory stands beside a question.
const MOST_OF_MESSAGE_PERCENT: u32 = 75;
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
        let is_enough = if quotation.is_whole {
            quotation.letters >= SENTENCE_LETTERS && quotation.distinctive_letters > 0
        } else {
            quotation.distinctive_letters >= SECTION_LETTERS
        };
        is_called_one && is_enough && (!self.passage().is_system || self.gap <= SYSTEM_SUMMARY_WINDOW)
    }

    fn is_forwarded(&self) -> bool {
        let letters_of_reply = self.quotation.distinctive_letters;
        let is_most_of_message = letters(self.quoted()) * 100 >= letters(self.message()) * MOST_OF_MESSAGE_PERCENT;
        let is_all_that_is_asked = self.after().is_empty() && is_most_of_message;
        let is_work = self.is_for_other_agent() || is_all_that_is_asked || letters_of_reply >= LONG_REPLY_LETTERS;
        let is_enough = self.quotation.is_whole && letters_of_reply >= SENTENCE_LETTERS;
        is_work && is_enough && self.is_handed_on() && !self.give.is_side_call
    }

    pub(super) fn is_for_other_agent(&self) -> bool {
        self.give.instructions != self.need.instructions
    }

    pub(super) fn is_handed_on(&self) -> bool {
        !self.passage().is_system && self.gap <= FORWARDING_WINDOW
    }
}
