//! Takes personal data and secrets out of text, and leaves JSON valid.

use std::borrow::Cow;

use regex::{Captures, Regex};
use spanloom_otlp::json_text::repair_surrogates;

use crate::SetupError;

/// What `START` stands for in a built-in pattern. In a Python repr, a word may start after a written-out `\n`.
const WORD_START: &str = r"(?:(?<keep>\\[nrt])|(?-u:\b))";
/// Where a pattern has a group named `keep`, that part stays.
const SECRETS: &[&str] = &[
    r"(?s)-----BEGIN [A-Z ]*PRIVATE KEY-----.*?(?:-----END [A-Z ]*PRIVATE KEY-----|\z)",
    r"START(?:sk|pk|rk|gsk|xai|pplx|hf|r8|fw|nvapi|lsv2|xaat|glpat|npm|whsec|gh[pousr]|github_pat|xox[abeprs]|sl)[-_][A-Za-z0-9_-]{16,}",
    r"START(?:AKIA|ASIA)[A-Z0-9]{16}|AIza[A-Za-z0-9_-]{30,}|ya29\.[A-Za-z0-9_-]{20,}",
    r"eyJ[A-Za-z0-9_-]{8,}\.[A-Za-z0-9_-]{8,}\.[A-Za-z0-9_-]*",
    r"(?<keep>(?i-u:\bbearer|authorization: basic) +)[A-Za-z0-9._~+/=-]{12,}",
    r"(?<keep>[a-z]://[^\s/:@]*:)[^\s/@]+(?<after>@)",
    r#"(?<keep>(?i-u:api[-_ ]?key|secret(?:[-_]?access)?(?:[-_]?key)?|passw(?:or)?d|pwd|(?:access|auth|api|refresh)[-_]?token|\btoken|[?&](?:key|sig))["']? ?[=:] ?["']?)[^\s"'&,;\\\[]{6,}"#,
];
const SECRET_FIELD: &str = r"(?i-u)(?:api[-_]?key|private[-_]?key|secret(?:[-_]?access)?(?:[-_]?key)?|passw(?:or)?d|authorization|(?:access|auth|api|refresh|session)[-_]?token|^token|^pwd)$";
const EMAIL: &str = r"[\p{L}\p{N}._%+'-]+(?:@|%40)[\p{L}\p{N}-]+(?:\.[\p{L}\p{N}-]+)*\.\p{L}{2,}";
const CARD: &str =
    r"START(?:[2-6][0-9]{12,18}|[2-6][0-9]{3}(?:[ .-][0-9]{4}){3}|3[0-9]{3}[ -][0-9]{6}[ -][0-9]{4,5})(?-u:\b)";
/// A bare run of digits is far more often a time or an ID, so a phone number needs a plus sign or separators.
const PHONE: &str = concat!(
    r"\+[1-9](?:[ .()-]{0,2}[0-9]){7,14}",
    r"|\([0-9]{2,4}\) ?[0-9]{3,4}[ .-][0-9]{4}(?-u:\b)",
    r"|START(?:(?:1[ .-])?[0-9]{3}[ .-][0-9]{3,4}[ .-][0-9]{4}",
    r"|0[1-9][0-9]{0,3}(?:[ -][0-9]{3,4}[ -][0-9]{4}| [0-9]{6,8}|(?:[ .][0-9]{2}){4}))(?-u:\b)",
);
/// How many layers of JSON inside JSON strings are opened.
const MAX_LAYERS: usize = 4;

struct Rule {
    pattern: Regex,
    mark: &'static str,
    applies: fn(&str) -> bool,
}

pub(crate) struct Redactor {
    rules: Vec<Rule>,
    secret_field: Regex,
}

impl Redactor {
    /// `personal` adds e-mail addresses, card and phone numbers to the secrets.
    pub fn new(own_patterns: &[String], personal: bool) -> Result<Self, SetupError> {
        let compile = |pattern: &str| {
            Regex::new(pattern).map_err(|error| SetupError(format!("a content pattern cannot be used: {error}")))
        };
        let rule = |pattern: &str, mark, applies| Ok(Rule { pattern: compile(pattern)?, mark, applies });
        let own = own_patterns.iter().map(|pattern| rule(pattern, "[redacted]", |found| !found.is_empty()));
        let rule = |pattern: &str, mark, applies| rule(&pattern.replace("START", WORD_START), mark, applies);
        let secrets = SECRETS.iter().map(|pattern| rule(pattern, "[secret]", |_| true));
        let mut rules = own.chain(secrets).collect::<Result<Vec<_>, _>>()?;
        if personal {
            rules.extend([
                rule(EMAIL, "[email]", |_| true)?,
                rule(CARD, "[card]", passes_luhn)?,
                rule(PHONE, "[phone]", |_| true)?,
            ]);
        }
        Ok(Self { rules, secret_field: compile(SECRET_FIELD)? })
    }

    /// For the value of a field or attribute, whose name may give it away.
    pub fn redact_field<'t>(&self, name: &str, text: &'t str) -> Cow<'t, str> {
        self.mask(name).map_or_else(|| self.redact(text), Cow::Borrowed)
    }

    pub fn mask(&self, name: &str) -> Option<&'static str> {
        self.secret_field.is_match(name).then_some("[secret]")
    }

    pub fn redact<'t>(&self, text: &'t str) -> Cow<'t, str> {
        self.redact_layer(text, 0)
    }

    fn redact_layer<'t>(&self, text: &'t str, layer: usize) -> Cow<'t, str> {
        let start = text.trim_start();
        if layer == MAX_LAYERS || !start.starts_with(['{', '[', '"']) {
            return self.redact_plain(text);
        }
        let redacted = self.redact_json(text, layer);
        if serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() {
            return redacted;
        }
        // It only looks like JSON, or is cut off, so a match may straddle its quotes.
        Cow::Owned(self.redact_plain(&redacted).into_owned())
    }

    fn redact_plain<'t>(&self, text: &'t str) -> Cow<'t, str> {
        let mut text = Cow::Borrowed(text);
        for rule in &self.rules {
            let replace = |found: &Captures<'_>| {
                let part = |name: &str| found.name(name).map_or("", |part| part.as_str());
                if (rule.applies)(&found[0]) {
                    [part("keep"), rule.mark, part("after")].concat()
                } else {
                    found[0].to_owned()
                }
            };
            if rule.pattern.is_match(&text) {
                text = Cow::Owned(rule.pattern.replace_all(&text, replace).into_owned());
            }
        }
        text
    }

    /// Goes token by token, so that escapes hide nothing and what is not redacted keeps its bytes.
    fn redact_json<'t>(&self, json: &'t str, layer: usize) -> Cow<'t, str> {
        let bytes = json.as_bytes();
        let mut out = String::new();
        let mut copied = 0;
        let mut at = 0;
        let mut is_secret = false;
        while at < bytes.len() {
            let end = token_end(bytes, at);
            let token = &json[at..end];
            let plain: Cow<'_, str> = match bytes[at] {
                b'"' => unquote(token),
                b'0'..=b'9' | b'-' if !token.contains('.') => token.into(),
                other => {
                    is_secret &= other == b':' || other.is_ascii_whitespace();
                    at = end;
                    continue;
                }
            };
            let redacted = if is_secret { "[secret]".into() } else { self.redact_layer(&plain, layer + 1) };
            if redacted != plain {
                out.push_str(&json[copied..at]);
                out.push_str(&serde_json::Value::from(redacted).to_string());
                copied = end;
            }
            is_secret = json[end..].trim_start().starts_with(':') && self.secret_field.is_match(&plain);
            at = end;
        }
        if copied == 0 { json.into() } else { (out + &json[copied..]).into() }
    }
}

/// The end of the string or number at `start`, or else of the character there.
fn token_end(bytes: &[u8], start: usize) -> usize {
    let run = |belongs: fn(&u8) -> bool| start + 1 + bytes[start + 1..].iter().take_while(|byte| belongs(byte)).count();
    match bytes[start] {
        b'"' => {
            let mut at = start + 1;
            while let Some(found) = bytes.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
                if bytes[at + found] == b'"' {
                    return at + found + 1;
                }
                at += found + 2;
            }
            bytes.len()
        }
        b'0'..=b'9' | b'-' => run(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'e' | b'E' | b'+' | b'-')),
        _ => run(|byte| byte & 0xc0 == 0x80),
    }
}

fn unquote(token: &str) -> Cow<'_, str> {
    let inner = token[1..].strip_suffix('"').unwrap_or(&token[1..]);
    if !inner.contains('\\') {
        return inner.into();
    }
    serde_json::from_str::<String>(&format!("\"{}\"", repair_surrogates(inner))).map_or(inner.into(), Cow::Owned)
}

fn passes_luhn(number: &str) -> bool {
    let digits = number.chars().rev().filter_map(|digit| digit.to_digit(10));
    let weighted =
        digits.enumerate().map(|(place, digit)| if place % 2 == 1 { digit * 2 % 10 + digit / 5 } else { digit });
    weighted.sum::<u32>() % 10 == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn redact(text: &str) -> String {
        Redactor::new(&["ACME-[0-9]+".into()], true).unwrap().redact(text).into_owned()
    }

    #[test]
    fn each_kind_is_marked() {
        for (text, redacted) in [
            ("mail zoë.o'neil+x@example.co.uk.", "mail [email]."),
            ("4111 1111 1111 1111 or 378282246310005", "[card] or [card]"),
            ("+44 20 7946 0958, (415) 555-0132, 415-555-0132, 020 7946 0958", "[phone], [phone], [phone], [phone]"),
            ("key sk-proj-abcdefghijklmnop0123", "key [secret]"),
            ("Authorization: Bearer abcdefghijklmnop", "Authorization: Bearer [secret]"),
            ("postgres://app:hunter2@db/x?password=hunter2&a=1", "postgres://app:[secret]@db/x?password=[secret]&a=1"),
            (r"'a\nsk-proj-abcdefghijklmnop0123\n4111111111111111\t415-555-0132'", r"'a\n[secret]\n[card]\t[phone]'"),
            (
                r#"{"clientSecret":"a","token":"b","max_tokens":5}"#,
                r#"{"clientSecret":"[secret]","token":"[secret]","max_tokens":5}"#,
            ),
            ("ticket ACME-42", "ticket [redacted]"),
        ] {
            assert_eq!(redact(text), redacted);
        }
    }

    #[test]
    fn times_and_counts_stay() {
        let text = "2026-03-04 12:30:00, 1790000000000, 4111111111111112, 10.0.12.1, max_tokens: 100000, task-abcdefghijklmnopq";
        assert_eq!(redact(text), text);
    }

    #[test]
    fn json_stays_valid_and_its_escapes_hide_nothing() {
        let json = r#"{"a": "x\nbo\u0040example.com", "n": 4111111111111111, "api_key": "k", "in": "{\"b\":\"\\tal@example.com\"}"}"#;
        assert_eq!(
            redact(json),
            r#"{"a": "x\n[email]", "n": "[card]", "api_key": "[secret]", "in": "{\"b\":\"\\t[email]\"}"}"#
        );
    }

    #[test]
    fn text_that_only_looks_like_json_is_covered() {
        assert_eq!(redact("[note] write to bo@example.com \"é\\"), "[note] write to [email] \"é\\");
        assert!(!redact(r#"[{"content":"cut bo@example.com and"#).contains("example"));
    }
}
