//! Apps whose history has a reply in another form than the model wrote it.

use fastrand::Rng;
use serde_json::json;

use super::dialogue::{CHINESE, Exchange, with_replies, written_in};
use super::styles::{Call, INSTRUCTIONS, Turn, full_history, nameless, say, steps, tool_round, turn};
use crate::traffic::prose;

/// The model says the replies of `said`, and later prompts have those of `kept`.
pub(super) fn kept_as(said: &[Exchange], kept: &[Exchange], user: &str) -> Vec<Turn> {
    said.iter().enumerate().map(|(index, now)| turn(user, INSTRUCTIONS, &kept[..index], now)).collect()
}

fn first_words(text: &str, count: impl FnOnce(usize) -> usize) -> String {
    let words = Vec::from_iter(text.split(' '));
    words[..count(words.len()).min(words.len())].join(" ")
}

pub(super) fn name_before(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    kept_as(dialogue, &with_replies(dialogue, |reply| format!("[Concierge] {reply}")), user)
}

pub(super) fn sources_after(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    kept_as(dialogue, &with_replies(dialogue, |reply| format!("{reply}\n\nRead more: {}", prose(random, 3..8))), user)
}

pub(super) fn citation_inside(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let cite = |reply: &str| {
        let start = first_words(reply, |count| count.div_ceil(2));
        format!("{start} (leaflet {}){}", random.u8(..), &reply[start.len()..])
    };
    kept_as(dialogue, &with_replies(dialogue, cite), user)
}

/// The caller cuts in on one reply in three, and the history has what was spoken until then.
pub(super) fn interrupted(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let spoken =
        |reply: &str| first_words(reply, |all| if random.u8(..3) == 0 { random.usize(2..=all.max(2)) } else { all });
    kept_as(dialogue, &with_replies(dialogue, spoken), user)
}

/// Only the last reply is quoted whole.
pub(super) fn older_shortened(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    let step = |(history, now): (&[Exchange], _)| {
        let (older, last) = history.split_at(history.len().saturating_sub(1));
        turn(user, INSTRUCTIONS, &[&with_replies(older, |reply| first_words(reply, |_| 6)), last].concat(), now)
    };
    steps(dialogue).map(step).collect()
}

/// The model writes JSON, and one field of it is kept.
pub(super) fn json_field(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let wrap =
        |reply: &str| json!({"plan": prose(random, 20..60), "say": reply, "next": prose(random, 2..9)}).to_string();
    kept_as(&with_replies(dialogue, wrap), dialogue, user)
}

/// What follows a marker is kept.
pub(super) fn final_answer(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let reason = |reply: &str| format!("Thought: {}\nFinal Answer: {reply}", prose(random, 5..50));
    kept_as(&with_replies(dialogue, reason), dialogue, user)
}

/// The model answers by calling a tool, and the argument is kept as its reply.
pub(super) fn tool_argument(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let mut turns = full_history(dialogue, user, random);
    for (turn, exchange) in turns.iter_mut().zip(dialogue) {
        let [request, _] = tool_round("send_message", &json!({"text": exchange.reply}), random);
        turn.calls[0].output = vec![request];
    }
    turns
}

/// The app starts each reply for the model, and keeps both pieces as one.
pub(super) fn prefill(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    let mut turns = kept_as(dialogue, &with_replies(dialogue, |reply| format!("Gladly, {reply}")), user);
    turns.iter_mut().for_each(|turn| turn.calls[0].input.push(say("assistant", "Gladly,")));
    turns
}

/// Neither the question nor the reply is quoted as it was.
pub(super) fn retrieval_and_sources(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let mut turns = sources_after(dialogue, user, random);
    for (turn, Exchange { question, .. }) in turns.iter_mut().zip(dialogue) {
        let wrapped = format!("Context: {}\n\nQuestion: {question}\nUse only the context.", prose(random, 200..400));
        *turn.calls[0].input.last_mut().unwrap() = say("user", &wrapped);
    }
    turns
}

pub(super) fn edited_no_user(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    nameless(sources_after(dialogue, user, random))
}

pub(super) fn edited_chinese(dialogue: &[Exchange], user: &str, _: &mut Rng) -> Vec<Turn> {
    let dialogue = written_in(CHINESE, dialogue);
    kept_as(&dialogue, &with_replies(&dialogue, |reply| format!("助手：{reply}（仅供参考）")), user)
}

/// Each turn is seven tool rounds and then "Done.", and later prompts have them all.
pub(super) fn long_tool_loop(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let mut history = Vec::new();
    let step = |exchange: &Exchange| {
        let mut calls = Vec::new();
        history.push(say("user", &exchange.question));
        for _ in 0..7 {
            let round = tool_round("edit", &json!({}), random);
            calls.push(Call::new(history.clone(), round[0].clone()));
            history.extend(round);
        }
        calls.push(Call::new(history.clone(), say("assistant", "Done.")));
        history.push(say("assistant", "Done."));
        Turn::of(user, calls)
    };
    dialogue[..3].iter().map(step).collect()
}
