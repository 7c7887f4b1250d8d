//! Apps whose conversations have text in common, which must join nothing.

use std::cell::RefCell;

use fastrand::Rng;

use super::dialogue::{Exchange, with_replies};
use super::edited::sources_after;
use super::styles::{INSTRUCTIONS, Turn, full_history, nameless, steps, turn};

const NOTICE: &str = "You are chatting with a computer program of the agency. It may be wrong about times, fares and \
    rules of entry, so check them with the carrier before you set out. Chats are kept for ninety days to train our staff.";
const FAREWELL: &str = "Write again whenever you like, by day or by night.";
/// One visitor in so many finds the cache cold.
const CACHE_MISS_EVERY: u32 = 150;

thread_local! {
    /// The user of the last conversation, and one of its replies.
    static MEMORY: RefCell<(String, String)> = RefCell::default();
}

fn stock_exchanges() -> [Exchange; 2] {
    [
        Exchange::new("Can I cancel a booking?", "Yes, free of charge until the evening before you leave."),
        Exchange::new("And change the date?", "That too, if there are seats left on the new day."),
    ]
}

fn with_notices(dialogue: &[Exchange]) -> Vec<Exchange> {
    with_replies(dialogue, |reply| format!("{NOTICE} {reply} {FAREWELL}"))
}

/// Every reply opens and ends alike, and nobody is named.
pub(super) fn stock_opening(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    nameless(full_history(&with_notices(dialogue), user, random))
}

pub(super) fn stock_opening_edited(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    sources_after(&with_notices(dialogue), user, random)
}

/// The system prompt has one reply from another of the user's conversations.
pub(super) fn recalled_reply(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let remembered = dialogue[random.usize(..dialogue.len())].reply.clone();
    let (last_user, recalled) = MEMORY.replace((user.to_owned(), remembered));
    let instructions = format!("{INSTRUCTIONS}\nMemory: {}", if last_user == user { &recalled } else { "none" });
    steps(dialogue).map(|(history, now)| turn(user, &instructions, history, now)).collect()
}

/// Nobody is named, and the first answer nearly always comes from a cache, with no span.
pub(super) fn cached_answer(dialogue: &[Exchange], user: &str, random: &mut Rng) -> Vec<Turn> {
    let mut turns = nameless(full_history(&[&stock_exchanges()[..1], dialogue].concat(), user, random));
    turns.split_off(usize::from(random.u32(..CACHE_MISS_EVERY) != 0))
}

/// One test user runs scripts that share their first two exchanges, each in a session of its own.
pub(super) fn shared_script(dialogue: &[Exchange], _: &str, random: &mut Rng) -> Vec<Turn> {
    let session = format!("run-{:x}", random.u64(..));
    let mut turns = full_history(&[&stock_exchanges(), dialogue].concat(), "tester", random);
    turns.iter_mut().for_each(|turn| turn.on_root["session.id"] = session.clone().into());
    turns
}
