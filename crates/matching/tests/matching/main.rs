//! Table tests of the crate's interface, from messages to decisions.
#![cfg(test)]

mod anchors;
mod edited;
mod embedded;
mod fingerprint;
mod likeness;
mod rank;
mod score;
mod turn;

use spanloom_matching::{Fingerprinter, KeyKind, LinkKey, Lookup, ModelCall, Needs, ScopeKind, Turn, read_turn};
use spanloom_model::envelope::MessageFingerprint;
use spanloom_model::message::{Message, Part, Role};
use spanloom_model::{Digest, Millis};

const MINUTE: Millis = 60_000;
const DAY: Millis = 1_440 * MINUTE;

const QUESTION: &str = "Which trains go to Lisbon tomorrow morning?";
/// Replies by their length, which is 3, 20, 38, 78 and over 192 letters and digits.
const WORD: &str = "Yes.";
const PHRASE: &str = "There is one at a quarter.";
const SENTENCE: &str = "The first train leaves at a quarter past seven.";
const LONG_SENTENCE: &str =
    "The first train leaves at a quarter past seven, and gets to the station by the river at about ten.";
const PARAGRAPH: &str = "The first train leaves at a quarter past seven, and gets to the station by the river at about \
    ten. The second is an express with a dining car, and needs a reservation. After that there is nothing until noon, \
    when the slow train along the coast sets out.";

/// `U:` is a question, `A:` a reply and `S:` a system prompt. `T: id` is a tool request, and `R: id` its result.
fn message(line: &str) -> Message<'_> {
    let (kind, text) = line.split_once(": ").unwrap();
    let id = Some(text.into());
    match kind {
        "U" => Message::text(Role::User, text),
        "A" => Message::text(Role::Assistant, text),
        "S" => Message::text(Role::System, text),
        "T" => Message {
            role: Role::Assistant,
            parts: vec![Part::ToolCall { id, name: "search".into(), arguments: serde_json::Value::Null }],
        },
        "R" => Message { role: Role::Tool, parts: vec![Part::ToolCallResponse { id, response: "found".into() }] },
        _ => panic!("no such kind: {line}"),
    }
}

/// Lines are separated by ` | `.
fn fingerprints(lines: &str) -> Vec<MessageFingerprint> {
    let lines = lines.split(" | ").filter(|line| !line.is_empty());
    let messages = Vec::from_iter(lines.map(message));
    Fingerprinter::new("").prompt(&Vec::from_iter(&messages))
}

fn call_id(number: u8) -> Digest {
    Digest([number; 16])
}

struct TestCall {
    number: u8,
    input: Vec<MessageFingerprint>,
    output: Vec<MessageFingerprint>,
}

impl TestCall {
    fn new(number: u8, input: &str, output: &str) -> Self {
        Self { number, input: fingerprints(input), output: fingerprints(output) }
    }

    /// It takes no time, and is as many minutes from zero as its number says.
    fn view(&self) -> ModelCall<'_> {
        ModelCall {
            id: call_id(self.number),
            start: Millis::from(self.number) * MINUTE,
            end: Millis::from(self.number) * MINUTE,
            input: &self.input,
            output: &self.output,
            earlier_dialogue: &[],
            response_id: "",
            previous_response_id: "",
            has_failed: false,
            is_side_call: false,
            is_counted: true,
        }
    }

    fn turn(&self) -> Turn {
        read_turn([self.view()], Needs::All)
    }
}

/// The key of the last message of `chat`, as the call that wrote it gives it.
fn give(number: u8, chat: &str) -> LinkKey {
    let (input, output) = chat.rsplit_once(" | ").unwrap_or(("", chat));
    TestCall::new(number, input, output).turn().gives.remove(0)
}

/// The key of the last message of `chat`, as a call that quotes it needs it.
fn need(number: u8, chat: &str) -> LinkKey {
    let need = TestCall::new(number, &format!("{chat} | U: And back?"), "").turn().needs.remove(0);
    assert_eq!(need.kind(), KeyKind::Reply);
    need
}

fn lookup(key: &LinkKey, scope: ScopeKind) -> Lookup {
    Lookup { hash: Some(key.hash), scope, retention: DAY }
}

fn by_anchor(scope: ScopeKind) -> Lookup {
    Lookup { hash: None, scope, retention: DAY }
}
