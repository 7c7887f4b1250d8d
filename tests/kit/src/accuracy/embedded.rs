//! Apps whose history is inside a user or system message.

use fastrand::Rng;
use serde_json::{Value, json};

use super::dialogue::{Exchange, HINDI, written_in};
use super::styles::{Call, INSTRUCTIONS, Turn, nameless, say, steps, turn};
use crate::traffic::prose;

/// A summary takes the place of the history after so many exchanges.
const SUMMED_UP_AFTER: usize = 3;

fn transcript(history: &[Exchange]) -> String {
    history.iter().map(|old| format!("Guest: {}\nAgent: {}\n", old.question, old.reply)).collect()
}

fn with_prompts(
    dialogue: &[Exchange],
    user: &str,
    mut prompt: impl FnMut(&[Exchange], &str) -> Vec<Value>,
) -> Vec<Turn> {
    let step = |(history, now): (_, &Exchange)| {
        Turn::of(user, vec![Call::new(prompt(history, &now.question), say("assistant", &now.reply))])
    };
    steps(dialogue).map(step).collect()
}

fn in_one_message(history: &[Exchange], question: &str) -> Vec<Value> {
    vec![say("user", &format!("{INSTRUCTIONS}\n\n{}Guest: {question}\nAgent:", transcript(history)))]
}

pub(super) fn flat_in_user(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    with_prompts(dialogue, user, in_one_message)
}

pub(super) fn flat_in_system(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    with_prompts(dialogue, user, |history, question| {
        let instructions = format!("{INSTRUCTIONS}\n{}Keep to the point. Name no prices.", transcript(history));
        vec![say("system", &instructions), say("user", question)]
    })
}

/// Only the last two exchanges.
pub(super) fn flat_window(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    with_prompts(dialogue, user, |history, question| {
        in_one_message(&history[history.len().saturating_sub(2)..], question)
    })
}

pub(super) fn flat_json(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    with_prompts(dialogue, user, |history, question| {
        let history = Value::from_iter(history.iter().map(|old| json!({"in": old.question, "out": old.reply})));
        vec![say("user", &json!({"history": history, "in": question}).to_string())]
    })
}

pub(super) fn flat_no_user(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    nameless(flat_in_user(dialogue, user, random))
}

pub(super) fn flat_hindi(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    flat_in_user(&written_in(HINDI, dialogue), user, random)
}

/// Only a side call has the history. It rewrites the question, and the main call gets that alone.
pub(super) fn condensed_question(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let step = |(history, now): (&[Exchange], &Exchange)| {
        if history.is_empty() {
            return turn(user, INSTRUCTIONS, &[], now);
        }
        let rewritten = prose(random, 8..20);
        let task = format!("{}Guest: {}\nRewrite the last line to stand alone.", transcript(history), now.question);
        let mut turn = turn(user, INSTRUCTIONS, &[], &Exchange::new(&rewritten, &now.reply));
        turn.calls.insert(0, Call::new(vec![say("user", &task)], say("assistant", &rewritten)));
        turn
    };
    steps(dialogue).map(step).collect()
}

/// Three agents answer in turn, and each gets the others' replies as user messages.
pub(super) fn group_chat(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    let agent = |index: usize| ["Flights", "Hotels", "Billing"][index % 3];
    with_prompts(dialogue, user, |history, question| {
        let own = agent(history.len());
        let mut prompt = vec![say("system", &format!("You are the {own} agent."))];
        for (index, old) in history.iter().enumerate() {
            let named = format!("{}: {}", agent(index), old.reply);
            let reply = if agent(index) == own { say("assistant", &old.reply) } else { say("user", &named) };
            prompt.extend([say("user", &old.question), reply]);
        }
        prompt.push(say("user", question));
        prompt
    })
}

/// The summary is written in a trace of its own, and later prompts have it in a message of `role`.
fn summed_up(dialogue: &[Exchange], user: &str, role: &str, random: &mut Rng) -> Vec<Turn> {
    let mut turns = Vec::new();
    let mut summary = None;
    for (index, stretch) in dialogue.chunks(SUMMED_UP_AFTER).enumerate() {
        let task = Exchange::new("Summarise all this in a paragraph.", &prose(random, 20..60));
        let is_last = (index + 1) * SUMMED_UP_AFTER >= dialogue.len();
        for (history, now) in steps(stretch).chain((!is_last).then_some((stretch, &task))) {
            let mut turn = turn(user, INSTRUCTIONS, history, now);
            turn.calls[0].input.splice(1..1, summary.clone());
            turns.push(turn);
        }
        summary = Some(say(role, &format!("What has happened so far:\n{}", task.reply)));
    }
    turns
}

pub(super) fn compaction(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    summed_up(dialogue, user, "user", random)
}

pub(super) fn summary_in_system(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    summed_up(dialogue, user, "system", random)
}
