//! Messages that are spread over numbered attribute keys.

use std::borrow::Cow;

use spanloom_model::message::{Message, Part, Role};
use spanloom_otlp::{Attributes, Value};

use crate::finding::Mistakes;
use crate::format::{FlatKeys, given};
use crate::messages::FIELD;
use crate::pattern::{Pattern, PatternSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Field {
    Role,
    Content,
    CallName,
    CallId,
    CallArguments,
    AnsweredCallId,
    /// Messages have no place for it, but it is content all the same.
    Name,
}

/// The input or the output of a flat rule.
#[derive(Clone, Debug)]
pub struct FlatRule {
    set: PatternSet,
    /// For each pattern of the set, its field and, if it has a group, what reads that.
    fields: Vec<(Field, Option<fancy_regex::Regex>)>,
}

/// One attribute of one message.
pub struct Piece<'a> {
    message: u64,
    /// Orders the contents or tool calls of a message.
    part: u64,
    field: Field,
    pub key: &'a str,
    value: Value<'a>,
}

impl FlatRule {
    pub fn new(keys: &FlatKeys, mistakes: &mut Mistakes) -> Self {
        Self::compile(keys).unwrap_or_else(|problem| {
            mistakes.add(FIELD, problem);
            Self { set: PatternSet::default(), fields: Vec::new() }
        })
    }

    fn compile(keys: &FlatKeys) -> Result<Self, String> {
        let sources = [
            (Field::Role, &keys.role_pattern),
            (Field::Content, &keys.content_pattern),
            (Field::CallName, &keys.tool_call_function_name_pattern),
            (Field::CallId, &keys.tool_call_id_pattern),
            (Field::CallArguments, &keys.tool_call_function_argument_pattern),
            (Field::AnsweredCallId, &keys.tool_message_call_id_pattern),
            (Field::Name, &keys.name_pattern),
        ];
        let (mut patterns, mut fields) = (Vec::new(), Vec::new());
        for (field, source) in sources {
            let Some(source) = given(source) else { continue };
            let pattern = Pattern::new(source)?;
            fields.push((field, Some(pattern.with_groups()?).filter(|regex| regex.captures_len() > 1)));
            patterns.push(pattern);
        }
        Ok(Self { set: PatternSet::new(patterns)?, fields })
    }

    pub fn patterns(&self) -> &[Pattern] {
        self.set.patterns()
    }

    /// In the order of their numbers.
    pub fn collect<'a>(&self, attributes: &Attributes<'a>) -> Vec<Piece<'a>> {
        let mut pieces = Vec::new();
        for attribute in attributes.iter().filter(|attribute| attribute.value != Value::Empty) {
            let (key, value) = (attribute.key, attribute.value);
            let Some(place) = self.set.matches(key).next() else { continue };
            let (field, groups) = &self.fields[place];
            let group = groups.as_ref().and_then(|regex| regex.captures(key).ok()??.get(1));
            let captured = group.and_then(|group| Some((group.as_str().parse().ok()?, &key[group.end()..])));
            let (message, rest) = captured.or_else(|| first_number(key)).unwrap_or((0, ""));
            let part = first_number(rest).map_or(0, |(part, _)| part);
            pieces.push(Piece { message, part, field: *field, key, value });
        }
        pieces.sort_by_key(|piece| (piece.message, piece.part));
        pieces
    }
}

/// The first number between dots, or else the first at all, and what follows it.
fn first_number(key: &str) -> Option<(u64, &str)> {
    let between = |is_separator: fn(char) -> bool| {
        let digits = key.split(is_separator).find(|word| word.parse::<u64>().is_ok())?;
        let end = digits.as_ptr().addr() - key.as_ptr().addr() + digits.len();
        Some((digits.parse().ok()?, &key[end..]))
    };
    between(|character| character == '.').or_else(|| between(|character| !character.is_ascii_digit()))
}

/// `speaker` is the role of a message that names none.
pub fn assemble<'a>(pieces: &[Piece<'a>], speaker: Role) -> Vec<Message<'a>> {
    let messages = pieces.chunk_by(|left, right| left.message == right.message).map(|pieces| message(pieces, speaker));
    messages.filter(|message| !message.parts.is_empty()).collect()
}

fn message<'a>(pieces: &[Piece<'a>], speaker: Role) -> Message<'a> {
    let answered = texts(pieces, Field::AnsweredCallId).last();
    let unnamed = if answered.is_some() { Role::Tool } else { speaker };
    let role = texts(pieces, Field::Role).last().map_or(unnamed, |name| role(&name));
    let content = texts(pieces, Field::Content).reduce(|mut joined, more| {
        joined.to_mut().extend(["\n\n", &more]);
        joined
    });
    let mut parts = Vec::from_iter(content.map(|content| match role {
        Role::Tool => Part::ToolCallResponse { id: answered, response: json_or_text(&content) },
        _ => Part::Text { content },
    }));
    for call in pieces.chunk_by(|left, right| left.part == right.part) {
        let Some(name) = texts(call, Field::CallName).last() else { continue };
        let arguments = texts(call, Field::CallArguments).last().map(|text| json_or_text(&text)).unwrap_or_default();
        parts.push(Part::ToolCall { id: texts(call, Field::CallId).last(), name, arguments });
    }
    Message { role, parts }
}

fn texts<'a>(pieces: &[Piece<'a>], field: Field) -> impl Iterator<Item = Cow<'a, str>> {
    let values = pieces.iter().filter(move |piece| piece.field == field).map(|piece| piece.value.to_text());
    values.filter(|text| !text.is_empty())
}

fn role(name: &str) -> Role {
    match name.trim().to_ascii_lowercase().as_str() {
        "system" | "developer" => Role::System,
        "assistant" | "ai" | "model" | "bot" => Role::Assistant,
        "tool" | "function" => Role::Tool,
        _ => Role::User,
    }
}

fn json_or_text(text: &str) -> serde_json::Value {
    crate::highlights::parse_json(text)
        .filter(|json| json.is_object() || json.is_array())
        .unwrap_or_else(|| text.into())
}
