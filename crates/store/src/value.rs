//! Protobuf values. One starts with a version byte; in a list, the list's version covers it.
//!
//! A damaged value counts as lost, which is a fault that the services survive.

use prost::Message;
use spanloom_model::version::check_version;

use crate::{Reply, StoreError};

/// Version 2 adds fields: the topic of each offset, and the project and time of each person's ID.
pub(crate) const VERSION: u8 = 2;

pub fn versioned(value: &impl Message) -> Vec<u8> {
    let mut bytes = vec![VERSION];
    value.encode_raw(&mut bytes);
    bytes
}

pub fn read<T: Message + Default>(bytes: &[u8]) -> Result<Option<T>, StoreError> {
    let Some((&version, value)) = bytes.split_first() else { return Ok(None) };
    check_version("a value in Redis", version.into(), VERSION.into())?;
    Ok(T::decode(value).ok())
}

pub fn read_reply<T: Message + Default>(reply: Reply) -> Result<Option<T>, StoreError> {
    read(&reply.value().unwrap_or_default())
}

/// Each entry's ID and value, oldest first.
pub fn read_list<T: Message + Default>(reply: &Reply) -> Result<Vec<(u64, T)>, StoreError> {
    Ok(reply.entries()?.filter_map(|entry| Some((entry.id, T::decode(entry.value).ok()?))).collect())
}
