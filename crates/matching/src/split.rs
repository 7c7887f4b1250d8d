//! Splits a text into sentences, at the places where apps join texts and take them apart: ends of sentences and lines,
//! colons, quotes, brackets and tags. So a reply has the same sentences in JSON, after a name, or inside a transcript.
//!
//! Their hashes are stored, so a change here is a change of format.

use std::ops::Range;

use unicode_normalization::char::decompose_compatible;

use crate::normalise::{escaped, markup_length};

/// Longer text before a colon is a sentence, and no name of a speaker, field or section.
const MAX_LABEL_LETTERS: usize = 40;
const MAX_LABEL_WORDS: usize = 3;
/// A Chinese or Japanese character says about as much as this many letters.
const IDEOGRAPH_LETTERS: usize = 3;
const USUAL_SENTENCE_BYTES: usize = 32;
/// These tags stand inside a sentence. Any other ends one.
const INLINE_TAGS: [&str; 9] = ["a", "b", "code", "em", "i", "span", "strong", "sup", "u"];

/// How many bytes are read at each end of a text that is longer than the two together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Ends {
    pub start: usize,
    pub end: usize,
}

impl Ends {
    fn cover(self, length: usize) -> bool {
        length <= self.start + self.end
    }

    /// What is read of a text of this length. So all ends that cover the whole of it compare equal.
    pub fn within(self, length: usize) -> Self {
        if self.cover(length) { Self { start: length, end: 0 } } else { self }
    }
}

/// A sentence, or a label such as `Human` in `Human: Hello`.
pub(crate) struct Piece {
    /// Where it is in [`Split::letters`].
    pub letters: Range<usize>,
    /// Where the mark that ends it starts, in the text.
    pub end: usize,
    pub is_label: bool,
}

pub(crate) struct Split {
    /// The letters and digits of the pieces, in lower case.
    pub letters: Vec<u8>,
    pub pieces: Vec<Piece>,
}

/// How much a character of normalised text counts for, by its first byte.
pub(crate) fn letters_of(byte: u8) -> usize {
    match byte {
        0x80..=0xbf => 0,
        0xe3..=0xe9 => IDEOGRAPH_LETTERS,
        _ => 1,
    }
}

/// The length of normalised text, in a measure that is fair to every script.
pub(crate) fn count_letters(bytes: &[u8]) -> usize {
    if bytes.is_ascii() { bytes.len() } else { bytes.iter().copied().map(letters_of).sum() }
}

pub(crate) fn split(text: &str, ends: Ends) -> Split {
    let read = text.len().min(ends.start + ends.end);
    let split = Split { letters: vec![0; read], pieces: Vec::with_capacity(4 + read / USUAL_SENTENCE_BYTES) };
    let mut splitter = Splitter { text, split, length: 0, piece_start: 0, piece_text_start: 0, opened_by: ' ' };
    if ends.cover(text.len()) {
        splitter.read(0..text.len());
    } else {
        // The sentences that the two cuts run through are left out.
        splitter.read(0..text.floor_char_boundary(ends.start));
        splitter.discard_unless_first();
        let before = splitter.split.pieces.len();
        splitter.read(text.ceil_char_boundary(text.len() - ends.end)..text.len());
        if splitter.split.pieces.len() > before {
            splitter.split.pieces.remove(before);
        }
    }
    splitter.end_piece(text.len(), '\n');
    splitter.split.letters.truncate(splitter.length);
    splitter.split
}

const NOT_PLAIN: u8 = u8::MAX;
/// For each byte: its letter in lower case; zero if it is left out; or [`NOT_PLAIN`] if it needs a closer look.
const PLAIN: [u8; 256] = {
    let mut table = [NOT_PLAIN; 256];
    let mut byte = 0_u8;
    while byte < 128 {
        table[byte as usize] = match byte {
            b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' => byte | 0x20,
            b'&' | b'\\' | b'`' | b'\'' | b'-' => NOT_PLAIN,
            _ if ends_sentence(byte as char) => NOT_PLAIN,
            _ => 0,
        };
        byte += 1;
    }
    table
};

/// Wide forms such as `！` are not listed, since they are decomposed first.
const fn ends_sentence(character: char) -> bool {
    matches!(
        character,
        '\n' | '\r'
            | '\t'
            | '.'
            | '!'
            | '?'
            | ':'
            | ';'
            | '"'
            | '|'
            | '='
            | '('
            | ')'
            | '['
            | ']'
            | '{'
            | '}'
            | '<'
            | '>'
            | '–'
            | '—'
            | '“'
            | '”'
            | '„'
            | '«'
            | '»'
            | '•'
            | '→'
            | '。'
            | '「'
            ..='】' | '\u{2028}' | '\u{2029}'
        // Armenian, Arabic, Urdu, Devanagari, Tibetan, Burmese, Ethiopic and Khmer.
        | '։' | '؟' | '؛' | '۔' | '।' | '॥' | '།' | '။' | '።' | '។'
    )
}

/// Thai and Lao have no spaces between words, and end a sentence with one.
fn ends_sentence_with_space(character: char) -> bool {
    ('\u{e00}'..='\u{eff}').contains(&character)
}

struct Splitter<'a> {
    text: &'a str,
    split: Split,
    /// How many of the bytes in `split.letters` are in use.
    length: usize,
    /// Where the current piece starts: among those bytes, and in the text, counting the mark before it.
    piece_start: usize,
    piece_text_start: usize,
    /// The mark before the current piece.
    opened_by: char,
}

impl Splitter<'_> {
    fn read(&mut self, range: Range<usize>) {
        let mut at = range.start;
        self.piece_text_start = at;
        while at < range.end {
            at += self.take_plain(&self.text.as_bytes()[at..range.end]);
            if at < range.end {
                at += self.take_other(at);
            }
        }
    }

    /// Takes bytes up to the first that is not plain, and returns how many. Each is written, and the length grows only
    /// for a letter: a branch between letters and spaces would be mispredicted at every word.
    fn take_plain(&mut self, bytes: &[u8]) -> usize {
        if self.split.letters.len() < self.length + bytes.len() {
            self.split.letters.resize(self.length + bytes.len(), 0);
        }
        let room = &mut self.split.letters[self.length..];
        let mut written = 0;
        let mut taken = 0;
        for &byte in bytes {
            let plain = PLAIN[usize::from(byte)];
            if plain == NOT_PLAIN {
                break;
            }
            room[written] = plain;
            written += usize::from(plain != 0);
            taken += 1;
        }
        self.length += written;
        taken
    }

    fn push(&mut self, byte: u8) {
        match self.split.letters.get_mut(self.length) {
            Some(slot) => *slot = byte,
            None => self.split.letters.push(byte),
        }
        self.length += 1;
    }

    /// Takes one character, escape or piece of markup, and returns its length.
    fn take_other(&mut self, at: usize) -> usize {
        let rest = &self.text[at..];
        if let [mark @ (b'.' | b'?' | b'!'), b' ' | b'\n', ..] | [mark @ (b'.' | b'?' | b'!' | b'\n')] = rest.as_bytes()
        {
            self.end_piece(at, char::from(*mark));
            return 1;
        }
        if let Some(length) = markup_length(rest, &self.text[..at]) {
            if rest.starts_with(['<', '&', '`']) && !is_inline_tag(&rest[..length]) {
                self.end_piece(at, '\n');
            }
            // The length of a citation leaves out its closing bracket.
            return length
                + rest[length..].chars().next().filter(|last| [']', '】'].contains(last)).map_or(0, char::len_utf8);
        }
        let first = rest.chars().next().unwrap_or(' ');
        let (character, length) = match escaped(rest) {
            Some((_, 2)) => ('\n', 2),
            Some(escape) => escape,
            None => (first, first.len_utf8()),
        };
        if character.is_ascii() {
            self.take_character(character, at, at + length);
        } else {
            decompose_compatible(character, |part| self.take_character(part, at, at + length));
        }
        length
    }

    /// `start..end` is where it is in the text.
    fn take_character(&mut self, character: char, start: usize, end: usize) {
        let before = self.text.as_bytes()[..start].last().copied().unwrap_or(b' ');
        let after = self.text.as_bytes().get(end).copied().unwrap_or(b' ');
        let is_in_word = |byte: u8| byte.is_ascii_alphanumeric() || !byte.is_ascii();
        match character {
            '.' | ':' if before.is_ascii_digit() && after.is_ascii_digit() => {}
            '\'' if is_in_word(before) && is_in_word(after) => {}
            '-' if !b" -".contains(&before) || !b" -".contains(&after) => {}
            // A key in JSON, or in a printed Python dictionary.
            '"' | '\'' if after == b':' => self.end_piece(start, ':'),
            ':' => {
                self.end_sentence_before_label(start);
                self.end_piece(start, ':');
            }
            '\'' | '-' => self.end_piece(start, character),
            _ if ends_sentence(character) => self.end_piece(start, character),
            _ => {
                for lower in character.to_lowercase().filter(|lower| lower.is_alphanumeric()) {
                    lower.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| self.push(byte));
                }
                if after == b' ' && ends_sentence_with_space(character) {
                    self.end_piece(end, ' ');
                }
            }
        }
    }

    /// A sentence with no full stop runs into the label after it, as in `see you then Bot:`. So the last word before a
    /// colon is a label by itself, unless the words before it may be of the label too, as in `Final Answer:`.
    fn end_sentence_before_label(&mut self, colon: usize) {
        let mut words = self.text[self.piece_text_start..colon]
            .rsplit([' ', '\n'])
            .filter(|word| word.contains(char::is_alphanumeric));
        let (Some(last), Some(before)) = (words.next(), words.next()) else { return };
        let is_capitalised = |word: &str| word.starts_with(char::is_uppercase);
        let is_glued = (is_capitalised(last) && !is_capitalised(before)) || words.nth(MAX_LABEL_WORDS - 2).is_some();
        let is_plain_word = last.bytes().all(|byte| byte.is_ascii_alphabetic()) && self.text[..colon].ends_with(last);
        if is_glued && is_plain_word && last.len() < self.length - self.piece_start {
            self.length -= last.len();
            self.end_piece(colon - last.len(), ' ');
            self.length += last.len();
        }
    }

    fn end_piece(&mut self, end: usize, mark: char) {
        let letters = self.piece_start..self.length;
        if !letters.is_empty() {
            let is_labelling =
                [':', '='].contains(&mark) || matches!((self.opened_by, mark), ('[', ']') | ('【', '】'));
            let is_label = is_labelling && count_letters(&self.split.letters[letters.clone()]) <= MAX_LABEL_LETTERS;
            self.split.pieces.push(Piece { letters, end, is_label });
        }
        self.piece_start = self.length;
        self.piece_text_start = end;
        self.opened_by = mark;
    }

    /// A text with no marks at all is still known by its start.
    fn discard_unless_first(&mut self) {
        if self.split.pieces.is_empty() {
            self.end_piece(0, '\n');
        }
        self.length = self.piece_start;
    }
}

fn is_inline_tag(tag: &str) -> bool {
    let name = tag.trim_start_matches("&lt;").trim_start_matches(['<', '/']);
    let name = name.split(|character: char| !character.is_ascii_alphabetic()).next().unwrap_or_default();
    INLINE_TAGS.iter().any(|inline| inline.eq_ignore_ascii_case(name))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const WHOLE: Ends = Ends { start: 1 << 20, end: 0 };

    /// A label ends in a colon.
    fn pieces(text: &str, ends: Ends) -> String {
        let split = split(text, ends);
        let show = |piece: &Piece| {
            let letters = String::from_utf8_lossy(&split.letters[piece.letters.clone()]);
            format!("{letters}{}", if piece.is_label { ":" } else { "" })
        };
        Vec::from_iter(split.pieces.iter().map(show)).join(" ")
    }

    #[test]
    fn a_text_is_split_where_apps_join_texts() {
        for (text, wanted) in [
            ("It's at 11:30, for 2. Is 4.50 OK?", "itsat1130for2 is450ok"),
            ("**Ann:** Hi\n[Bot] Hello - you", "ann: hi bot: hello you"),
            (r#"{"say": "Caf\u00e9\nopen", "ok": true}"#, "say: cafe open ok: true"),
            ("{'role': 'user', 'content': 'Hi'}", "role: user content: hi"),
            ("<answer>See <b>this</b> page [1] now</answer>Bye", "seethispagenow bye"),
            ("助手：好的，明天见。再见！", "助手: 好的明天见 再见"),
            ("ठीक है। कल", "ठीकहै कल"),
            ("ขอบคณ ลาคอน", "ขอบคณ ลาคอน"),
            ("see you then Bot: bye\nFinal Answer: ok", "seeyouthen bot: bye finalanswer: ok"),
            ("🙂 …", ""),
        ] {
            assert_eq!(pieces(text, WHOLE), wanted, "{text}");
        }
    }

    #[test]
    fn a_long_text_is_known_by_the_whole_sentences_at_its_ends() {
        let ends = Ends { start: 8, end: 9 };
        assert_eq!(pieces("One. Two two. Three. Four four. Five.", ends), "one five");
        assert_eq!(pieces("no marks at all in this text", ends), "nomarks thistext");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_text_gives_pieces_within_it(text in r#"([<>&#;\[\]()`\\u0-9a-c:. 【】†é\n"'-]|\PC){0,300}"#, cut in 0..200_usize) {
            let split = split(&text, Ends { start: cut, end: cut });
            for piece in &split.pieces {
                prop_assert!(text.is_char_boundary(piece.end) && piece.letters.end <= split.letters.len());
            }
        }
    }
}
