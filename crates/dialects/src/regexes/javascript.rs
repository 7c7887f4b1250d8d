//! Rewrites a JavaScript regular expression, with no flags, for Rust's engines.

const WORD: &str = "0-9A-Za-z_";
const ANYTHING: &str = "(?s:.)";

#[derive(Default)]
pub struct Translation {
    /// For `regex`. It leaves out lookarounds and backreferences, so it may match more than the original.
    pub loose: String,
    /// For `fancy_regex`.
    pub exact: String,
    /// `loose` left something out.
    pub needs_backtracking: bool,
    /// For each open group, whether it is a lookaround.
    groups: Vec<bool>,
}

pub fn translate(source: &str) -> Result<Translation, String> {
    let mut out = Translation::default();
    let mut rest = source;
    while let Some(character) = next(&mut rest) {
        match character {
            '\\' => out.escape(&mut rest)?,
            '[' => out.push(&class(&mut rest)?),
            '(' => out.open_group(&mut rest),
            ')' => {
                out.push(")");
                out.groups.pop();
            }
            '.' => out.push(r"[^\n\r\x{2028}\x{2029}]"),
            '{' => match repetition(&mut rest) {
                Some(bounds) => out.push(&format!("{{{bounds}}}")),
                None => out.push(r"\{"),
            },
            '}' | ']' => out.push(&literal(character)),
            _ => out.push(character.encode_utf8(&mut [0; 4])),
        }
    }
    Ok(out)
}

impl Translation {
    fn push(&mut self, text: &str) {
        self.push_apart(text, text);
    }

    fn push_apart(&mut self, loose: &str, exact: &str) {
        if !self.groups.contains(&true) {
            self.loose.push_str(loose);
        }
        self.exact.push_str(exact);
    }

    fn open_group(&mut self, rest: &mut &str) {
        let is_lookaround = ["?=", "?!", "?<=", "?<!"].iter().any(|start| rest.starts_with(start));
        self.push_apart(if is_lookaround { "(?:)" } else { "(" }, "(");
        self.needs_backtracking |= is_lookaround;
        self.groups.push(is_lookaround);
    }

    fn escape(&mut self, rest: &mut &str) -> Result<(), String> {
        let reference_length = match rest.as_bytes() {
            [b'1'..=b'9', ..] => Some(rest.bytes().take_while(u8::is_ascii_digit).count()),
            [b'k', b'<', ..] => rest.find('>').map(|end| end + 1),
            _ => None,
        };
        if let Some(length) = reference_length {
            self.push_apart(&format!("(?:{ANYTHING}*)"), &format!(r"\{}", take(rest, length)));
            self.needs_backtracking = true;
        } else if skip(rest, "b") {
            self.push_apart(r"(?-u:\b)", &format!("(?:(?<=[{WORD}])(?![{WORD}])|(?<![{WORD}])(?=[{WORD}]))"));
        } else if skip(rest, "B") {
            self.push_apart(r"(?-u:\B)", &format!("(?:(?<=[{WORD}])(?=[{WORD}])|(?<![{WORD}])(?![{WORD}]))"));
        } else {
            self.push(&escaped(rest)?.text());
        }
        Ok(())
    }
}

enum Atom {
    Character(char),
    Class(String),
}

impl Atom {
    fn text(self) -> String {
        match self {
            Self::Character(character) => literal(character),
            Self::Class(class) => class,
        }
    }
}

/// What follows a backslash.
fn escaped(rest: &mut &str) -> Result<Atom, String> {
    let letter = next(rest).ok_or("it ends in a backslash")?;
    let class = |members: &str| Atom::Class(format!("[{}{members}]", if letter.is_uppercase() { "^" } else { "" }));
    Ok(Atom::Character(match letter {
        'd' | 'D' => return Ok(class("0-9")),
        'w' | 'W' => return Ok(class(WORD)),
        's' | 'S' => return Ok(class(r"\s\x{feff}")),
        'b' => '\u{8}',
        'f' => '\u{c}',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        'v' => '\u{b}',
        '0' if !rest.starts_with(|digit: char| digit.is_ascii_digit()) => '\0',
        'x' => hex(rest, 2).and_then(|code| char::from_u32(code.into())).ok_or(r"\x needs two hex digits")?,
        'u' => code_point(rest).ok_or(r"\u needs four hex digits, and a surrogate its other half")?,
        // JavaScript would read `\A` or `\p` as the plain letter, which is never what the author meant.
        _ if letter.is_ascii_alphanumeric() => return Err(format!(r"the escape \{letter} is not supported")),
        _ => letter,
    }))
}

fn code_point(rest: &mut &str) -> Option<char> {
    let first = hex(rest, 4)?;
    let second = if (0xD800..0xDC00).contains(&first) && skip(rest, r"\u") { hex(rest, 4) } else { None };
    char::decode_utf16([first].into_iter().chain(second)).next()?.ok()
}

fn hex(rest: &mut &str, digits: usize) -> Option<u16> {
    let code = u16::from_str_radix(rest.get(..digits)?, 16).ok()?;
    take(rest, digits);
    Some(code)
}

/// What follows a `[`. Rust gives `[`, `&&`, `--` and `~~` a meaning there, and JavaScript does not.
fn class(rest: &mut &str) -> Result<String, String> {
    let negated = skip(rest, "^");
    if skip(rest, "]") {
        return Ok(if negated { ANYTHING } else { r"[^\s\S]" }.into());
    }
    let member = |rest: &mut &str| match next(rest).ok_or("a `[` is not closed")? {
        '\\' => escaped(rest),
        character => Ok(Atom::Character(character)),
    };
    let mut class = String::from(if negated { "[^" } else { "[" });
    while !skip(rest, "]") {
        let first = member(rest)?;
        if rest.starts_with("-]") || !skip(rest, "-") {
            class.push_str(&first.text());
            continue;
        }
        let last = member(rest)?;
        let is_range = matches!((&first, &last), (Atom::Character(_), Atom::Character(_)));
        class.extend([first.text(), if is_range { "-".into() } else { literal('-') }, last.text()]);
    }
    Ok(class + "]")
}

/// What follows a `{`, if that starts a repetition.
fn repetition<'a>(rest: &mut &'a str) -> Option<&'a str> {
    let (bounds, after) = rest.split_once('}')?;
    let (least, most) = bounds.split_once(',').unwrap_or((bounds, ""));
    let is_repetition = !least.is_empty() && least.bytes().chain(most.bytes()).all(|byte| byte.is_ascii_digit());
    is_repetition.then(|| {
        *rest = after;
        bounds
    })
}

fn literal(character: char) -> String {
    if character.is_alphanumeric() { character.into() } else { format!(r"\x{{{:x}}}", u32::from(character)) }
}

fn next(rest: &mut &str) -> Option<char> {
    let character = rest.chars().next()?;
    take(rest, character.len_utf8());
    Some(character)
}

fn skip(rest: &mut &str, prefix: &str) -> bool {
    rest.strip_prefix(prefix).map(|after| *rest = after).is_some()
}

fn take<'a>(rest: &mut &'a str, length: usize) -> &'a str {
    let taken;
    (taken, *rest) = rest.split_at(length);
    taken
}
