//! Lists of messages, and the requests and responses that hold them.

use std::borrow::Cow;

use spanloom_model::message::{Message, Part, Role};
use spanloom_otlp::Value;

use super::message::{into_owned, push_joined, read_message, read_object};
use super::peers::Peers;
use super::{MAX_MESSAGES, add_instructions, keep_last, part, stream};
use crate::node::{Ending, List, Node, Object};

const MAX_WRAPPERS: usize = 6;
const INPUT_KEYS: &[&str] = &["messages", "contents", "input", "prompt", "prompts"];
const OUTPUT_KEYS: &[&str] = &["output", "messages"];
const CHOICE_KEYS: &[&str] = &["choices", "candidates", "generations"];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Parsed<'a> {
    pub messages: Vec<Message<'a>>,
    /// The JSON was cut off; only its whole messages are here.
    pub truncated: bool,
    /// Some of it is not a message.
    pub malformed: bool,
}

impl<'a> Parsed<'a> {
    /// Nothing if the message is empty.
    pub(super) fn of_one(message: Message<'a>) -> Self {
        Self { messages: Vec::from_iter(Some(message).filter(|message| !message.parts.is_empty())), ..Self::default() }
    }

    fn note(&mut self, ending: Ending) {
        self.truncated |= ending == Ending::Cut;
        self.malformed |= ending == Ending::Broken;
    }

    fn into_owned(self) -> Parsed<'static> {
        let messages = self.messages.into_iter().map(into_owned).collect();
        Parsed { messages, truncated: self.truncated, malformed: self.malformed }
    }
}

/// Plain text is kept as one message, and flagged.
pub(super) fn read_document(value: Value<'_>, role: Role) -> Parsed<'_> {
    match Node::document(value) {
        Node::Value(Value::Text(text)) => read_text(text, role),
        // A list of Python's dicts opens as JSON does.
        Node::Json(text) if text.starts_with("[{'") => read_text(text, role),
        node => walk(node, role, true),
    }
}

fn walk(node: Node<'_>, role: Role, may_hold_python: bool) -> Parsed<'_> {
    let mut walk = Walk { parsed: Parsed::default(), role, may_hold_python, peers: Peers::default() };
    walk.read(node, 0);
    keep_last(&mut walk.parsed.messages);
    walk.parsed
}

/// `None` unless the node is Python's text for messages.
fn read_python(node: Node<'_>, role: Role) -> Option<Parsed<'static>> {
    let json = node.as_python()?;
    let parsed = walk(Node::Json(&json), role, false);
    (!parsed.malformed && !parsed.messages.is_empty()).then(|| parsed.into_owned())
}

fn read_text(text: &str, role: Role) -> Parsed<'_> {
    if let Some(parsed) = read_python(Node::Value(Value::Text(text)), role) {
        return parsed;
    }
    let text = match Node::Json(text).text() {
        // JSON that was encoded twice.
        Some(Cow::Owned(inner)) if matches!(Node::document(Value::Text(&inner)), Node::Json(_)) => {
            return read_document(Value::Text(&inner), role).into_owned();
        }
        Some(inner) => inner,
        None if text == "null" => return Parsed::default(),
        None => text.into(),
    };
    let message = part::text(text).map(|part| Message { role, parts: vec![part] });
    Parsed { malformed: message.is_some(), messages: message.into_iter().collect(), truncated: false }
}

/// For attributes that may hold anything: what is not messages is the text of one.
pub(super) fn read_anything(value: Value<'_>, role: Role) -> Parsed<'_> {
    let is_list_of_strings = |json: &str| json.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('"'));
    let mut parsed = match Node::document(value) {
        Node::Json(json) if role == Role::Assistant && is_list_of_strings(json) => {
            Parsed { malformed: true, ..Parsed::default() }
        }
        _ => read_document(value, role),
    };
    if parsed.malformed && parsed.messages.is_empty() && !parsed.truncated {
        parsed.messages.extend(part::text(value.to_text()).map(|part| Message { role, parts: vec![part] }));
    }
    Parsed { malformed: false, ..parsed }
}

struct Walk<'a> {
    parsed: Parsed<'a>,
    role: Role,
    /// Python's text is read once. Each further layer of it would be parsed and copied again.
    may_hold_python: bool,
    /// Those of the list that is being read.
    peers: Peers,
}

impl<'a> Walk<'a> {
    fn read(&mut self, node: Node<'a>, depth: usize) {
        if depth > MAX_WRAPPERS {
            self.parsed.malformed = true;
        } else if let Some(list) = node.list() {
            self.read_list(list, depth);
        } else if let Some(object) = node.object() {
            self.parsed.note(object.ending);
            if !self.read_wrapper(&object, depth) && object.ending == Ending::Whole {
                self.read_one(node);
            }
        } else if self.may_hold_python
            && let Some(parsed) = read_python(node, self.role)
        {
            self.parsed.messages.extend(parsed.messages);
        } else {
            self.read_one(node);
        }
    }

    /// Reads from the end, since that is what is kept of a history that is too long.
    fn read_list(&mut self, list: List<'a>, depth: usize) {
        if self.role == Role::Assistant && list.items.first().is_some_and(|first| choices(*first).is_some()) {
            self.parsed.note(list.ending);
            let chunks = list.items.iter().filter_map(|chunk| read_message(*choices(*chunk)?.first()?, self.role));
            return self.parsed.messages.extend(stream::join(chunks));
        }
        let mut last_first = Vec::with_capacity(list.items.len().min(MAX_MESSAGES));
        self.gather(list, depth, &mut last_first);
        std::mem::take(&mut self.peers).relabel_as_replies(&mut last_first);
        self.parsed.messages.reserve(last_first.len());
        last_first.into_iter().rev().for_each(|message| push_joined(&mut self.parsed.messages, message));
    }

    fn gather(&mut self, list: List<'a>, depth: usize, last_first: &mut Vec<Message<'a>>) {
        self.parsed.note(list.ending);
        for item in list.items.into_iter().chain(list.unfinished.filter(|item| item.is_list())).rev() {
            if last_first.len() >= MAX_MESSAGES {
                return;
            }
            // Attributes cannot hold objects in most SDKs, so each message may be JSON text of its own.
            let item = item.as_document();
            match item.list() {
                Some(inner) if depth < MAX_WRAPPERS => self.gather(inner, depth + 1, last_first),
                _ => match self.read_listed(item, last_first.len()) {
                    Some(message) => last_first.extend(Some(message).filter(|message| !message.parts.is_empty())),
                    None => self.parsed.malformed = true,
                },
            }
        }
    }

    fn read_listed(&mut self, item: Node<'a>, place: usize) -> Option<Message<'a>> {
        let Some(object) = item.object() else { return read_message(item, self.role) };
        let message = (object.ending == Ending::Whole).then(|| read_object(&object, self.role, 0))??;
        if message.role == Role::User
            && !message.parts.is_empty()
            && let Some(name) = object.text(&["name"])
        {
            self.peers.note(place, &name);
        }
        Some(message)
    }

    fn read_one(&mut self, node: Node<'a>) {
        match read_message(node, self.role) {
            Some(message) => push_joined(&mut self.parsed.messages, message),
            None => self.parsed.malformed = true,
        }
    }

    fn read_wrapper(&mut self, object: &Object<'a>, depth: usize) -> bool {
        let is_output = self.role == Role::Assistant;
        if object.get("role").is_some() {
            return false;
        }
        if let Some(choices) = object.first(CHOICE_KEYS).and_then(Node::list) {
            self.parsed.note(choices.ending);
            let flattened =
                choices.items.iter().flat_map(|item| if item.is_list() { item.items() } else { vec![*item] });
            let messages = flattened.filter_map(|choice| read_message(choice, self.role));
            self.parsed.messages.extend(messages.filter(|message| !message.parts.is_empty()).take(MAX_MESSAGES));
            return true;
        }
        let Some(inner) = object.first(if is_output { OUTPUT_KEYS } else { INPUT_KEYS }) else {
            // A decorator records the arguments of the function that it wraps.
            let keywords = object.get("args").and(object.child(&["kwargs"]));
            return keywords.is_some_and(|keywords| depth < MAX_WRAPPERS && self.read_wrapper(&keywords, depth + 1))
                || self.read_first_argument(object, depth);
        };
        self.read(inner, depth + 1);
        if is_output {
            keep_reply(&mut self.parsed.messages);
        } else {
            let names = ["system", "instructions", "system_instruction", "systemInstruction"];
            let instructions = object.first(&names).or_else(|| object.child(&["config"])?.first(&names));
            add_instructions(instructions, &mut self.parsed.messages);
        }
        true
    }

    fn read_first_argument(&mut self, call: &Object<'a>, depth: usize) -> bool {
        let first = call.get("kwargs").and(call.get("args")).and_then(|arguments| arguments.items().first().copied());
        first.map(|first| self.read(first, depth + 1)).is_some()
    }
}

/// The choices of a response, or of one chunk of its stream.
fn choices(response: Node<'_>) -> Option<Vec<Node<'_>>> {
    Some(response.object()?.first(&["choices", "candidates"])?.list()?.items)
}

/// A graph returns its whole state, in which the reply is what follows the last question.
fn keep_reply(messages: &mut Vec<Message<'_>>) {
    let is_question =
        |message: &Message<'_>| message.role == Role::User && matches!(message.parts.first(), Some(Part::Text { .. }));
    if let Some(last) = messages.iter().rposition(is_question) {
        messages.drain(..=last);
    }
}
