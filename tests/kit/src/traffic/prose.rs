//! Invented text with the statistics of prose: a few very common words, and a long tail of rare ones.

use std::sync::LazyLock;

use fastrand::Rng;

const COMMON: &str = "the of and to a in is you that it for on are with as I be this have from or can your will not \
    at by we an if all when there which do how about more please order account booking time would like need help";
const SYLLABLES: &str = "an ar ble ca com con de di en er es ex fi for ge in ing ion is la le li ly ma men mo ne ni \
    or pa per pro ra re ri ro se si sta ta te ter ti to tra un ur ver vi";
const RARE_WORDS: usize = 6_000;

static WORDS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let (mut random, syllables) = (Rng::with_seed(1), Vec::from_iter(SYLLABLES.split(' ')));
    let rare =
        (0..RARE_WORDS).map(|_| (0..random.usize(2..4)).map(|_| syllables[random.usize(..syllables.len())]).collect());
    COMMON.split(' ').map(String::from).chain(rare).collect()
});

/// Word frequencies follow Zipf's law.
pub fn prose(random: &mut Rng, words: std::ops::Range<usize>) -> String {
    let mut text = String::new();
    for _ in 0..random.usize(words) {
        let rank = (WORDS.len() as f64).powf(random.f64()) as usize - 1;
        text.push_str(&WORDS[rank]);
        text.push_str(match random.u8(..24) {
            0 | 1 => ". ",
            2 => ", ",
            _ => " ",
        });
    }
    text.trim_end().to_owned()
}
