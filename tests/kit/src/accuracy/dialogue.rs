//! Invented dialogues. Random words alone would never repeat, and so would be too easy: many lines are stock phrases,
//! which any conversation may have.

use fastrand::Rng;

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
