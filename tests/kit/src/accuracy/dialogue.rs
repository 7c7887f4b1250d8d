//! Invented dialogues. Random words alone would never repeat, and so would be too easy: many lines are stock phrases,
//! which any conversation may have.

use fastrand::Rng;
use spanloom_model::Digest;

use crate::traffic::prose;

const STOCK_QUESTIONS: [&str; 6] =
    ["Yes please.", "No.", "That works for me.", "Thanks!", "What else is there?", "Can you check that again?"];
const STOCK_REPLIES: [&str; 6] = [
    "Done.",
    "For which day?",
    "Shall I go ahead?",
    "Is there anything else that I can do for you?",
    "I could not find anything that fits. Shall I try another date?",
    "Your booking is confirmed, and the details are on their way to you by email.",
];
/// One line in so many is a stock phrase. A first question never is.
const STOCK_EVERY: u32 = 3;

#[derive(Clone)]
pub(super) struct Exchange {
    pub question: String,
    pub reply: String,
}

impl Exchange {
    pub fn new(question: &str, reply: &str) -> Self {
        Self { question: question.into(), reply: reply.into() }
    }
}

pub(super) fn with_replies(dialogue: &[Exchange], mut change: impl FnMut(&str) -> String) -> Vec<Exchange> {
    dialogue.iter().map(|old| Exchange::new(&old.question, &change(&old.reply))).collect()
}

/// How a script writes a word.
#[derive(Clone, Copy)]
pub(super) struct Script {
    first_character: u32,
    characters: u64,
    word_length: u32,
    space: &'static str,
    full_stop: &'static str,
}

pub(super) const CHINESE: Script =
    Script { first_character: 0x4e00, characters: 3_000, word_length: 2, space: "", full_stop: "。" };
pub(super) const HINDI: Script =
    Script { first_character: 0x915, characters: 36, word_length: 4, space: " ", full_stop: "।" };

/// The same word is always written alike.
pub(super) fn written_in(script: Script, dialogue: &[Exchange]) -> Vec<Exchange> {
    let write_word = |word: &str| {
        let bare = word.trim_end_matches(['.', ',', '?', '!']);
        let mut random = Rng::with_seed(Digest::of(&[bare.as_bytes()]).short());
        let character = |_| char::from_u32(script.first_character + random.u64(..script.characters) as u32).unwrap();
        String::from_iter((0..script.word_length).map(character)) + &word[bare.len()..].replace('.', script.full_stop)
    };
    let write = |text: &str| Vec::from_iter(text.split(' ').map(write_word)).join(script.space);
    dialogue.iter().map(|old| Exchange::new(&write(&old.question), &write(&old.reply))).collect()
}

pub(super) fn invent(random: &mut Rng) -> Vec<Exchange> {
    let mut exchanges = Vec::new();
    for index in 0..random.usize(3..=10) {
        let question = stock(&STOCK_QUESTIONS, random).filter(|_| index > 0).unwrap_or_else(|| prose(random, 4..20));
        let reply = stock(&STOCK_REPLIES, random).unwrap_or_else(|| prose(random, 5..60));
        exchanges.push(Exchange { question, reply });
    }
    exchanges
}

fn stock(phrases: &[&str], random: &mut Rng) -> Option<String> {
    (random.u32(..STOCK_EVERY) == 0).then(|| phrases[random.usize(..phrases.len())].to_owned())
}
