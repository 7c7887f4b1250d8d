//! Bounds on text that senders control.

use crate::Digest;

/// The longest ID or name that is carried as it is.
pub const MAX_NAME_BYTES: usize = 512;

/// At most `limit` bytes of `text`, cut between characters.
pub fn clip(text: &str, limit: usize) -> &str {
    &text[..text.floor_char_boundary(limit)]
}

/// An ID or name of bounded length. A longer one ends in its hash, so that two of them stay two.
pub fn bounded_name(text: &str) -> String {
    if text.len() <= MAX_NAME_BYTES {
        return text.to_owned();
    }
    format!("{}~{}", clip(text, MAX_NAME_BYTES - 33), Digest::of(&[text.as_bytes()]))
}

pub fn non_empty(text: &str) -> Option<&str> {
    (!text.is_empty()).then_some(text)
}
