//! Patterns in which `*` stands for any text.

use wildmatch::WildMatchPattern;

/// `wildmatch` needs a sign for "any one character", which our patterns do not have: `?` stands for itself. Unicode
/// sets this code point aside for such internal use.
const UNUSED_SIGN: char = '\u{10FFFF}';

/// A pattern for the whole of a text. `*` stands for any text, even none. Case counts.
#[derive(Clone, Debug, PartialEq)]
pub struct Wildcard(WildMatchPattern<'*', UNUSED_SIGN>);

impl Wildcard {
    pub fn new(pattern: &str) -> Self {
        Self(WildMatchPattern::new(pattern))
    }

    /// Does not allocate.
    pub fn matches(&self, text: &str) -> bool {
        self.0.matches(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_star_is_special() {
        let cases = [
            ("resp_*", "resp_1", true),
            ("resp_*", "resp_", true),
            ("resp_*", "a_resp_1", false),
            ("resp_*", "RESP_1", false),
            ("resp", "resp_1", false),
            ("*.id", "user.é.id", true),
            ("a*b*c", "a*cbbc", true),
            ("ab*ba", "aba", false),
            ("a?c", "abc", false),
            ("a?c", "a?c", true),
            ("[a].\\", "[a].\\", true),
            ("*", "", true),
            ("", "", true),
            ("", "a", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(Wildcard::new(pattern).matches(text), expected, "{pattern} on {text}");
        }
    }
}
