//! Cuts the history off a message that has it embedded, so that a record has only what the turn adds.

use spanloom_model::envelope::MessageFingerprint;

use crate::fingerprint::{LAST_SENTENCES, PASSAGE_ENDS};
use crate::normalise::markup_length;
use crate::sentence::Sentence;
use crate::split::{Split, split};

/// The text of the last `count` sentences and labels of a user's message, without a speaker's label at either end.
/// Nothing if `text` is not split as the `fingerprint` was, which redaction may cause.
pub fn text_of_last<'a>(text: &'a str, fingerprint: &MessageFingerprint, count: usize) -> Option<&'a str> {
    let Split { pieces, .. } = split(text, PASSAGE_ENDS);
    let first = pieces.len().checked_sub(count).filter(|first| *first > 0 && (1..LAST_SENTENCES).contains(&count))?;
    let labels = fingerprint.sentences.iter().map(|bits| Sentence(*bits).is_label());
    if !pieces.iter().rev().zip(labels.rev()).take(count + 1).all(|(piece, is_label)| piece.is_label == is_label) {
        return None;
    }
    let before = if pieces[first].is_label { &pieces[first] } else { &pieces[first - 1] };
    let last = pieces[first..].iter().rfind(|piece| !piece.is_label).filter(|last| last.end > before.end)?;
    let after = &text[last.end..];
    let closing_marks = after.len() - after.trim_start_matches(is_punctuation).len();
    Some(without_leading_marks(&text[before.end..last.end + closing_marks]))
}

/// As opposed to the tags, quotes and brackets of a template.
fn is_punctuation(character: char) -> bool {
    !character.is_alphanumeric() && !character.is_whitespace() && !['<', '"', '\\', '}', ']'].contains(&character)
}

/// Without the marks that end the text before it, and the tags and quotes that open it.
fn without_leading_marks(text: &str) -> &str {
    let mut rest = text.trim_start_matches(is_punctuation);
    loop {
        rest = rest.trim_start_matches(|character: char| character.is_whitespace() || "\"]}:,".contains(character));
        match markup_length(rest, "").filter(|_| rest.starts_with('<')) {
            Some(tag) => rest = &rest[tag..],
            None => return rest,
        }
    }
}
