//! Lists in variables and flags, which are written `a,b` or as YAML: `[a, b]`.

use serde_json::Value;
use spanloom_config::yaml;

pub(super) fn of_names(text: &str) -> Result<Value, String> {
    if text.trim_start().starts_with('[') {
        return yaml::read(text);
    }
    Ok(to_list(text.split(',')))
}

/// A comma in brackets or after a backslash belongs to its pattern, as in `a{1,3}`.
pub(super) fn of_regexes(text: &str) -> Result<Value, String> {
    let text = text.trim();
    if text.starts_with('[') {
        let list = yaml::read(text);
        if matches!(list, Ok(Value::Array(_))) || !starts_with_character_class(text) {
            return list;
        }
    }
    let mut nesting = Nesting::default();
    Ok(to_list(text.split(|character| nesting.ends_outside(character) && character == ',')))
}

fn to_list<'a>(items: impl Iterator<Item = &'a str>) -> Value {
    items.map(str::trim).filter(|item| !item.is_empty()).collect()
}

/// Tells `[0-9]{6}` from a YAML list with a mistake in it. Taken for a pattern, such a list would redact nothing
/// that it was meant to.
fn starts_with_character_class(text: &str) -> bool {
    if text.trim_start_matches(['[', ' ']).starts_with(['"', '\'']) {
        return false;
    }
    let mut nesting = Nesting::default();
    let closing_bracket = text.find(|character| nesting.ends_outside(character));
    closing_bracket.is_some_and(|position| position + 1 < text.len())
}

/// Follows the brackets of a regular expression.
#[derive(Default)]
struct Nesting {
    /// Open square brackets. Other brackets mean nothing within them.
    classes: usize,
    /// Open parentheses and braces.
    groups: usize,
    previous: Previous,
}

/// What the last character was, where that changes the meaning of the next.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Previous {
    Backslash,
    /// The `[` that opens a class.
    ClassStart,
    /// The `^` of `[^`.
    Negation,
    #[default]
    Other,
}

impl Nesting {
    /// Takes the next character. Says whether it is unescaped, and leaves no bracket open.
    fn ends_outside(&mut self, character: char) -> bool {
        let previous = std::mem::take(&mut self.previous);
        if previous == Previous::Backslash {
            return false;
        }
        match character {
            '\\' => self.previous = Previous::Backslash,
            '[' => {
                self.classes += 1;
                self.previous = Previous::ClassStart;
            }
            '^' if previous == Previous::ClassStart => self.previous = Previous::Negation,
            // A class cannot be empty, so this is its first member.
            ']' if matches!(previous, Previous::ClassStart | Previous::Negation) => {}
            ']' => self.classes = self.classes.saturating_sub(1),
            '(' | '{' if self.classes == 0 => self.groups += 1,
            ')' | '}' if self.classes == 0 => self.groups = self.groups.saturating_sub(1),
            _ => {}
        }
        self.classes == 0 && self.groups == 0
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_pattern_keeps_its_own_commas() {
        let cases = [
            ("a{1,3}", json!(["a{1,3}"])),
            ("a{1,3}, b{2,},c", json!(["a{1,3}", "b{2,}", "c"])),
            ("(a,b),c[,;]", json!(["(a,b)", "c[,;]"])),
            (r"a\,b,c\\,d", json!([r"a\,b", r"c\\", "d"])),
            (r"a\(,b[(],c[[:alpha:],]", json!([r"a\(", "b[(]", "c[[:alpha:],]"])),
            ("[0-9]{4,6}", json!(["[0-9]{4,6}"])),
            ("[A-Z]-[0-9],é", json!(["[A-Z]-[0-9]", "é"])),
            ("[a-z]: x", json!(["[a-z]: x"])),
            ("['a,b', '[0-9]', 007]", json!(["a,b", "[0-9]", "007"])),
            ("[]", json!([])),
        ];
        for (text, expected) in cases {
            assert_eq!(of_regexes(text), Ok(expected), "{text}");
        }
    }

    #[test]
    fn a_closing_bracket_that_comes_first_in_a_class_is_a_literal() {
        let cases = [
            ("[](]x,secret", json!(["[](]x", "secret"])),
            ("[^](]x,secret", json!(["[^](]x", "secret"])),
            ("a[],],secret", json!(["a[],]", "secret"])),
            ("a[b[],]],secret", json!(["a[b[],]]", "secret"])),
            ("a[^^],secret", json!(["a[^^]", "secret"])),
            ("a[b^],secret", json!(["a[b^]", "secret"])),
            (r"a[\[],secret", json!([r"a[\[]", "secret"])),
        ];
        for (text, expected) in cases {
            assert_eq!(of_regexes(text), Ok(expected), "{text}");
        }
    }

    #[test]
    fn a_broken_list_is_not_taken_for_a_pattern() {
        for text in [r#"["\d+"]"#, "['a', 'b'", "[a, b", "[a{1,3}, b]", "['a'],['b']"] {
            assert!(of_regexes(text).unwrap_err().starts_with("not YAML"), "{text}");
        }
    }
}
