//! Replaces NUL in text with U+FFFD. PostgreSQL refuses it in `text`, and refuses its escape `\u0000` in `jsonb`.
//!
//! Each function returns `None` where there is nothing to replace, which is nearly always, and then copies nothing.

use std::sync::LazyLock;

use memchr::memchr;
use memchr::memmem::Finder;

use crate::Signal;
use crate::json_text::string_end;
use crate::schema::{MAX_MESSAGE_DEPTH, MessageSchema, RESOURCE_SPANS, SCOPE_SPANS, Type};
use crate::wire::{self, Payload};

const ESCAPE: &[u8] = br"\u0000";
const REPLACEMENT_ESCAPE: &[u8] = br"\ufffd";
static FIND_ESCAPE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(ESCAPE));

pub fn replace_in_item(signal: Signal, item: &[u8]) -> Option<Vec<u8>> {
    replace(item, signal.item_schema())
}

pub fn replace_in_resource(heading: &[u8]) -> Option<Vec<u8>> {
    replace(heading, &RESOURCE_SPANS)
}

pub fn replace_in_scope(heading: &[u8]) -> Option<Vec<u8>> {
    replace(heading, &SCOPE_SPANS)
}

fn replace(message: &[u8], schema: &MessageSchema) -> Option<Vec<u8>> {
    Search { has_escape: FIND_ESCAPE.find(message).is_some() }.in_message(message, schema, 0)
}

struct Search {
    /// Without an escape anywhere, only the fields that have a zero byte need to be opened.
    has_escape: bool,
}

impl Search {
    /// A broken message gives `None`, and is left for its reader to refuse.
    fn in_message(&self, message: &[u8], schema: &MessageSchema, depth: usize) -> Option<Vec<u8>> {
        let mut out: Option<Vec<u8>> = None;
        let mut read = 0;
        for field in wire::fields(message) {
            let field = field.ok()?;
            let replaced = match field.payload {
                Payload::Bytes(bytes) if self.has_escape || memchr(0, bytes).is_some() => {
                    self.in_field(bytes, schema.by_number(field.number).map(|(_, kind)| kind), depth)
                }
                _ => None,
            };
            if let Some(replaced) = replaced {
                wire::put_bytes(out.get_or_insert_with(|| message[..read].to_vec()), field.number, &replaced);
            } else if let Some(out) = &mut out {
                out.extend_from_slice(field.encoded);
            }
            read += field.encoded.len();
        }
        out
    }

    fn in_field(&self, bytes: &[u8], kind: Option<Type>, depth: usize) -> Option<Vec<u8>> {
        match kind? {
            Type::Text => in_text(bytes),
            // Binary values keep their zeros, but some libraries send JSON as bytes.
            Type::Bytes => in_json(bytes),
            Type::One(inner) | Type::Many(inner) if depth < MAX_MESSAGE_DEPTH => {
                self.in_message(bytes, inner, depth + 1)
            }
            _ => None,
        }
    }
}

fn in_text(text: &[u8]) -> Option<Vec<u8>> {
    let without_escapes = in_json(text);
    if memchr(0, text).is_none() {
        return without_escapes;
    }
    let pieces: Vec<&[u8]> = without_escapes.as_deref().unwrap_or(text).split(|byte| *byte == 0).collect();
    Some(pieces.join("\u{fffd}".as_bytes()))
}

/// In text that is not JSON, `\u0000` is six ordinary characters. So is `\\u0000` in a JSON string, unless that string
/// holds JSON itself, as a tool's arguments do.
fn in_json(json: &[u8]) -> Option<Vec<u8>> {
    if !matches!(json.trim_ascii_start(), [b'{' | b'[' | b'"', ..]) {
        return None;
    }
    let mut out: Option<Vec<u8>> = None;
    let mut end = 0;
    while let Some(quote) = memchr(b'"', &json[end..]) {
        let start = end + quote + 1;
        end = string_end(json, start - 1);
        let string = &json[start..end];
        let holds_json = matches!(string.trim_ascii_start(), [b'{' | b'[', ..] | [b'\\', b'"', ..]);
        for at in FIND_ESCAPE.find_iter(string) {
            let backslashes = string[..=at].iter().rev().take_while(|byte| **byte == b'\\').count();
            if holds_json || backslashes % 2 == 1 {
                let out = out.get_or_insert_with(|| json.to_vec());
                out[start + at..][..ESCAPE.len()].copy_from_slice(REPLACEMENT_ESCAPE);
            }
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nul_goes_and_text_about_one_stays() {
        for (text, expected) in [
            ("a\0b\0", Some("a\u{fffd}b\u{fffd}")),
            (r#"{"a\u0000": "\\\u0000"}"#, Some(r#"{"a\ufffd": "\\\ufffd"}"#)),
            (r#"[{"arguments": "{\"a\": \"\\u0000\"}"}]"#, Some(r#"[{"arguments": "{\"a\": \"\\ufffd\"}"}]"#)),
            (r#"["cut \u0000"#, Some(r#"["cut \ufffd"#)),
            (r#"["what is \\u0000?"]"#, None),
            (r#"what is "\u0000"?"#, None),
            ("[\"", None),
        ] {
            assert_eq!(in_text(text.as_bytes()).as_deref(), expected.map(str::as_bytes), "{text}");
        }
    }
}
