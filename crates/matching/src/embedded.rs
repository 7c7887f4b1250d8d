//! Finds and weighs a reply inside the user and system messages of a prompt.
//!
//! A reply that comes after its own question is history. One that stands alone may as well be a memory of another chat,
//! so it counts only as a summary, or as one agent's work handed to the next.

use std::ops::Range;

use spanloom_model::Millis;
use spanloom_model::record::HistoryEvidence;

use crate::context::Passage;
use crate::score::length_points;
use crate::sentence::{Sentence, spoken};
use crate::{Fit, MatchContext, Score, Sequel};

/// A sentence of up to so many letters may be a speaker's name or a time that no colon marks, and proves nothing.
const SMALL_LETTERS: u32 = 14;
/// How many places are tried in a prompt that has the reply several times. They are the last ones.
const MAX_QUOTATIONS: usize = 4;
/// How many other sentences may stand between two of a reply's: those that were not stored, and an app's insertions.
const MAX_GAP: usize = 48;
/// The same, where the reply has so few that all were stored.
const MAX_GAP_IN_SHORT_REPLY: usize = 2;
const SHORT_REPLY_SENTENCES: usize = 5;

/// As for a quoted reply: a question earns this, and a point less if it is small.
const QUESTION: i32 = 3;
/// Some of the reply is missing or changed.
const PARTIAL_REPLY: i32 = -1;
/// With no history to speak for it, so much has to be left of it: more than a value in JSON.
const EDITED_LETTERS: u32 = 9;
/// The same after a small question.
const PIECE_LETTERS: u32 = 16;
/// For each sentence before the question that the reply's own prompt had too, up to [`AGREEING_SENTENCES`].
const SAME_EARLIER_SENTENCE: i32 = 2;
/// After so many, a difference is taken for the end of what was stored, or of a window.
const AGREEING_SENTENCES: i32 = 3;
/// A difference before that. It is less than for a quoted reply, since it may be only retrieved text or a date.
const OTHER_HISTORY: i32 = -4;
/// The same before a first turn, where it can be nothing else.
const OTHER_TEMPLATE: i32 = -1;
/// Half an hour. After that, a later exchange with none of its history is more likely recalled than continued.
const LONE_EXCHANGE_WINDOW: Millis = 1_800_000;

/// What a reply without its question earns: just enough among strangers, and less than any exchange of substance.
const LONE_REPLY: i32 = 3;
/// A shorter one is no summary, and no piece of work.
const LONE_REPLY_LETTERS: u32 = 32;
/// A reply of so many letters is more than an app recalls.
const LONG_REPLY_LETTERS: u32 = 256;
/// Ten minutes. Agents hand their work on at once.
const FORWARDING_WINDOW: Millis = 600_000;
/// An hour. A system prompt that has an older summary is recalling an earlier chat.
const SYSTEM_SUMMARY_WINDOW: Millis = 3_600_000;

/// Where in a prompt a reply is embedded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Embedding {
    /// How many messages of the prompt come after the one that has it.
    pub later_messages: usize,
    /// What that message adds to the conversation.
    pub remainder: Remainder,
    /// No further exchange seems to follow it.
    pub is_last: bool,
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
    /// The reply is a small part of it, or what is new cannot be told.
    All,
}

/// A sentence of the prompt that is no label.
#[derive(Clone, Copy)]
struct Line {
    sentence: Sentence,
    passage: usize,
    /// Its index in that passage.
    place: usize,
    /// The hash of the last label before it in its passage.
    speaker: Option<u32>,
    /// It comes right after a label, or starts its passage.
    opens: bool,
}

/// The lines from the first to the last that are of the reply.
struct Quotation {
    lines: Range<usize>,
    letters: u32,
    distinctive_letters: u32,
    /// How many of the reply's sentences it has unchanged.
    unchanged: usize,
    /// The index in the reply of the last one that it has.
    last_sentence: usize,
}

struct Search<'a> {
    give: &'a MatchContext,
    need: &'a MatchContext,
    lines: Vec<Line>,
    /// From the reply to the prompt.
    gap: Millis,
}

pub(crate) fn fit(give: &MatchContext, need: &MatchContext, gap: Millis) -> Option<Fit> {
    let search = Search { give, need, lines: lines(&need.passages), gap };
    let quotations = search.quotations();
    // The model repeated a text of its own prompt. A prompt that has it only once has the original.
    let is_echo = give.repeats_prompt && quotations.iter().filter(|one| search.is_whole(one)).count() < 2;
    if is_echo && !give.is_summary {
        return None;
    }
    let fits = quotations.iter().rev().filter_map(|quotation| search.weigh(quotation)).take(MAX_QUOTATIONS);
    // Of equal ones, the first that is met, which is the last in the prompt.
    fits.min_by_key(|fit| -fit.score.0)
}

fn lines(passages: &[Passage]) -> Vec<Line> {
    let mut lines = Vec::new();
    for (passage, Passage { sentences, .. }) in passages.iter().enumerate() {
        let mut speaker = None;
        let mut opens = true;
        for (place, sentence) in sentences.iter().copied().map(Sentence).enumerate() {
            if sentence.is_label() {
                speaker = Some(sentence.hash());
            } else {
                lines.push(Line { sentence, passage, place, speaker, opens });
            }
            opens = sentence.is_label();
        }
    }
    lines
}

fn is_small(line: &Line) -> bool {
    line.sentence.letters() <= SMALL_LETTERS
}

impl Search<'_> {
    /// Each is a run of the reply's sentences, in their order and within one message.
    fn quotations(&self) -> Vec<Quotation> {
        let reply = &self.give.sentences;
        let max_gap = if reply.len() <= SHORT_REPLY_SENTENCES { MAX_GAP_IN_SHORT_REPLY } else { MAX_GAP };
        let mut quotations: Vec<Quotation> = Vec::new();
        for (index, line) in self.lines.iter().enumerate() {
            let open = quotations.last_mut().filter(|last| {
                self.lines[last.lines.start].passage == line.passage && index - last.lines.end <= max_gap
            });
            let from = open.as_ref().map_or(reply.len(), |open| open.last_sentence + 1);
            let is_unchanged = |at: &usize| Sentence(reply[*at]).hash() == line.sentence.hash();
            // Sentences often start or end alike, so a changed one counts only where it is due.
            let is_changed = |at: &usize| *at < reply.len() && Sentence(reply[*at]).letters_kept_in(line.sentence) > 0;
            let goes_on = open.as_ref().is_some_and(|open| open.lines.end == index && !line.opens);
            let next = (from..reply.len()).find(is_unchanged);
            let first = (0..reply.len()).find(is_unchanged);
            match (open, next.or(Some(from).filter(|at| first.is_none() && goes_on && is_changed(at)))) {
                (Some(open), Some(at)) => open.add(index, line, reply, at),
                // A sentence that the reply has twice starts no new quotation.
                (Some(open), None) if !line.opens && open.lines.len() > 1 && open.last_sentence + 1 < reply.len() => {}
                _ => {
                    let Some(at) = first.or(Some(0).filter(|at| line.opens && is_changed(at))) else { continue };
                    let lines = index..index;
                    let mut new =
                        Quotation { lines, letters: 0, distinctive_letters: 0, unchanged: 0, last_sentence: 0 };
                    new.add(index, line, reply, at);
                    quotations.push(new);
                }
            }
        }
        quotations
    }

    fn is_whole(&self, quotation: &Quotation) -> bool {
        quotation.unchanged == self.give.sentences.len()
    }

    fn weigh(&self, quotation: &Quotation) -> Option<Fit> {
        let as_exchange = self.exchange_points(quotation).map(|points| (points, HistoryEvidence::EmbeddedExchange));
        let (points, evidence) = as_exchange.or_else(|| Some((LONE_REPLY, self.alone(quotation)?)))?;
        let after = &self.lines[quotation.lines.end..];
        let caller = u64::from(self.need.instructions) << 32 | u64::from(self.lines[0].sentence.hash());
        let sequel = after.iter().find(|line| !is_small(line)).or(after.first());
        Some(Fit {
            embedding: Some(self.embedding(quotation, evidence)),
            sequel: sequel.map(|line| Sequel { caller, question: line.sentence.hash() }),
            ..Fit::new(Score(points), Some(evidence))
        })
    }

    fn was_in_prompt(&self, line: &Line) -> bool {
        let hash = line.sentence.short_hash();
        self.give.lead_in.contains(&hash) || self.give.questions().iter().any(|question| question.contains(&hash))
    }

    fn exchange_points(&self, quotation: &Quotation) -> Option<i32> {
        let asked = self.give.questions().into_iter().find_map(|question| {
            self.question_before(quotation, question).max(self.question_of_other_speaker(quotation, question))
        })?;
        let between = &self.lines[asked + 1..quotation.lines.start];
        // Tool results may lie between a question and its reply, but a short reply is known only by its place.
        if self.give.is_side_call
            || (quotation.distinctive_letters < LONE_REPLY_LETTERS && !between.iter().all(is_small))
        {
            return None;
        }
        let question = self.utterance(asked, quotation);
        let mut agreeing = 0;
        let mut differs = false;
        for line in self.lines[..question.start].iter().rev().filter(|line| !is_small(line)) {
            differs = !self.was_in_prompt(line);
            agreeing += i32::from(!differs);
            if differs || agreeing == AGREEING_SENTENCES {
                break;
            }
        }
        let for_history = match (self.give.is_first_turn, differs) {
            // What agrees before a first turn is the template, which every conversation has.
            (true, false) => 0,
            (true, true) => OTHER_TEMPLATE,
            (false, false) => agreeing * SAME_EARLIER_SENTENCE,
            (false, true) => agreeing * SAME_EARLIER_SENTENCE + OTHER_HISTORY,
        };
        if !self.give.is_first_turn && self.is_recalled(quotation, question.start, agreeing) {
            return None;
        }
        let is_small_question =
            self.lines[question].iter().map(|line| line.sentence.letters()).sum::<u32>() <= SMALL_LETTERS;
        let for_reply = if self.is_whole(quotation) {
            length_points(quotation.letters)
        } else if for_history > 0
            || self.length(quotation) >= if is_small_question { PIECE_LETTERS } else { EDITED_LETTERS }
        {
            length_points(quotation.distinctive_letters) + PARTIAL_REPLY
        } else {
            return None;
        };
        Some(QUESTION - i32::from(is_small_question) + for_history + for_reply)
    }

    /// The lines of the question that ends at line `asked`, as far as a label or a message shows where it starts.
    fn utterance(&self, asked: usize, quotation: &Quotation) -> Range<usize> {
        let last = &self.lines[asked];
        let is_delimited = last.speaker.is_some() || last.passage != self.lines[quotation.lines.start].passage;
        let lines = (0..=asked).rev().take_while(|index| self.was_in_prompt(&self.lines[*index]));
        lines.filter(|_| is_delimited).find(|index| self.lines[*index].opens).unwrap_or(asked)..asked + 1
    }

    /// Whether an exchange that comes with none of its history is a memory, and not the end of a window.
    fn is_recalled(&self, quotation: &Quotation, asked: usize, agreeing: i32) -> bool {
        let before = &self.lines[..asked];
        if self.give.earlier.is_empty() {
            return agreeing == 0 && self.gap > LONE_EXCHANGE_WINDOW && !before.iter().all(is_small);
        }
        // That app sends its history as messages, so only another agent is given the last exchange as text.
        let has_history = before.iter().any(|line| self.give.lead_in.contains(&line.sentence.short_hash()));
        !(has_history || (self.is_handed_on(quotation) && self.is_for_other_agent()))
    }

    fn is_for_other_agent(&self) -> bool {
        self.give.instructions != self.need.instructions
    }

    fn is_handed_on(&self, quotation: &Quotation) -> bool {
        !self.need.passages[self.lines[quotation.lines.start].passage].is_system && self.gap <= FORWARDING_WINDOW
    }

    /// The line that has the end of the reply's question. That is the question's last sentence which does not also
    /// follow the quotation, as the end of a template does.
    fn question_before(&self, quotation: &Quotation, question: &[u32]) -> Option<usize> {
        let (before, after) = (&self.lines[..quotation.lines.start], &self.lines[quotation.lines.end..]);
        let near = before.iter().rposition(|line| !is_small(line)).unwrap_or(0);
        let mut repeated = None;
        for hash in question.iter().rev() {
            let is_it = |line: &Line| line.sentence.short_hash() == *hash;
            // Tool results may lie between the two, but a small question is known only by its place.
            let found = before.iter().rposition(is_it).filter(|index| *index >= near || !is_small(&before[*index]));
            if !after.iter().any(is_it) {
                return found.max(repeated);
            }
            // The user may have said the same twice.
            repeated = repeated.or(found.filter(|index| *index >= near));
        }
        repeated
    }

    /// Where retrieved text or a date followed the question, it is known by standing in another speaker's line.
    fn question_of_other_speaker(&self, quotation: &Quotation, question: &[u32]) -> Option<usize> {
        let start = &self.lines[quotation.lines.start];
        let index = quotation.lines.start.checked_sub(1)?;
        let asked = &self.lines[index];
        let is_other_speaker = start.opens && asked.speaker.zip(start.speaker).is_some_and(|(one, other)| one != other);
        let is_template = self.lines[quotation.lines.end..].iter().any(|line| line.sentence == asked.sentence);
        let is_asked = !is_template && question.contains(&asked.sentence.short_hash());
        (is_other_speaker && is_asked && self.is_whole(quotation)).then_some(index)
    }

    /// Why a reply counts without its question, if it does.
    fn alone(&self, quotation: &Quotation) -> Option<HistoryEvidence> {
        let line = &self.lines[quotation.lines.start];
        let passage = &self.need.passages[line.passage];
        // An app may keep only a section of a long summary, without the model's notes before it.
        let is_most = self.is_whole(quotation) || quotation.distinctive_letters >= LONG_REPLY_LETTERS / 2;
        let is_summary = self.give.is_summary || (passage.speaks_of_summary && self.gap <= FORWARDING_WINDOW);
        if is_summary && is_most && quotation.letters >= LONE_REPLY_LETTERS {
            let is_fresh = !passage.is_system || self.gap <= SYSTEM_SUMMARY_WINDOW;
            return (is_fresh && quotation.distinctive_letters > 0).then_some(HistoryEvidence::Summary);
        }
        let is_all_that_is_asked = quotation.lines.end == self.lines.len() && self.fills(quotation, 3, 4);
        let is_work =
            self.is_for_other_agent() || is_all_that_is_asked || quotation.distinctive_letters >= LONG_REPLY_LETTERS;
        let is_forwarded = self.is_whole(quotation)
            && quotation.distinctive_letters >= LONE_REPLY_LETTERS
            && !self.give.is_side_call
            && self.is_handed_on(quotation)
            && is_work;
        is_forwarded.then_some(HistoryEvidence::ForwardedReply)
    }

    /// In letters, with what the app has changed or put in.
    fn length(&self, quotation: &Quotation) -> u32 {
        self.lines[quotation.lines.clone()].iter().map(|line| line.sentence.letters()).sum()
    }

    /// Whether the quotation is at least `parts` in `of` of its message.
    fn fills(&self, quotation: &Quotation, parts: u32, of: u32) -> bool {
        let passage = &self.need.passages[self.lines[quotation.lines.start].passage];
        self.length(quotation) * of >= spoken(&passage.sentences).map(Sentence::letters).sum::<u32>() * parts
    }

    fn embedding(&self, quotation: &Quotation, evidence: HistoryEvidence) -> Embedding {
        let last = &self.lines[quotation.lines.end - 1];
        let passage = &self.need.passages[last.passage];
        let after = &self.lines[quotation.lines.end..];
        let is_last_passage = last.passage + 1 == self.need.passages.len();
        let mut rest = after.iter().take_while(|line| line.passage == last.passage).peekable();
        let remainder = if evidence != HistoryEvidence::EmbeddedExchange {
            let is_alone = if is_last_passage {
                rest.peek().is_none() && self.fills(quotation, 3, 4)
            } else {
                self.fills(quotation, 1, 2)
            };
            if is_alone { Remainder::Nothing } else { Remainder::All }
        } else if !is_last_passage {
            Remainder::Nothing
        } else if rest.peek().is_none() {
            if self.fills(quotation, 3, 4) { Remainder::Nothing } else { Remainder::All }
        } else if rest.any(|line| is_small(line) || !self.was_in_prompt(line)) || after[0].opens {
            Remainder::Last(passage.sentences.len() - last.place - 1)
        } else {
            Remainder::All
        };
        let start = &self.lines[quotation.lines.start];
        let is_further_reply = |line: &Line| line.opens && line.speaker.is_some() && line.speaker == start.speaker;
        let later_user_messages = self.need.passages[last.passage + 1..].iter().filter(|one| !one.is_system).count();
        Embedding {
            later_messages: passage.later_messages as usize,
            remainder,
            is_last: later_user_messages <= 1 && !after.iter().any(is_further_reply),
            later_sentences: after.len(),
            label: start.speaker.filter(|_| start.opens),
        }
    }
}

impl Quotation {
    /// Takes in the line at `index`, which has the reply's sentence number `at`.
    fn add(&mut self, index: usize, line: &Line, reply: &[u64], at: usize) {
        let sentence = Sentence(reply[at]);
        let kept = sentence.letters_kept_in(line.sentence);
        self.lines.end = index + 1;
        self.letters += kept;
        self.distinctive_letters += if sentence.is_stock() { 0 } else { kept };
        self.unchanged += usize::from(sentence.hash() == line.sentence.hash());
        self.last_sentence = at;
    }
}
