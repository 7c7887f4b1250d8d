//! A [`Location`] in four to six bytes: one varint of its offset and partition. Several may follow one another.

use prost::encoding::{decode_varint, encode_varint};
use spanloom_runner::topic_log::{Location, MAX_PARTITIONS};

const PARTITIONS: u64 = MAX_PARTITIONS as u64;

pub(crate) fn encode(location: Location) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_varint(location.offset as u64 * PARTITIONS + location.partition as u64, &mut bytes);
    // The store leaves out a pointer that its field already ends with. A short one could equal the end of a
    // longer one, so the bytes are turned round: the last of a varint, which alone lacks the high bit, then comes first.
    bytes.reverse();
    bytes
}

/// In the order in which they were added.
pub(crate) fn decode_all(field: &[u8]) -> Vec<Location> {
    let reversed: Vec<u8> = field.iter().rev().copied().collect();
    let mut rest = &reversed[..];
    let numbers = std::iter::from_fn(|| decode_varint(&mut rest).ok());
    let location =
        |number: u64| Location { partition: (number % PARTITIONS) as i32, offset: (number / PARTITIONS) as i64 };
    let mut locations: Vec<Location> = numbers.map(location).collect();
    locations.reverse();
    locations
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pointers_come_back_in_order_and_none_ends_with_another() {
        let locations =
            [(0, 0), (1, 0), (0, 2), (63, 1 << 40), (1, 256)].map(|(partition, offset)| Location { partition, offset });
        let encoded = locations.map(encode);
        assert_eq!(decode_all(&encoded.concat()), locations);
        for (one, other) in encoded.iter().flat_map(|one| encoded.iter().map(move |other| (one, other))) {
            assert_eq!(one.ends_with(other), one == other);
        }
    }
}
