//! The key of a row: its organization, project and label values, each ended by a NUL.

use std::fmt::Write;

use spanloom_model::Digest;
use spanloom_model::text::clip;

const END: char = '\0';
const HASH_DIGITS: usize = 8;

/// Adds a value of ours, or one that is already part of a key.
pub fn push(key: &mut String, value: &str) {
    key.push_str(value);
    key.push(END);
}

/// Adds a sender's value. One that is too long or has control characters is altered, and ends in its hash so that
/// two of them stay two series.
pub fn push_bounded(key: &mut String, value: &str, max_bytes: usize) {
    let is_control = |byte: u8| byte.is_ascii_control() && byte != b'\n';
    if value.len() <= max_bytes && !value.bytes().fold(false, |found, byte| found | is_control(byte)) {
        return push(key, value);
    }
    let head = clip(value, max_bytes.saturating_sub(HASH_DIGITS + 1));
    key.extend(head.chars().map(|character| if character.is_ascii_control() { ' ' } else { character }));
    let end = key.len() + 1 + HASH_DIGITS;
    // Writing to a string cannot fail.
    let _ = write!(key, "~{}", Digest::of(&[value.as_bytes()]));
    key.truncate(end);
    key.push(END);
}

/// The part that names the project, and the part that holds the label values.
pub fn split(key: &str) -> (&str, &str) {
    key.split_at(key.match_indices(END).nth(1).map_or(key.len(), |(end, _)| end + 1))
}

pub fn without_last_value(key: &str) -> &str {
    let last_end = key.len().saturating_sub(END.len_utf8());
    &key[..key[..last_end].rfind(END).map_or(0, |end| end + END.len_utf8())]
}

pub fn values(key: &str) -> impl Iterator<Item = &str> {
    key.split_terminator(END)
}
