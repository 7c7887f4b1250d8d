//! Messages that are spread over numbered attribute keys of any form, which regexes tell apart.

use schemars::JsonSchema;
use serde::Deserialize;
use spanloom_model::message::{Message, Part, Role};
use spanloom_otlp::{Attributes, Value};

use super::part;
use crate::format::Roles;
use crate::node::Node;
use crate::regexes::{Regex, RegexSet};

/// JavaScript regular expressions over attribute keys. A key goes to the first that matches. A message's number is
/// the first group, or else the key's first number. The next number tells its tool calls apart.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct WrittenPatterns {
    pub role: Option<String>,
    pub content: Option<String>,
    pub tool_call_name: Option<String>,
    pub tool_call_id: Option<String>,
    pub tool_call_arguments: Option<String>,
    /// The ID of the tool call that the message answers.
    pub answered_call_id: Option<String>,
    /// The speaker's name. It is not shown, but it counts as content.
    pub name: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Meaning {
    Role,
    Content,
    CallName,
    CallId,
    CallArguments,
    AnsweredCallId,
    /// Messages have no place for it, but it is content all the same.
    Name,
}

/// The patterns of the prompt, or those of the reply.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "WrittenPatterns")]
#[schemars(with = "WrittenPatterns")]
pub struct KeyPatterns {
    set: RegexSet,
    /// For each regex of the set, its field and, if it has a group, what reads that.
    fields: Vec<(Meaning, Option<fancy_regex::Regex>)>,
}

/// One attribute of one message.
pub(super) struct Piece<'a> {
    message: u64,
    /// Orders the contents or tool calls of a message.
    part: u64,
    field: Meaning,
    pub key: &'a str,
    value: Value<'a>,
}

impl TryFrom<WrittenPatterns> for KeyPatterns {
    type Error = String;

    fn try_from(written: WrittenPatterns) -> Result<Self, String> {
        let sources = [
            (Meaning::Role, written.role),
            (Meaning::Content, written.content),
            (Meaning::CallName, written.tool_call_name),
            (Meaning::CallId, written.tool_call_id),
            (Meaning::CallArguments, written.tool_call_arguments),
            (Meaning::AnsweredCallId, written.answered_call_id),
            (Meaning::Name, written.name),
        ];
        let mut regexes = Vec::new();
        let mut fields = Vec::new();
        for (field, source) in sources {
            // An empty regex would match every key.
            let Some(source) = source.filter(|source| !source.trim().is_empty()) else { continue };
            let regex = Regex::new(&source)?;
            fields.push((field, Some(regex.with_groups()?).filter(|regex| regex.captures_len() > 1)));
            regexes.push(regex);
        }
        Ok(Self { set: RegexSet::new(regexes)?, fields })
    }
}

impl KeyPatterns {
    pub(crate) fn regexes(&self) -> &[Regex] {
        self.set.regexes()
    }

    /// In the order of their numbers.
    pub(super) fn pieces<'a>(&self, attributes: &Attributes<'a>) -> Vec<Piece<'a>> {
        let mut pieces = Vec::new();
        for attribute in attributes.iter().filter(|attribute| attribute.value != Value::Empty) {
            let key = attribute.key;
            let value = attribute.value;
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
pub(super) fn assemble<'a>(pieces: &[Piece<'a>], roles: &Roles, speaker: Role) -> Vec<Message<'a>> {
    let messages =
        pieces.chunk_by(|left, right| left.message == right.message).map(|pieces| message(pieces, roles, speaker));
    messages.filter(|message| !message.parts.is_empty()).collect()
}

fn message<'a>(pieces: &[Piece<'a>], roles: &Roles, speaker: Role) -> Message<'a> {
    let answered = values(pieces, Meaning::AnsweredCallId).last();
    let role = match values(pieces, Meaning::Role).last() {
        Some(name) => roles.parse(&name.to_text()).unwrap_or(Role::User),
        None if answered.is_some() => Role::Tool,
        None => speaker,
    };
    let mut parts = Vec::new();
    for content in values(pieces, Meaning::Content) {
        if role == Role::Tool {
            parts.extend(parsed_tool_result(answered, content));
        } else {
            part::encoded_content(content).into_iter().for_each(|part| push_part(&mut parts, part));
        }
    }
    for call in pieces.chunk_by(|left, right| left.part == right.part) {
        let last = |field| values(call, field).last().map(Node::Value);
        if let Some(name) = last(Meaning::CallName) {
            parts.push(part::tool_call(last(Meaning::CallId), Some(name), last(Meaning::CallArguments)));
        }
    }
    Message { role, parts }
}

fn values<'a>(pieces: &[Piece<'a>], field: Meaning) -> impl Iterator<Item = Value<'a>> {
    pieces.iter().filter(move |piece| piece.field == field).map(|piece| piece.value)
}

fn push_part<'a>(parts: &mut Vec<Part<'a>>, part: Part<'a>) {
    match (parts.last_mut(), part) {
        (Some(Part::Text { content }), Part::Text { content: more }) => content.to_mut().extend(["\n\n", &more]),
        (_, part) => parts.push(part),
    }
}

/// A result is read as arguments are: JSON text is parsed, and inline media is hashed.
fn parsed_tool_result<'a>(id: Option<Value<'a>>, content: Value<'a>) -> Option<Part<'a>> {
    let as_call = part::tool_call(id.map(Node::Value), None, Some(Node::Value(content)));
    let Part::ToolCall { id, arguments, .. } = as_call else { return None };
    Some(Part::ToolCallResponse { id, response: arguments })
}
