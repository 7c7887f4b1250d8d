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
//! | 1 | It is stock: a phrase that many calls have, or that a reply took from its own prompt. Only a resolver sets this. |
//! | 0 | It is a label |

use siphasher::sip::SipHasher13;

use crate::split::{count_letters, letters_of};

/// A word or two. A sentence that is edited keeps its start, its end or both.
const END_LETTERS: u32 = 6;
/// One word: all that may be left of a spoken reply.
pub(crate) const STUB_LETTERS: u32 = 3;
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
    pub fn new(letters: &[u8], is_label: bool, hasher: &SipHasher13, seed: u64) -> Self {
        let mix = |word: u64| {
            let mixed = (seed ^ word).wrapping_mul(MIXER);
            (mixed ^ mixed >> 32).wrapping_mul(MIXER) >> 24
        };
        let Edges { stub, head, short_tail, tail } = Edges::of_ascii(letters).unwrap_or_else(|| Edges::of(letters));
        let hashes = hasher.hash(letters) << 38
            | mix(stub) & STUB_BITS
            | mix(head) & HEAD_BITS
            | mix(short_tail) & SHORT_TAIL_BITS
            | mix(tail) & TAIL_BITS;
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

    /// It keeps its place and its length, and equals no other.
    pub fn blanked(self) -> Self {
        Self(self.0 & (MAX_LETTERS << 2 | LABEL))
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
            let is_added_to =
                (SHORT_END_LETTERS..quoted.letters()).contains(&self.letters()) && agrees(SHORT_TAIL_BITS);
            return if is_cut || is_added_to { STUB_LETTERS } else { 0 };
        }
        let ends = u32::from(agrees(HEAD_BITS | STUB_BITS)) + u32::from(agrees(TAIL_BITS | SHORT_TAIL_BITS));
        // In a sentence of a few words, an edit may reach into both ends.
        let is_short_and_alike = shorter < 2 * END_LETTERS && agrees(STUB_BITS);
        shorter.min(ends * END_LETTERS).max(if is_short_and_alike { STUB_LETTERS } else { 0 })
    }
}

/// The first and last letters of a sentence, each as a number.
#[derive(Debug, PartialEq)]
struct Edges {
    stub: u64,
    head: u64,
    short_tail: u64,
    tail: u64,
}

impl Edges {
    fn of(letters: &[u8]) -> Self {
        let starts = || (0..letters.len()).filter(|index| letters_of(letters[*index]) > 0);
        let first = |count: u32| {
            let end = starts().nth(characters_for(count, starts().map(|index| letters[index])));
            as_number(&letters[..end.unwrap_or(letters.len())])
        };
        let last = |count: u32| {
            let characters = characters_for(count, starts().rev().map(|index| letters[index]));
            as_number(&letters[starts().rev().take(characters).last().unwrap_or(0)..])
        };
        Self {
            stub: first(STUB_LETTERS),
            head: first(END_LETTERS),
            short_tail: last(SHORT_END_LETTERS),
            tail: last(END_LETTERS),
        }
    }

    /// The same, much faster, where both ends are ASCII.
    fn of_ascii(letters: &[u8]) -> Option<Self> {
        let length = letters.len().min(END_LETTERS as usize);
        let (first, last) = (&letters[..length], &letters[letters.len() - length..]);
        let (head, tail) = (as_number(first), as_number(last));
        (first.is_ascii() && last.is_ascii()).then(|| Self {
            stub: head >> (8 * length.saturating_sub(STUB_LETTERS as usize)),
            head,
            short_tail: tail & ((1 << (8 * SHORT_END_LETTERS)) - 1),
            tail,
        })
    }
}

/// Up to eight bytes are their own number.
fn as_number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number.rotate_left(8) ^ u64::from(*byte))
}

/// How many characters it takes to make up `count` letters. Each is given by its first byte.
fn characters_for(count: u32, characters: impl Iterator<Item = u8>) -> usize {
    let mut letters = 0;
    let mut taken = 0;
    for first_byte in characters {
        if letters >= count as usize {
            break;
        }
        letters += letters_of(first_byte);
        taken += 1;
    }
    taken
}

/// As `collect`, for an iterator that filters and so does not know its length.
pub(crate) fn collect_with_capacity<T>(capacity: usize, items: impl Iterator<Item = T>) -> Vec<T> {
    let mut all = Vec::with_capacity(capacity);
    all.extend(items);
    all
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fast_way_to_the_ends_gives_the_same() {
        for letters in ["a", "abcd", "abcdefgh", "thetrainleavesat7", "abcdefgh駅はどこstuvwxyz"] {
            assert_eq!(Edges::of_ascii(letters.as_bytes()), Some(Edges::of(letters.as_bytes())), "{letters}");
        }
    }
}
