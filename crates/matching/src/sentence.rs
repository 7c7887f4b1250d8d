//! One sentence as keyed hashes, in 64 bits. They are stored, so a change here is a change of format.
//!
//! | Bits | Hold |
//! | --- | --- |
//! | 38 to 63 | The hash of the whole sentence |
//! | 28 to 37 | The hash of its first [`STUB_LETTERS`] |
//! | 21 to 27 | The hash of its first [`END_LETTERS`] |
//! | 12 to 20 | The hash of its last [`SHORT_END_LETTERS`] |
//! | 9 to 11 | The hash of its last [`END_LETTERS`] |
//! | 2 to 8 | How many letters it has, up to 127 |
//! | 1 | It is a stock phrase. Only a resolver sets this. |
//! | 0 | It is a label |

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use crate::split::{count_letters, letters_of};

/// A word or two. A sentence that is edited keeps its start, its end or both.
const END_LETTERS: u32 = 6;
/// One word: all that may be left of a spoken reply.
const STUB_LETTERS: u32 = 3;
/// One word: a reply such as "Done", to which an app has put something before.
const SHORT_END_LETTERS: u32 = 4;
/// 2^64 divided by the golden ratio, which spreads the bits in multiplicative hashing.
pub(crate) const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

const LABEL: u64 = 1;
const STOCK: u64 = 2;
const MAX_LETTERS: u64 = 0x7f;
const TAIL_BITS: u64 = 0x7 << 9;
const SHORT_TAIL_BITS: u64 = 0x1ff << 12;
const HEAD_BITS: u64 = 0x7f << 21;
const STUB_BITS: u64 = 0x3ff << 28;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sentence(pub u64);

impl Sentence {
    /// `letters` is normalised text. `seed` keys the short hashes, for which SipHash would be too slow.
    pub fn new(letters: &[u8], is_label: bool, mut hasher: SipHasher13, seed: u64) -> Self {
        hasher.write(letters);
        let short_hash = |bytes: &[u8]| {
            bytes.chunks(8).fold(seed, |hash, chunk| {
                let word = chunk.iter().fold(0, |word, byte| word << 8 | u64::from(*byte));
                let mixed = (hash ^ word).wrapping_mul(MIXER);
                (mixed ^ mixed >> 32).wrapping_mul(MIXER) >> 24
            })
        };
        let first = |count| &letters[..bytes_for(count, letters.iter())];
        let last = |count| &letters[letters.len() - bytes_for(count, letters.iter().rev())..];
        let hashes = hasher.finish() << 38
            | short_hash(first(STUB_LETTERS)) & STUB_BITS
            | short_hash(first(END_LETTERS)) & HEAD_BITS
            | short_hash(last(SHORT_END_LETTERS)) & SHORT_TAIL_BITS
            | short_hash(last(END_LETTERS)) & TAIL_BITS;
        Self(hashes | MAX_LETTERS.min(count_letters(letters) as u64) << 2 | u64::from(is_label))
    }

    pub fn hash(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// Enough to tell whether a list of a few dozen has it, and three bytes long as a varint.
    pub fn short_hash(self) -> u32 {
        (self.0 >> 43) as u32
    }

    /// Ten bits that stand for its first letters.
    pub fn head(self) -> u32 {
        (self.0 >> 21 & 0x3ff) as u32
    }

    pub fn letters(self) -> u32 {
        (self.0 >> 2 & MAX_LETTERS) as u32
    }

    pub fn is_label(self) -> bool {
        self.0 & LABEL != 0
    }

    pub fn is_stock(self) -> bool {
        self.0 & STOCK != 0
    }

    pub fn marked_as_stock(self) -> Self {
        Self(self.0 | STOCK)
    }

    /// How many letters `quoted` is known to have kept of this sentence. Zero if it is another sentence.
    pub fn letters_kept_in(self, quoted: Self) -> u32 {
        if self.hash() == quoted.hash() {
            return self.letters();
        }
        let agrees = |bits: u64| (self.0 ^ quoted.0) & bits == 0;
        let shorter = self.letters().min(quoted.letters());
        if shorter < END_LETTERS {
            let is_cut = (STUB_LETTERS..self.letters()).contains(&quoted.letters()) && agrees(STUB_BITS);
            let is_added_to = (SHORT_END_LETTERS..quoted.letters()).contains(&self.letters()) && agrees(SHORT_TAIL_BITS);
            return if is_cut || is_added_to { STUB_LETTERS } else { 0 };
        }
        let ends = u32::from(agrees(HEAD_BITS | STUB_BITS)) + u32::from(agrees(TAIL_BITS | SHORT_TAIL_BITS));
        // In a sentence of a few words, an edit may reach into both ends.
        let is_short_and_alike = shorter < 2 * END_LETTERS && agrees(STUB_BITS);
        shorter.min(ends * END_LETTERS).max(if is_short_and_alike { STUB_LETTERS } else { 0 })
    }
}

/// How many of these bytes it takes to make up `count` letters.
fn bytes_for<'a>(count: u32, bytes: impl Iterator<Item = &'a u8>) -> usize {
    let mut left = count as usize;
    let mut taken = 0;
    for &byte in bytes {
        // Read forwards, a character's further bytes come after the one that counts.
        if left == 0 && letters_of(byte) > 0 {
            break;
        }
        left = left.saturating_sub(letters_of(byte));
        taken += 1;
    }
    taken
}

/// Without the labels.
pub(crate) fn spoken(sentences: &[u64]) -> impl DoubleEndedIterator<Item = Sentence> + Clone {
    sentences.iter().map(|bits| Sentence(*bits)).filter(|sentence| !sentence.is_label())
}

/// Takes items out of the middle until `first + last` are left.
pub(crate) fn keep_ends<T>(items: &mut Vec<T>, first: usize, last: usize) {
    if items.len() > first + last {
        items.drain(first..items.len() - last);
    }
}
