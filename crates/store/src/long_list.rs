//! Lists that may grow for hours.
//!
//! An append rewrites its whole list, so a long one would cost the square of its length. Its older entries therefore
//! move to an *archive* under a second key: a list whose entries are *pages*, each a copy of the list at some time.

use std::time::Duration;

use crate::entries::{self, Entries, Entry};
use crate::{Key, Op, Reply, Store, StoreError};

/// A list with more entries is archived.
const MAX_ENTRIES: usize = 64;
/// So many of the latest stay in it.
const KEPT_ENTRIES: usize = 16;

/// Whether it is time to [shorten](LongList::shorten) it.
pub fn is_long(list: &Reply) -> Result<bool, StoreError> {
    Ok(list.entries()?.nth(MAX_ENTRIES).is_some())
}

/// The keys of a list and of its archive, and how that is bounded.
pub struct LongList {
    pub list: Key,
    pub archive: Key,
    /// Past this, the archive drops its oldest pages.
    pub max_bytes: usize,
    pub ttl: Duration,
}

impl LongList {
    /// Copies the list to its archive, and then drops all but its latest entries. It is safe to repeat.
    ///
    /// `marker` makes a value from the list as it was. That is appended, and should tell readers of the archive.
    pub fn shorten(self, store: &dyn Store, marker: impl FnOnce(&Reply) -> Vec<u8>) -> Result<(), StoreError> {
        let Self { list, archive, max_bytes, ttl } = self;
        let before = store.run_one(Op::Get(list.clone()))?;
        let all: Vec<Entry<'_>> = before.entries()?.collect();
        let (Some(first), Some(last)) = (all.first(), all.get(MAX_ENTRIES..).and_then(<[_]>::last)) else {
            return Ok(());
        };
        // The page is named after its first entry, so that doing this again replaces it.
        store.run_one(Op::Append { key: archive, id: first.id, value: entries::encode(&all), max_bytes, ttl })?;
        let value = marker(&before);
        let id = !last.id;
        let kept = all.iter().rev().take(KEPT_ENTRIES).copied().chain([Entry { id, value: &value }]);
        let max_bytes = kept.map(|entry| entries::size(&entry)).sum();
        store.run_one(Op::Append { key: list, id, value, max_bytes, ttl }).map(drop)
    }
}

/// The list as it would be with nothing archived.
pub fn whole(archive: &Reply, list: &Reply) -> Result<Reply, StoreError> {
    merged(archive.entries()?.map(|page| Entries::new(page.value)).chain([list.entries()]))
}

/// One list of several copies or parts of it, the oldest first. An entry keeps its first place and its last value.
pub fn merged<'a>(parts: impl Iterator<Item = Result<Entries<'a>, StoreError>>) -> Result<Reply, StoreError> {
    entries::merged(parts).map(Reply::Value)
}

/// The writes that put into an archive each value for which `edit` gives a new one.
pub fn edit_archive(
    key: &Key,
    archive: &Reply,
    ttl: Duration,
    mut edit: impl FnMut(&[u8]) -> Option<Vec<u8>>,
) -> Result<Vec<Op>, StoreError> {
    let mut writes = Vec::new();
    for page in archive.entries()? {
        let edited: Vec<_> = Entries::new(page.value)?.map(|entry| (entry, edit(entry.value))).collect();
        if edited.iter().any(|(_, new)| new.is_some()) {
            let entries =
                edited.iter().map(|(entry, new)| Entry { value: new.as_deref().unwrap_or(entry.value), ..*entry });
            let value = entries::encode(&entries.collect::<Vec<_>>());
            writes.push(Op::Append { key: key.clone(), id: page.id, value, max_bytes: u32::MAX as usize, ttl });
        }
    }
    Ok(writes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Keyspace, MemoryStore};

    #[test]
    fn a_list_stays_short_and_loses_nothing() {
        let store = MemoryStore::default();
        let [list, archive] = ["list", "archive"].map(|name| Keyspace::new("test").named("long", name));
        let ttl = Duration::from_secs(3_600);
        let get = |key: &Key| store.run_one(Op::Get(key.clone())).unwrap();
        for id in 0..250 {
            store
                .run_one(Op::Append { key: list.clone(), id, value: vec![id as u8], max_bytes: 1 << 20, ttl })
                .unwrap();
            let long_list = LongList { list: list.clone(), archive: archive.clone(), max_bytes: 1 << 20, ttl };
            long_list.shorten(&store, |_| Vec::new()).unwrap();
            assert!(get(&list).entries().unwrap().count() <= MAX_ENTRIES);
        }
        store
            .run(&edit_archive(&archive, &get(&archive), ttl, |value| (value == [7]).then(Vec::new)).unwrap())
            .unwrap();
        let all = whole(&get(&archive), &get(&list)).unwrap();
        let values: Vec<u8> = all.entries().unwrap().flat_map(|entry| entry.value).copied().collect();
        assert_eq!(values, Vec::from_iter((0..250).filter(|value| *value != 7)));
    }
}
