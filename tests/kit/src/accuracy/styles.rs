//! The ways in which apps turn a dialogue into calls to a model. Those in this file quote replies word for word.

use fastrand::Rng;
use serde_json::{Value, json};

use super::dialogue::Exchange;
use super::{edited, embedded, shared};
use crate::traffic::prose;

pub(super) const INSTRUCTIONS: &str = "You are the assistant of a travel agency.";

#[derive(Clone, Copy)]
pub struct Style {
    pub name: &'static str,
    /// Its prompts have replies edited, or inside other messages.
    pub is_inexact: bool,
    pub(super) turns: MakeTurns,
}

/// From a dialogue and the ID of its user.
type MakeTurns = fn(&[Exchange], &str, &mut Rng) -> Vec<Turn>;

const fn exact(name: &'static str, turns: MakeTurns) -> Style {
    Style { name, is_inexact: false, turns }
}

const fn inexact(name: &'static str, turns: MakeTurns) -> Style {
    Style { name, is_inexact: true, turns }
}

pub const STYLES: [Style; 41] = [
    exact("full_history", full_history),
    exact("window", window),
    exact("summary", summary),
    exact("retrieval", retrieval),
    exact("few_shot", few_shot),
    exact("regenerate", regenerate),
    exact("tools", tools),
    exact("response_chain", response_chain),
    exact("sign_in", sign_in),
    exact("id_at_first", id_at_first),
    exact("no_user", no_user),
    exact("lost_turns", lost_turns),
    exact("same_greeting", same_greeting),
    inexact("name_before", edited::name_before),
    inexact("sources_after", edited::sources_after),
    inexact("citation_inside", edited::citation_inside),
    inexact("interrupted", edited::interrupted),
    inexact("older_shortened", edited::older_shortened),
    inexact("json_field", edited::json_field),
    inexact("final_answer", edited::final_answer),
    inexact("tool_argument", edited::tool_argument),
    inexact("prefill", edited::prefill),
    inexact("retrieval_and_sources", edited::retrieval_and_sources),
    inexact("edited_no_user", edited::edited_no_user),
    inexact("edited_chinese", edited::edited_chinese),
    inexact("long_tool_loop", edited::long_tool_loop),
    inexact("flat_in_user", embedded::flat_in_user),
    inexact("flat_in_system", embedded::flat_in_system),
    inexact("flat_window", embedded::flat_window),
    inexact("flat_json", embedded::flat_json),
    inexact("flat_no_user", embedded::flat_no_user),
    inexact("flat_hindi", embedded::flat_hindi),
    inexact("condensed_question", embedded::condensed_question),
    inexact("group_chat", embedded::group_chat),
    inexact("compaction", embedded::compaction),
    inexact("summary_in_system", embedded::summary_in_system),
    exact("stock_opening", shared::stock_opening),
    inexact("stock_opening_edited", shared::stock_opening_edited),
    exact("recalled_reply", shared::recalled_reply),
    exact("cached_answer", shared::cached_answer),
    exact("shared_script", shared::shared_script),
];

/// One trace.
pub(super) struct Turn {
    pub calls: Vec<Call>,
    /// The attributes of the root span.
    pub on_root: Value,
}

#[derive(Default)]
pub(super) struct Call {
    pub input: Vec<Value>,
    pub output: Vec<Value>,
    pub response_id: Option<String>,
    pub previous_response_id: Option<String>,
}

impl Turn {
    pub fn of(user: &str, calls: Vec<Call>) -> Self {
        Self { calls, on_root: json!({"user.id": user}) }
    }
}

impl Call {
    pub fn new(input: Vec<Value>, output: Value) -> Self {
        Self { input, output: vec![output], ..Self::default() }
    }
}

pub(super) fn say(role: &str, text: &str) -> Value {
    json!({"role": role, "parts": [{"type": "text", "content": text}]})
}

/// A turn of one call, which quotes `history` and makes the exchange `now`.
pub(super) fn turn(user: &str, instructions: &str, history: &[Exchange], now: &Exchange) -> Turn {
    let mut input = vec![say("system", instructions)];
    input.extend(history.iter().flat_map(|old| [say("user", &old.question), say("assistant", &old.reply)]));
    input.push(say("user", &now.question));
    Turn::of(user, vec![Call::new(input, say("assistant", &now.reply))])
}

pub(super) fn nameless(turns: Vec<Turn>) -> Vec<Turn> {
    turns.into_iter().map(|turn| Turn { on_root: json!({}), ..turn }).collect()
}

pub(super) fn tool_round(name: &str, arguments: &Value, random: &mut Rng) -> [Value; 2] {
    let id = format!("call_{:016x}", random.u64(..));
    [
        json!({"role": "assistant", "parts": [{"type": "tool_call", "id": id, "name": name, "arguments": arguments}]}),
        json!({"role": "tool", "parts": [{"type": "tool_call_response", "id": id, "response": "ok"}]}),
    ]
}

/// Each exchange, with all those before it.
pub(super) fn steps(dialogue: &[Exchange]) -> impl Iterator<Item = (&[Exchange], &Exchange)> {
    dialogue.iter().enumerate().map(|(index, now)| (&dialogue[..index], now))
}

pub(super) fn full_history(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    steps(dialogue).map(|(history, now)| turn(user, INSTRUCTIONS, history, now)).collect()
}

/// Only the last two exchanges are quoted.
fn window(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    let step =
        |(history, now): (&[Exchange], _)| turn(user, INSTRUCTIONS, &history[history.len().saturating_sub(2)..], now);
    steps(dialogue).map(step).collect()
}

/// Only the last exchange is quoted. The rest is summed up in the system prompt.
fn summary(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let step = |(history, now): (&[Exchange], _)| {
        let instructions = format!("{INSTRUCTIONS} So far: {}", prose(random, 10..30));
        turn(user, &instructions, &history[history.len().saturating_sub(1)..], now)
    };
    steps(dialogue).map(step).collect()
}

/// The question is sent inside retrieved context, and quoted without it.
fn retrieval(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let step = |(history, now): (_, &Exchange)| {
        let question = format!("Context: {}\n\nQuestion: {}", prose(random, 20..50), now.question);
        turn(user, INSTRUCTIONS, history, &Exchange::new(&question, &now.reply))
    };
    steps(dialogue).map(step).collect()
}

/// Every prompt opens with two example exchanges, which no call made.
fn few_shot(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let examples = [
        Exchange::new("Write me a poem.", "I can only help with travel."),
        Exchange::new("Is there a night train to Vienna?", "Yes, at ten. Shall I book a berth?"),
    ];
    full_history(&[&examples, dialogue].concat(), user, random).split_off(examples.len())
}

/// After the first turn, one reply in five is thrown away and generated again.
fn regenerate(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let mut turns = Vec::new();
    for (history, now) in steps(dialogue) {
        if !history.is_empty() && random.u32(..5) == 0 {
            turns.push(turn(user, INSTRUCTIONS, history, &Exchange::new(&now.question, &prose(random, 5..60))));
        }
        turns.push(turn(user, INSTRUCTIONS, history, now));
    }
    turns
}

/// Half of the turns have a tool round, which later prompts leave out.
fn tools(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let mut turns = full_history(dialogue, user, random);
    for turn in &mut turns {
        if random.bool() {
            let [request, result] = tool_round("search", &Value::Null, random);
            let asking = Call::new(turn.calls[0].input.clone(), request.clone());
            turn.calls[0].input.extend([request, result]);
            turn.calls.insert(0, asking);
        }
    }
    turns
}

/// No text and no user: each call only names the response before it.
fn response_chain(dialogue: &[Exchange], _: &str, random: &mut Rng) -> Vec<Turn> {
    let mut latest = None;
    let step = |_| {
        let id = format!("resp_{:016x}", random.u64(..));
        let call = Call { previous_response_id: latest.replace(id.clone()), response_id: Some(id), ..Call::default() };
        Turn { calls: vec![call], on_root: json!({}) }
    };
    dialogue.iter().map(step).collect()
}

/// A visitor with an anonymous ID, who signs in before the third turn.
fn sign_in(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let mut turns = full_history(dialogue, user, random);
    for (index, turn) in turns.iter_mut().enumerate() {
        turn.on_root =
            json!({"identity.anonymous.id": format!("browser-{user}"), "user.id": (index >= 2).then_some(user)});
    }
    turns
}

/// Only the first turn has the app's own conversation ID.
fn id_at_first(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let mut turns = full_history(dialogue, user, random);
    turns[0].on_root["gen_ai.conversation.id"] = format!("thread-{:016x}", random.u64(..)).into();
    turns
}

fn no_user(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    nameless(full_history(dialogue, user, random))
}

/// One trace in five never comes.
fn lost_turns(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let mut turns = full_history(dialogue, user, random);
    turns.retain(|_| random.u32(..5) != 0);
    turns
}

/// Every conversation opens with the same exchange, word for word.
fn same_greeting(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    full_history(&[&[Exchange::new("Hi", "Hello! Where would you like to go?")], dialogue].concat(), user, random)
}
