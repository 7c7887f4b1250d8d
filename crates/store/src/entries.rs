//! The format of a list: a version byte, then for each entry its length (4 bytes), ID (8 bytes) and value.
//!
//! `redis/append.lua` and `redis/prepend.lua` write the same format. The version also covers the values.

use std::collections::HashMap;

use spanloom_model::version::check_version;

use crate::value::VERSION;
use crate::{Reply, StoreError};

const HEADER_BYTES: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub id: u64,
    pub value: &'a [u8],
}

#[derive(Clone, Debug)]
pub struct Entries<'a>(&'a [u8]);

impl<'a> Entries<'a> {
    pub(crate) fn new(list: &'a [u8]) -> Result<Self, StoreError> {
        let Some((&version, entries)) = list.split_first() else { return Ok(Self(&[])) };
        check_version("a list in Redis", version.into(), VERSION.into())?;
        Ok(Self(entries))
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    fn next(&mut self) -> Option<Entry<'a>> {
        let (length, rest) = self.0.split_first_chunk()?;
        let (id, rest) = rest.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        self.0 = rest;
        Some(Entry { id: u64::from_be_bytes(*id), value })
    }
}

pub(crate) fn encode(entries: &[Entry<'_>]) -> Vec<u8> {
    let mut list = Vec::with_capacity(1 + entries.iter().map(size).sum::<usize>());
    list.push(VERSION);
    for entry in entries {
        list.extend_from_slice(&(entry.value.len() as u32).to_be_bytes());
        list.extend_from_slice(&entry.id.to_be_bytes());
        list.extend_from_slice(entry.value);
    }
    list
}

pub(crate) fn size(entry: &Entry<'_>) -> usize {
    HEADER_BYTES + entry.value.len()
}

/// The list as an append has left it, from the reply to that append. It holds if no entry had to be dropped.
pub fn with_entry(before: &Reply, entry: Entry<'_>) -> Result<Vec<u8>, StoreError> {
    appended(if let Reply::Value(list) = before { list } else { &[] }, entry, usize::MAX)
}

/// The list with `entry` added or replaced, and its oldest entries dropped past `max_bytes`. The newest always stays.
pub(crate) fn appended(list: &[u8], entry: Entry<'_>, max_bytes: usize) -> Result<Vec<u8>, StoreError> {
    let mut entries: Vec<Entry<'_>> = Entries::new(list)?.collect();
    match entries.iter_mut().find(|old| old.id == entry.id) {
        Some(old) => *old = entry,
        None => entries.push(entry),
    }
    let mut total: usize = entries.iter().map(size).sum();
    let mut first = 0;
    while total > max_bytes && first + 1 < entries.len() {
        total -= size(&entries[first]);
        first += 1;
    }
    Ok(encode(&entries[first..]))
}

/// See [`crate::long_list::merged`].
pub(crate) fn merged<'a>(parts: impl Iterator<Item = Result<Entries<'a>, StoreError>>) -> Result<Vec<u8>, StoreError> {
    let mut all: Vec<Entry<'_>> = Vec::new();
    let mut place_of = HashMap::new();
    for part in parts {
        for entry in part? {
            let place = *place_of.entry(entry.id).or_insert(all.len());
            match all.get_mut(place) {
                Some(older) => *older = entry,
                None => all.push(entry),
            }
        }
    }
    Ok(encode(&all))
}
