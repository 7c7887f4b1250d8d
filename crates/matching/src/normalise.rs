//! Reduces a message to what survives a change of form: its letters and digits, in lower case.
//!
//! The hashes of this text are stored, so a change here is a change of format.

use std::borrow::Cow;

use serde_json::Value;
use unicode_normalization::char::decompose_compatible;

/// So much of a message makes its key, so that a long one costs no more to look up than a short one.
pub(crate) const OPENING_BYTES: usize = 192;
/// Bounds the work on text that is nearly all markup.
const MAX_SCANNED_BYTES: usize = 4_096;
/// Longer JSON is not parsed, and is compared as text.
const MAX_JSON_BYTES: usize = 64 << 10;
/// How far the end of a tag or link is looked for. A `<` with no `>` that near is text.
const MAX_MARKUP_BYTES: usize = 512;
/// A longer list of numbers in brackets is data, and no citation such as `[1, 2]`.
const MAX_CITATION_BYTES: usize = 12;
/// Room for the longest of [`SPEAKERS`] and its colon.
const MAX_SPEAKER_BYTES: usize = 10;
/// Room for `&#x1F600;` and the common named entities.
const MAX_ENTITY_BYTES: usize = 10;
const THOUGHT_TAGS: [(&str, &str); 3] =
    [("<think>", "</think>"), ("<thinking>", "</thinking>"), ("<reasoning>", "</reasoning>")];
const SPEAKERS: [&str; 6] = ["assistant", "ai", "bot", "user", "human", "model"];

/// Without the model's thoughts and a leading name of the speaker.
pub(crate) fn without_preamble(text: &str) -> &str {
    let mut text = text.trim();
    for (start, end) in THOUGHT_TAGS {
        if let Some((_, after)) = text.strip_prefix(start).and_then(|thought| thought.split_once(end)) {
            text = after.trim_start();
        }
    }
    match text.bytes().take(MAX_SPEAKER_BYTES).position(|byte| byte == b':') {
        Some(colon) if SPEAKERS.iter().any(|name| text[..colon].eq_ignore_ascii_case(name)) => {
            text[colon + 1..].trim_start()
        }
        _ => text,
    }
}

/// A message that is JSON.
#[derive(Debug, PartialEq)]
pub(crate) struct Json {
    /// The same value with its keys sorted.
    pub canonical: String,
    pub longest_text: String,
}

/// The JSON may stand in a code fence.
pub(crate) fn as_json(text: &str) -> Option<Json> {
    let fenced = text.strip_prefix("```").and_then(|rest| rest.strip_suffix("```"));
    let text = fenced.map_or(text, |code| code.trim_start_matches(char::is_alphabetic).trim());
    if text.len() > MAX_JSON_BYTES || !text.starts_with(['{', '[', '"']) || !text.ends_with(['}', ']', '"']) {
        return None;
    }
    let mut value: Value = serde_json::from_str(text).ok()?;
    value.sort_all_objects();
    let canonical = value.as_str().map_or_else(|| value.to_string(), String::from);
    Some(Json { canonical, longest_text: longest_text(&value).to_owned() })
}

fn longest_text(value: &Value) -> &str {
    let longest = match value {
        Value::String(text) => return text,
        Value::Array(items) => items.iter().map(longest_text).max_by_key(|text| text.len()),
        Value::Object(fields) => fields.values().map(longest_text).max_by_key(|text| text.len()),
        _ => None,
    };
    longest.unwrap_or_default()
}

const NOT_PLAIN: u8 = u8::MAX;
/// For each byte: its letter in lower case; zero if it is left out; or [`NOT_PLAIN`] if it needs a closer look, because
/// it is outside ASCII or may start markup or an escape.
const PLAIN: [u8; 256] = {
    let mut table = [NOT_PLAIN; 256];
    let mut byte = 0_u8;
    while byte < 128 {
        table[byte as usize] = match byte {
            b'a'..=b'z' | b'A'..=b'Z' => byte | 0x20,
            b'0'..=b'9' | b'<' | b'&' | b'[' | b']' | b'`' | b'\\' => NOT_PLAIN,
            _ => 0,
        };
        byte += 1;
    }
    table
};

/// The first letters and digits of a text.
pub(crate) struct Letters {
    bytes: [u8; OPENING_BYTES],
    length: usize,
}

impl Letters {
    pub fn of(text: &str) -> Self {
        let mut letters = Self { bytes: [0; OPENING_BYTES], length: 0 };
        let bytes = text.as_bytes();
        let mut at = 0;
        let end = bytes.len().min(MAX_SCANNED_BYTES);
        while at < end && !letters.is_full() {
            at += letters.take_plain(&bytes[at..end]);
            if at < end && !letters.is_full() {
                at += letters.take_other(text, at);
            }
        }
        letters
    }

    /// Takes bytes up to the first that is not plain, and returns how many. Each is written, and the length grows only
    /// for a letter: a branch between letters and spaces would be mispredicted at every word.
    fn take_plain(&mut self, bytes: &[u8]) -> usize {
        let mut length = self.length;
        let mut taken = 0;
        for &byte in bytes {
            let plain = PLAIN[usize::from(byte)];
            if plain == NOT_PLAIN || length >= OPENING_BYTES {
                break;
            }
            self.bytes[length] = plain;
            length += usize::from(plain != 0);
            taken += 1;
        }
        self.length = length;
        taken
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    pub fn is_full(&self) -> bool {
        self.length == OPENING_BYTES
    }

    #[inline]
    fn push(&mut self, byte: u8) {
        if let Some(slot) = self.bytes.get_mut(self.length) {
            *slot = byte;
            self.length += 1;
        }
    }

    /// Takes one character, escape or piece of markup, and returns its length.
    fn take_other(&mut self, text: &str, at: usize) -> usize {
        let rest = &text[at..];
        if let Some(length) = markup_length(rest, &text[..at]) {
            return length;
        }
        let (character, length) =
            escaped(rest).or_else(|| rest.chars().next().map(|first| (first, first.len_utf8()))).unwrap_or((' ', 1));
        if character.is_ascii() {
            character.is_ascii_alphanumeric().then(|| self.push(character.to_ascii_lowercase() as u8));
            return length;
        }
        decompose_compatible(character, |part| {
            for lower in part.to_lowercase().filter(|lower| lower.is_alphanumeric()) {
                lower.encode_utf8(&mut [0; 4]).bytes().for_each(|byte| self.push(byte));
            }
        });
        length
    }
}

/// The length of the tag, link target, citation, code fence or list number that `rest` starts with.
pub(crate) fn markup_length(rest: &str, before: &str) -> Option<usize> {
    let bytes = &rest.as_bytes()[..rest.len().min(MAX_MARKUP_BYTES)];
    let through = |end: u8| memchr::memchr(end, bytes).map(|found| found + 1);
    let run =
        |from: usize, belongs: fn(&u8) -> bool| from + bytes[from..].iter().take_while(|byte| belongs(byte)).count();
    match bytes {
        [b'<', b'/' | b'a'..=b'z' | b'A'..=b'Z', ..] => through(b'>'),
        [b'&', b'l', b't', b';', b'/' | b'a'..=b'z' | b'A'..=b'Z', ..] => {
            memchr::memmem::find(bytes, b"&gt;").map(|found| found + 4)
        }
        [b']', b'(', ..] => through(b')'),
        [b'[', b'^' | b'0'..=b'9', ..] => {
            let end = run(2, |byte| matches!(byte, b'0'..=b'9' | b',' | b' '));
            (end < MAX_CITATION_BYTES && bytes.get(end) == Some(&b']')).then_some(end)
        }
        [b'`', b'`', b'`', ..] => {
            Some(run(3, u8::is_ascii_alphanumeric)).filter(|end| matches!(bytes.get(*end), Some(b'\n' | b'\r')))
        }
        [b'0'..=b'9', ..] if before.is_empty() || before.ends_with(['\n', ' ']) => {
            // Line breaks may have become spaces, so a single digit that numbers a list is left out wherever it stands.
            matches!(bytes.get(1..3), Some(b". " | b") " | b".\n")).then_some(1)
        }
        // `【` opens a citation such as `【4:0†source】`.
        [0xe3, 0x80, 0x90, ..] => memchr::memmem::find(bytes, "】".as_bytes()).filter(|end| rest[..*end].contains('†')),
        _ => None,
    }
}

/// An HTML entity or a backslash escape, and its length.
pub(crate) fn escaped(rest: &str) -> Option<(char, usize)> {
    let by_code =
        |digits: &str, radix| u32::from_str_radix(digits, radix).ok().map(|code| char::from_u32(code).unwrap_or(' '));
    match rest.as_bytes() {
        [b'\\', b'n' | b'r' | b't', ..] => Some((' ', 2)),
        [b'\\', b'u', ..] => Some((by_code(rest.get(2..6)?, 16)?, 6)),
        [b'&', ..] => {
            let end = rest.bytes().take(MAX_ENTITY_BYTES).position(|byte| byte == b';')?;
            let character = match rest.as_bytes()[1..end] {
                [b'#', b'x' | b'X', ..] => by_code(&rest[3..end], 16)?,
                [b'#', ..] => by_code(&rest[2..end], 10)?,
                [letter, ..] if ["acute", "grave", "uml", "circ", "tilde", "cedil"].contains(&rest.get(2..end)?) => {
                    letter.into()
                }
                ref name if name.iter().all(u8::is_ascii_alphabetic) => ' ',
                _ => return None,
            };
            Some((character, end + 1))
        }
        _ => None,
    }
}

/// The text parts of a message as one text.
pub(crate) fn joined<'a>(mut texts: impl Iterator<Item = impl Into<Cow<'a, str>>>) -> Cow<'a, str> {
    let first = texts.next().map(Into::into).unwrap_or_default();
    texts.fold(first, |mut all, text| {
        all.to_mut().extend(["\n", &text.into()]);
        all
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn letters(text: &str) -> String {
        String::from_utf8_lossy(Letters::of(without_preamble(text)).bytes()).into_owned()
    }

    #[test]
    fn form_does_not_count() {
        let plain = letters("Café & bar: it's open.\nSee the menu");
        for other in [
            "  **CAFÉ** & bar — it’s open!\r\n\r\n- See [the menu](https://example.com/1) 🙂",
            "Cafe\u{301} &amp; bar: it&#39;s open.<br/><b>See</b> the menu [1]",
            "<think>The user wants hours.</think>\nAssistant: Caf&eacute; & bar: it's open.\\nSee the menu【4:0†source】",
            "```text\n1. Ｃａｆ\\u00e9 & bar: it's open.\n2. See the menu\n```",
        ] {
            assert_eq!(letters(other), plain, "{other}");
        }
    }

    #[test]
    fn words_and_numbers_count() {
        assert_ne!(letters("Table for 2 at 7 pm"), letters("Table for 3 at 7 pm"));
        assert_ne!(letters("It is at 3."), letters("It is at 4."));
        assert_ne!(letters("はい"), letters("いいえ"));
    }

    #[test]
    fn json_is_compared_by_value() {
        assert_eq!(as_json("```json\n{\"b\": \"the answer\", \"a\": 1}\n```"), as_json(r#"{"a":1,"b":"the answer"}"#));
        assert_eq!(as_json(r#"{"a":"x","b":["the answer"]}"#).unwrap().longest_text, "the answer");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_text_gives_a_bounded_opening(text in r"([<>&#;\[\]()`\\u0-9a-c:. 【】†é\n]|\PC){0,300}") {
            prop_assert!(Letters::of(without_preamble(&text)).bytes().len() <= OPENING_BYTES);
        }
    }
}
