//! Finds the places where a prompt's messages have the sentences of a reply.

use std::ops::Range;

use crate::context::Passage;
use crate::sentence::Sentence;

/// A sentence of up to so many letters may be a speaker's name or a time that no colon marks, and proves nothing.
pub(super) const SMALL_LETTERS: u32 = 14;
/// How many other sentences may stand between two of a reply's: those that were not stored, and an app's insertions.
const MAX_GAP: usize = 48;
/// The same for a reply of up to [`SHORT_REPLY_SENTENCES`], all of which were stored.
const MAX_GAP_IN_SHORT_REPLY: usize = 2;
const SHORT_REPLY_SENTENCES: usize = 5;

/// A sentence of the prompt that is no label.
#[derive(Clone, Copy)]
pub(super) struct Line {
    pub sentence: Sentence,
    pub passage: usize,
    /// Its index in that passage.
    pub place: usize,
    /// The hash of the last label before it in its passage.
    pub speaker: Option<u32>,
    /// It comes right after a label, or starts its passage.
    pub opens: bool,
}

impl Line {
    pub fn is_small(&self) -> bool {
        self.sentence.letters() <= SMALL_LETTERS
    }
}

pub(super) fn letters(lines: &[Line]) -> u32 {
    lines.iter().map(|line| line.sentence.letters()).sum()
}

pub(super) fn lines(passages: &[Passage]) -> Vec<Line> {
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

/// A run of a reply's sentences within one message.
#[derive(Default)]
pub(super) struct Quotation {
    /// From the first to the last line that is of the reply.
    pub lines: Range<usize>,
    /// How many of the reply's letters it is known to have.
    pub letters: u32,
    /// The same without stock phrases.
    pub distinctive_letters: u32,
    /// It has every sentence of the reply unchanged.
    pub is_whole: bool,
    /// For each of the reply's sentences, whether it has it unchanged.
    has_unchanged: Vec<bool>,
    /// The index of the reply's sentence that is due next.
    due: usize,
}

/// In the order of the prompt.
pub(super) fn quotations(reply: &[u64], lines: &[Line]) -> Vec<Quotation> {
    let max_gap = if reply.len() <= SHORT_REPLY_SENTENCES { MAX_GAP_IN_SHORT_REPLY } else { MAX_GAP };
    let mut quotations: Vec<Quotation> = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        if let Some(last) = quotations.last_mut()
            && lines[last.lines.start].passage == line.passage
            && index - last.lines.end <= max_gap
            && last.take(index, line, reply)
        {
            continue;
        }
        let unchanged = reply.iter().position(|bits| Sentence(*bits).hash() == line.sentence.hash());
        // Sentences often start or end alike, so a changed one counts only where a speaker starts.
        let changed = (line.opens && is_changed(reply, 0, line)).then_some(0);
        if let Some(sentence) = unchanged.or(changed) {
            let has_unchanged = vec![false; reply.len()];
            let mut quotation = Quotation { lines: index..index, has_unchanged, ..Quotation::default() };
            quotation.add(index, line, reply, sentence);
            quotations.push(quotation);
        }
    }
    quotations
}

fn is_changed(reply: &[u64], sentence: usize, line: &Line) -> bool {
    reply.get(sentence).is_some_and(|bits| Sentence(*bits).letters_kept_in(line.sentence) > 0)
}

impl Quotation {
    /// Says whether the line at `index` belongs to it.
    fn take(&mut self, index: usize, line: &Line, reply: &[u64]) -> bool {
        // A template may show how a reply starts, shortly before the history.
        if self.distinctive_letters == 0 && line.opens && index > self.lines.end {
            return false;
        }
        let mut equal = (0..reply.len()).filter(|sentence| Sentence(reply[*sentence]).hash() == line.sentence.hash());
        let is_known = equal.clone().next().is_some();
        // A reply may have a sentence twice, so in the middle of one the order does not count. After a single line, or
        // a label, it does: the question may have ended with the sentence that the reply starts with.
        let is_within = !line.opens && self.lines.len() > 1 && !self.is_whole;
        let missing = equal.find(|sentence| !self.has_unchanged[*sentence] && (*sentence >= self.due || is_within));
        let goes_on = self.lines.end == index && !line.opens;
        let changed = (!is_known && goes_on && is_changed(reply, self.due, line)).then_some(self.due);
        match missing.or(changed) {
            Some(sentence) => {
                self.add(index, line, reply, sentence);
                true
            }
            None => is_known && is_within,
        }
    }

    /// Takes in the line at `index`, which has that `sentence` of the reply.
    fn add(&mut self, index: usize, line: &Line, reply: &[u64], sentence: usize) {
        let given = Sentence(reply[sentence]);
        let kept = given.letters_kept_in(line.sentence);
        self.lines.end = index + 1;
        self.letters += kept;
        self.distinctive_letters += if given.is_stock() { 0 } else { kept };
        self.has_unchanged[sentence] = given.hash() == line.sentence.hash();
        self.is_whole = self.has_unchanged.iter().all(|has| *has);
        self.due = sentence + 1;
    }
}
