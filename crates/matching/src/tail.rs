//! Cuts the history off a message that has it embedded, so that a record has only what the turn adds.
//!
//! When in doubt it keeps too much: a template's words in a transcript are untidy, but a user's that are lost are wrong.

use spanloom_model::envelope::MessageFingerprint;

use crate::fingerprint::{LAST_SENTENCES, PASSAGE_ENDS};
use crate::normalise::markup_length;
use crate::sentence::Sentence;
use crate::split::{Split, split};

/// The end of a message, after the history in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tail {
    /// How many sentences and labels it has.
    pub(crate) pieces: usize,
    /// It is the one question that follows the history, under the label that the earlier one had.
    pub(crate) is_one_question: bool,
    /// Its last piece is the label under which the model is to answer.
    pub(crate) ends_with_cue: bool,
}

impl Tail {
    /// Its text. Nothing if `text` is not split as the `fingerprint` was, which redaction may cause.
    pub fn of(self, text: &str, fingerprint: &MessageFingerprint) -> Option<String> {
        let Split { pieces, .. } = split(text, PASSAGE_ENDS);
        let before = pieces.len().checked_sub(self.pieces + 1).filter(|_| self.pieces < LAST_SENTENCES)?;
        let labels = fingerprint.sentences.iter().rev().map(|bits| Sentence(*bits).is_label());
        if !pieces[before..].iter().rev().zip(labels).all(|(piece, is_label)| piece.is_label == is_label) {
            return None;
        }
        let rest = &text[pieces[before].end..];
        if let Some(value) = json_value(rest).filter(|_| self.is_one_question) {
            return Some(value);
        }
        let rest = if self.ends_with_cue { without_last_line(rest) } else { rest };
        // What is left of the mark that ends the label or the reply, such as `:**`.
        let rest = rest.trim_start_matches(|character| ".!?:*]。！？：】".contains(character));
        Some(without_tags_around(rest).to_owned()).filter(|text| !text.is_empty())
    }
}

/// The text of the value, if `after_key` goes on as `": "value"`.
fn json_value(after_key: &str) -> Option<String> {
    serde_json::Deserializer::from_str(after_key.strip_prefix("\":")?).into_iter().next()?.ok()
}

fn without_last_line(text: &str) -> &str {
    text.trim_end().rsplit_once('\n').filter(|(_, cue)| cue.ends_with([':', '：'])).map_or(text, |(before, _)| before)
}

/// So `</bot><user>Hi</user>` is `Hi`. Tags that do not start by closing the reply's are the user's own.
fn without_tags_around(text: &str) -> &str {
    fn first_tag(text: &str) -> Option<(&str, &str)> {
        let text = text.trim();
        markup_length(text, "").filter(|_| text.starts_with('<')).map(|length| text.split_at(length))
    }
    let Some((_, rest)) = first_tag(text).filter(|(tag, _)| tag.starts_with("</")) else { return text.trim() };
    let within = first_tag(rest).and_then(|(tag, rest)| rest.strip_suffix(&tag.replacen('<', "</", 1)));
    within.unwrap_or(rest).trim()
}
