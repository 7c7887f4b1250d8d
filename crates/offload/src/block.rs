//! A record of a state topic: a version byte, then the values of some keys in protobuf.

use prost::Message;
use spanloom_model::version::{LaterVersion, check_version};
use spanloom_model::{Millis, time};
use spanloom_runner::topic_log::MAX_PAYLOAD_BYTES;

use crate::index::KeyHash;
use crate::queue::Offer;

const VERSION: u8 = 1;

#[derive(Message)]
pub(crate) struct Block {
    #[prost(int64, tag = "1")]
    written: Millis,
    #[prost(message, repeated, tag = "2")]
    items: Vec<Item>,
}

#[derive(Message)]
struct Item {
    /// [`KeyHash::id`].
    #[prost(fixed64, tag = "1")]
    key: u64,
    /// From when the block was written.
    #[prost(int64, tag = "2")]
    life: Millis,
    #[prost(bytes = "vec", tag = "3")]
    value: Vec<u8>,
}

impl Block {
    /// `None` for a record that is gone or damaged.
    pub fn read(payload: &[u8]) -> Result<Option<Self>, LaterVersion> {
        let Some((&version, block)) = payload.split_first() else { return Ok(None) };
        check_version("a record on a state topic", version.into(), VERSION.into())?;
        Ok(Self::decode(block).ok())
    }

    pub fn value(&self, hash: KeyHash, now: Millis) -> Option<&[u8]> {
        let item = self.items.iter().rfind(|item| item.key == hash.id)?;
        (now < self.written.saturating_add(item.life)).then_some(&item.value)
    }
}

/// The encoded blocks, and for each offer the index of its block.
pub(crate) fn pack(offers: &[Offer], hashes: &[KeyHash], now: Millis) -> (Vec<Vec<u8>>, Vec<usize>) {
    let mut payloads: Vec<Vec<u8>> = Vec::new();
    let mut block_of = Vec::new();
    for (offer, hash) in offers.iter().zip(hashes) {
        let mut payload =
            payloads.pop_if(|last| last.len() + offer.value.len() <= MAX_PAYLOAD_BYTES).unwrap_or_else(|| {
                let mut payload = vec![VERSION];
                Block { written: now, items: Vec::new() }.encode_raw(&mut payload);
                payload
            });
        // Protobuf messages that are written one after another read as one.
        let item = Item { key: hash.id, life: time::millis(offer.life), value: offer.value.clone() };
        Block { written: 0, items: vec![item] }.encode_raw(&mut payload);
        block_of.push(payloads.len());
        payloads.push(payload);
    }
    (payloads, block_of)
}

pub(crate) fn empty() -> Vec<u8> {
    vec![VERSION]
}
