//! A map from attribute keys that is quick to say no, since most keys of most spans mean nothing to any dialect.

use foldhash::HashMap;

/// Few enough to stay in the processor's cache, and enough to leave most bits clear with some thousand keys.
const FILTER_BITS: usize = 1 << 15;

#[derive(Debug)]
pub(crate) struct KeyTable<T> {
    entries: HashMap<String, T>,
    /// One bit for each key, by its length and three of its bytes. A key whose bit is clear need not be hashed.
    filter: Box<[u64; FILTER_BITS / 64]>,
}

impl<T> Default for KeyTable<T> {
    fn default() -> Self {
        Self { entries: HashMap::default(), filter: Box::new([0; FILTER_BITS / 64]) }
    }
}

impl<T: Default> KeyTable<T> {
    pub fn get_or_insert(&mut self, key: &str) -> &mut T {
        let bit = filter_bit(key);
        self.filter[bit / 64] |= 1 << (bit % 64);
        self.entries.entry(key.to_owned()).or_default()
    }

    #[inline]
    pub fn get(&self, key: &str) -> Option<&T> {
        let bit = filter_bit(key);
        if self.filter[bit / 64] & (1 << (bit % 64)) == 0 { None } else { self.entries.get(key) }
    }
}

#[inline]
fn filter_bit(key: &str) -> usize {
    /// Knuth's multiplier, which mixes every input bit into the high ones.
    const MIXER: u32 = 0x9e37_79b1;
    let bytes = key.as_bytes();
    let (Some(first), Some(middle), Some(last)) = (bytes.first(), bytes.get(bytes.len() / 2), bytes.last()) else {
        return 0;
    };
    let sample = u32::from_le_bytes([*first, *middle, *last, bytes.len() as u8]);
    (sample.wrapping_mul(MIXER) >> (u32::BITS - FILTER_BITS.ilog2())) as usize
}
