//! Python's text for an object, which some libraries write where JSON belongs.
//!
//! No crate reads it: beside literals it has constructors such as `Message(role='user')`, and `<…>` for the rest.

use serde_json::{Map, Value as Json};

const MAX_DEPTH: usize = 32;
/// Classes with these endings hold messages. Any other text that looks like a constructor may be code in a reply.
const CLASS_ENDINGS: [&str; 5] = ["Request", "Response", "Message", "Completion", "ToolCall"];

/// Reads a dict, a list of dicts or a message's class. A constructor becomes an object of its keyword arguments.
#[inline]
pub(crate) fn to_json(text: &str) -> Option<Json> {
    let inner = text.strip_prefix('[').unwrap_or(text);
    let is_class = || {
        let class = text.ends_with([')', ']']).then(|| &inner[..name_length(inner)]);
        class.is_some_and(|class| {
            inner[class.len()..].starts_with('(') && CLASS_ENDINGS.iter().any(|ending| class.ends_with(ending))
        })
    };
    if !inner.starts_with("{'") && !is_class() {
        return None;
    }
    let (value, rest) = leading_value(text)?;
    rest.trim().is_empty().then_some(value)
}

/// The value that the text opens with, and what follows it.
pub(crate) fn leading_value(text: &str) -> Option<(Json, &str)> {
    let mut parser = Parser { rest: text };
    Some((parser.value(0)?, parser.rest))
}

fn name_length(text: &str) -> usize {
    text.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"_.+-".contains(byte)).count()
}

struct Parser<'t> {
    rest: &'t str,
}

impl Parser<'_> {
    fn take(&mut self, mark: char) -> bool {
        self.rest.trim_ascii_start().strip_prefix(mark).map(|rest| self.rest = rest).is_some()
    }

    fn value(&mut self, depth: usize) -> Option<Json> {
        if depth > MAX_DEPTH {
            return None;
        }
        if self.take('[') {
            self.list(']', depth)
        } else if self.take('(') {
            self.list(')', depth)
        } else if self.take('{') {
            self.dict(depth)
        } else if self.take('<') {
            self.opaque()
        } else if let Some(quote) = ['\'', '"'].into_iter().find(|quote| self.take(*quote)) {
            self.string(quote).map(Json::String)
        } else {
            self.word(depth)
        }
    }

    /// Reads members up to `closer`. Python allows a comma after the last.
    fn members(&mut self, closer: char, mut member: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        while !self.take(closer) {
            member(self)?;
            if !self.take(',') {
                return self.take(closer).then_some(());
            }
        }
        Some(())
    }

    fn list(&mut self, closer: char, depth: usize) -> Option<Json> {
        let mut items = Vec::new();
        self.members(closer, |parser| parser.value(depth + 1).map(|item| items.push(item)))?;
        Some(items.into())
    }

    fn dict(&mut self, depth: usize) -> Option<Json> {
        let mut entries = Map::new();
        self.members('}', |parser| {
            let key = parser.value(depth + 1)?;
            let value = parser.take(':').then(|| parser.value(depth + 1))??;
            entries.insert(key.as_str().map_or_else(|| key.to_string(), String::from), value);
            Some(())
        })?;
        Some(entries.into())
    }

    /// Of an enum such as `<Role.USER: 'user'>`, its value is kept.
    fn opaque(&mut self) -> Option<Json> {
        let (inside, rest) = self.rest.split_once('>')?;
        self.rest = rest;
        let value = inside.split_once(": '").and_then(|(_, value)| value.strip_suffix('\''));
        Some(value.map_or(Json::Null, Json::from))
    }

    fn word(&mut self, depth: usize) -> Option<Json> {
        let word = self.name()?;
        if self.take('(') {
            return self.arguments(depth);
        }
        Some(match word.as_str() {
            "None" => Json::Null,
            "True" => true.into(),
            "False" => false.into(),
            _ => word.parse().map_or(Json::Null, Json::Number),
        })
    }

    fn name(&mut self) -> Option<String> {
        let text = self.rest.trim_ascii_start();
        let (name, rest) = text.split_at(name_length(text));
        self.rest = rest;
        (!name.is_empty()).then(|| name.to_owned())
    }

    fn arguments(&mut self, depth: usize) -> Option<Json> {
        let mut entries = Map::new();
        self.members(')', |parser| {
            let start = parser.rest;
            let keyword = parser.name().filter(|_| parser.take('='));
            if keyword.is_none() {
                parser.rest = start;
            }
            let value = parser.value(depth + 1)?;
            entries.extend(keyword.map(|keyword| (keyword, value)));
            Some(())
        })?;
        Some(entries.into())
    }

    fn string(&mut self, quote: char) -> Option<String> {
        let mut text = String::new();
        loop {
            let (plain, rest) = self.rest.split_at(self.rest.find([quote, '\\'])?);
            text.push_str(plain);
            self.rest = &rest[1..];
            if rest.starts_with(quote) {
                return Some(text);
            }
            text.push(self.escaped()?);
        }
    }

    fn escaped(&mut self) -> Option<char> {
        let mark = self.rest.chars().next()?;
        self.rest = &self.rest[mark.len_utf8()..];
        let digits = match mark {
            'n' => return Some('\n'),
            't' => return Some('\t'),
            'r' => return Some('\r'),
            'x' => 2,
            'u' => 4,
            'U' => 8,
            _ => return Some(mark),
        };
        let (number, rest) = self.rest.split_at_checked(digits)?;
        self.rest = rest;
        // A NUL is replaced here as it is in all other text.
        let character = char::from_u32(u32::from_str_radix(number, 16).ok()?).filter(|character| *character != '\0');
        Some(character.unwrap_or(char::REPLACEMENT_CHARACTER))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn literals_and_constructors_become_json() {
        let cases = [
            (r#"{'a': None, 'b': [1, -2.5, True], 3: "it's"}"#, json!({"a": null, "b": [1, -2.5, true], "3": "it's"})),
            (r"[{'text': 'é\n\'\x41\u20ac\ud800\x00'}]", json!([{"text": "é\n'A€\u{fffd}\u{fffd}"}])),
            (
                "Request(parts=(Part('x', text='a'),), data=<dict: 2 keys>,\n)",
                json!({"parts": [{"text": "a"}], "data": null}),
            ),
            ("[ChatMessage(role=<Role.USER: 'user'>)]", json!([{"role": "user"}])),
        ];
        for (text, expected) in cases {
            assert_eq!(to_json(text), Some(expected), "{text}");
        }
    }

    #[test]
    fn other_text_is_left_alone() {
        let deep = format!("{{'a': {}", "[".repeat(100_000));
        for text in ["Hello (again)", "print(text='a')", "{'a': 1} and more", "{'a': 'cut", r"{'a': '\u1é'}", &deep] {
            assert_eq!(to_json(text), None, "{text:.40}");
        }
    }
}
