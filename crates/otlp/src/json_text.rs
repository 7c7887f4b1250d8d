//! JSON text as senders really write it.

use std::borrow::Cow;

/// Replaces each escaped surrogate that lacks its other half, as a cut emoji leaves, with U+FFFD.
pub fn repair_surrogates(json: &str) -> Cow<'_, str> {
    let bytes = json.as_bytes();
    let unit_at = |at: usize| {
        let digits = json.get(at..at + 6)?.strip_prefix("\\u")?;
        u16::from_str_radix(digits, 16).ok()
    };
    let mut repaired = Cow::Borrowed(json);
    let mut next_unread = 0;
    for at in memchr::memchr_iter(b'\\', bytes) {
        if at < next_unread {
            continue;
        }
        next_unread = at + 2;
        match unit_at(at) {
            Some(0xD800..=0xDBFF) if matches!(unit_at(at + 6), Some(0xDC00..=0xDFFF)) => next_unread = at + 12,
            Some(0xD800..=0xDFFF) => repaired.to_mut().replace_range(at..at + 6, "\\ufffd"),
            _ => {}
        }
    }
    repaired
}

/// The end of the string whose opening quote is at `start`, or of `json` if the string is cut off.
pub fn string_end(json: &[u8], start: usize) -> usize {
    let mut at = start + 1;
    while let Some(found) = json.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        if json[at + found] == b'"' {
            return at + found + 1;
        }
        at += found + 2;
    }
    json.len()
}

/// Puts quotes around each bare `NaN` and `Infinity`, which Python writes and JSON forbids. `None` if there is none.
pub fn quote_non_finite(json: &str) -> Option<String> {
    let mut quoted = String::new();
    let mut copied = 0;
    let mut in_string = false;
    let mut escaped = false;
    for (at, byte) in json.bytes().enumerate() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'N' | b'I' | b'-' if !in_string && at >= copied => {
                if let Some(word) = ["NaN", "Infinity", "-Infinity"].iter().find(|word| json[at..].starts_with(**word))
                {
                    quoted.extend([&json[copied..at], "\"", word, "\""]);
                    copied = at + word.len();
                }
            }
            _ => {}
        }
    }
    (copied > 0).then(|| quoted + &json[copied..])
}

/// Says where JSON is wrong. serde's own message may quote the input.
pub fn describe(error: &serde_json::Error) -> String {
    let line = error.line();
    let column = error.column();
    let message = error.to_string();
    match message.rsplit_once(", expected ") {
        Some((_, expected)) if error.is_data() => format!("expected {expected}"),
        _ if error.is_eof() => format!("it ends early, at line {line} column {column}"),
        _ => message,
    }
}
