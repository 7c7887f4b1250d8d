//! Finds JSON objects in lines that have other text too, as log viewers and their exports write them.

use std::borrow::Cow;

use serde_json::value::RawValue;

use crate::json::MAX_ITEM_BYTES;

/// The first object of a line, and the text after it.
pub(crate) struct Embedded<'a> {
    /// If the object is broken, this is all the rest of the line.
    pub json: Cow<'a, str>,
    pub rest: &'a str,
}

/// The object may stand as it is, after a time for example, or be quoted as a JSON string or a CSV cell.
pub(crate) fn find_embedded(line: &str) -> Option<Embedded<'_>> {
    let opens_object = |at: &usize| line[at + 1..].starts_with('"') || line[at + 1..].starts_with("\\\"");
    let start = line.match_indices('{').map(|(at, _)| at).find(opens_object)?;
    let is_quoted = line[..start].ends_with('"');
    let text = &line[start..];
    if is_quoted && text.starts_with("{\"\"") {
        return Some(csv_cell(text));
    }
    if is_quoted && text.starts_with("{\\") {
        let Embedded { json: string, rest } = first_value(&line[start - 1..]);
        return Some(Embedded { json: serde_json::from_str::<String>(&string).map_or(string, Cow::Owned), rest });
    }
    Some(first_value(text))
}

fn first_value(text: &str) -> Embedded<'_> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<&RawValue>();
    let length = if matches!(values.next(), Some(Ok(_))) { values.byte_offset() } else { text.len() };
    Embedded { json: text[..length].into(), rest: &text[length..] }
}

/// `text` starts within the cell, which ends at the first quote that is not doubled.
fn csv_cell(text: &str) -> Embedded<'_> {
    let mut json = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('"') {
        json.push_str(before);
        let Some(after_pair) = after.strip_prefix('"') else { return Embedded { json: json.into(), rest: after } };
        json.push('"');
        rest = after_pair;
    }
    Embedded { json: (json + rest).into(), rest: "" }
}

/// Puts together a pretty-printed object whose lines come one by one: each as a log event of its own, or each after a
/// prefix of one width, such as `app-1  | ` or a time.
#[derive(Default)]
pub(crate) struct Joiner {
    open: Option<Joined>,
    prefix_bytes: usize,
}

pub(crate) struct Joined {
    pub line: Option<u64>,
    pub json: String,
}

impl Joiner {
    /// Adds the line to the open object if it is indented, and says whether it did.
    pub fn continues(&mut self, line: &str) -> bool {
        let text = line.get(self.prefix_bytes..).unwrap_or_default();
        match &mut self.open {
            Some(open) if text.starts_with("    ") && open.json.len() <= MAX_ITEM_BYTES => {
                open.json.extend([text.trim_end(), "\n"]);
                true
            }
            _ => false,
        }
    }

    /// Takes a line that does not continue the object. Returns the object that it closes, or that it cuts short by
    /// opening another.
    pub fn opens_or_closes(&mut self, line: &str, number: Option<u64>) -> Option<Joined> {
        let line = line.trim_end();
        if let Some(prefix) = line.strip_suffix('{') {
            self.prefix_bytes = prefix.len();
            return self.open.replace(Joined { line: number, json: "{\n".into() });
        }
        let mut closed = self.open.take_if(|_| line.get(self.prefix_bytes..) == Some("}"))?;
        closed.json.push('}');
        Some(closed)
    }

    /// The object that was never closed.
    pub fn finish(&mut self) -> Option<Joined> {
        self.open.take()
    }
}
