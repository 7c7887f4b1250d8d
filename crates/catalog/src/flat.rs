//! Messages that are spread over numbered attribute keys.

use spanloom_dialects::{parse_content, parse_role, tool_call};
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
    let answered = values(pieces, Field::AnsweredCallId).last();
    let role = match values(pieces, Field::Role).last() {
        Some(name) => parse_role(&name.to_text()).unwrap_or(Role::User),
        None if answered.is_some() => Role::Tool,
        None => speaker,
    };
    let mut parts = Vec::new();
    for content in values(pieces, Field::Content) {
        if role == Role::Tool {
            parts.extend(tool_result(answered, content));
        } else {
            parse_content(content).into_iter().for_each(|part| push_joined(&mut parts, part));
        }
    }
    for call in pieces.chunk_by(|left, right| left.part == right.part) {
        let last = |field| values(call, field).last();
        parts
            .extend(last(Field::CallName).map(|name| tool_call(last(Field::CallId), name, last(Field::CallArguments))));
    }
    Message { role, parts }
}

fn values<'a>(pieces: &[Piece<'a>], field: Field) -> impl Iterator<Item = Value<'a>> {
    pieces.iter().filter(move |piece| piece.field == field).map(|piece| piece.value)
}

fn push_joined<'a>(parts: &mut Vec<Part<'a>>, part: Part<'a>) {
    match (parts.last_mut(), part) {
        (Some(Part::Text { content }), Part::Text { content: more }) => content.to_mut().extend(["\n\n", &more]),
        (_, part) => parts.push(part),
    }
}

/// A result is read as arguments are: JSON text is parsed, and inline media is hashed.
fn tool_result<'a>(id: Option<Value<'a>>, content: Value<'a>) -> Option<Part<'a>> {
    let Part::ToolCall { id, arguments, .. } = tool_call(id, Value::Empty, Some(content)) else { return None };
    Some(Part::ToolCallResponse { id, response: arguments })
}
