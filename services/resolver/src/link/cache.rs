//! One batch's view of the store: what it has fetched, with its own unsent writes on top.

use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use prost::Message;
use spanloom_matching::{KeyKind, LinkKey, Lookup};
use spanloom_model::{Digest, Millis};
use spanloom_store::{Op, Reply, StoreError};

use super::Statistics;
use crate::analyse::ListId;
use crate::state::values::{self, Alias, IndexEntry, Side};
use crate::state::{Kind, State, offloaded};

/// Some twenty entries. A key with more than that is too common to tell anything.
const MAX_LIST_BYTES: usize = 5_120;
/// How many of the batch's own entries are kept in view for one list. No more would fit in the store's.
const MAX_APPENDED: usize = 32;

/// An entry, with the ID that it has in its list.
pub(super) struct Listed {
    pub id: u64,
    pub entry: Rc<IndexEntry>,
}

impl Listed {
    fn is_give(&self) -> bool {
        self.entry.side() == Side::Give
    }
}

/// Oldest first.
type List = Vec<Listed>;

fn read_list(reply: &Reply) -> Result<List, StoreError> {
    Ok(values::read_list(reply)?.into_iter().map(|(id, entry)| Listed { id, entry: Rc::new(entry) }).collect())
}

/// Where an entry is in the link index. An append replaces the entry that has its address.
#[derive(Clone, Copy)]
pub(super) struct EntryAddress {
    pub index_key: Digest,
    pub id: u64,
}

/// The same for a give and its announcement, and for work that is done again, so that each replaces the other.
pub(super) fn entry_id(key: &LinkKey, side: Side) -> u64 {
    Digest::of(&[&key.call, &[u8::from(side == Side::Need)], &key.depth.to_le_bytes()]).short()
}

/// An entry that was appended, and what its list held just before.
pub(crate) struct AppendResult {
    /// The number of its trace in the batch.
    pub trace: usize,
    /// The index of its part in that trace's analysis.
    pub(super) part: usize,
    pub(super) list: ListId,
    pub(super) id: u64,
    pub(super) entry: Rc<IndexEntry>,
    pub(super) found: List,
}

impl AppendResult {
    pub(super) fn address(&self) -> EntryAddress {
        EntryAddress { index_key: self.list.index_key, id: self.id }
    }
}

/// An entry that is encoded once, for all the lists that it goes in.
pub(super) struct Encoded {
    pub entry: Rc<IndexEntry>,
    bytes: Vec<u8>,
}

impl Encoded {
    pub fn new(mut entry: IndexEntry) -> Self {
        // Every reader knows the one that it came by. Zero takes no room when it is encoded.
        entry.key.hash = 0;
        entry.key.anchors = Vec::new();
        Self { bytes: entry.encode_to_vec(), entry: Rc::new(entry) }
    }
}

struct Watched {
    /// Its index in [`BatchCache::writes`].
    write: usize,
    result: AppendResult,
}

pub(crate) struct BatchCache<'a> {
    pub(super) state: &'a State,
    pub statistics: &'a mut Statistics,
    pub now: Millis,
    fetched: HashMap<Digest, List>,
    appended: HashMap<Digest, List>,
    /// `None` for a conversation that is known not to have been merged away.
    pub(super) aliases: HashMap<Digest, Option<Alias>>,
    writes: Vec<Op>,
    watched: Vec<Watched>,
}

impl<'a> BatchCache<'a> {
    pub fn new(state: &'a State, statistics: &'a mut Statistics, now: Millis) -> Self {
        Self {
            now,
            state,
            statistics,
            fetched: HashMap::default(),
            appended: HashMap::default(),
            aliases: HashMap::default(),
            writes: Vec::new(),
            watched: Vec::new(),
        }
    }

    /// Reads the lists that have not been read yet, in one round trip.
    pub(super) fn fetch(&mut self, lists: impl Iterator<Item = ListId>) -> Result<(), StoreError> {
        let mut wanted = Vec::new();
        for ListId { index_key, .. } in lists {
            self.fetched.entry(index_key).or_insert_with(|| {
                wanted.push(index_key);
                Vec::new()
            });
        }
        for (index_key, reply) in wanted.iter().zip(self.state.get_all(Kind::LinkIndex, &wanted)?) {
            self.fetched.insert(*index_key, read_list(&reply)?);
        }
        Ok(())
    }

    /// Adds to those fetched lists of response IDs that have no give what has moved out of the store.
    pub(super) fn fetch_offloaded(&mut self, lists: impl Iterator<Item = ListId>) -> Result<(), StoreError> {
        let mut wanted: Vec<Digest> = lists.map(|list| list.index_key).collect();
        wanted.retain(|index_key| !self.entries(*index_key).any(Listed::is_give));
        wanted.sort_unstable();
        wanted.dedup();
        for (index_key, reply) in wanted.iter().zip(offloaded::link_lists(&wanted, self.state, self.now)?) {
            self.fetched
                .entry(*index_key)
                .or_default()
                .splice(..0, read_list(&reply)?.into_iter().filter(Listed::is_give));
        }
        Ok(())
    }

    /// The entries of one list, as far as it has been fetched or appended to.
    pub(super) fn entries(&self, index_key: Digest) -> impl Iterator<Item = &Listed> {
        let appended = self.appended.get(&index_key).map_or(&[][..], Vec::as_slice);
        let fetched = self.fetched.get(&index_key).into_iter().flatten();
        fetched.filter(move |older| appended.iter().all(|newer| newer.id != older.id)).chain(appended)
    }

    /// What scoring has to know of a list.
    pub(super) fn lookup(&self, list: ListId) -> Lookup {
        Lookup { hash: list.hash, scope: list.scope, retention: self.state.settings.retention.millis() }
    }

    /// The write is sent by [`BatchCache::flush`].
    pub fn write(&mut self, operation: Op) {
        self.writes.push(operation);
    }

    pub(super) fn append(&mut self, address: EntryAddress, encoded: &Encoded) {
        self.writes.push(Op::Append {
            key: self.state.key(Kind::LinkIndex, address.index_key),
            id: address.id,
            value: encoded.bytes.clone(),
            max_bytes: MAX_LIST_BYTES,
            ttl: self.state.settings.retention.0,
        });
        let list = self.appended.entry(address.index_key).or_default();
        list.retain(|listed| listed.id != address.id);
        list.drain(..list.len().saturating_sub(MAX_APPENDED));
        list.push(Listed { id: address.id, entry: encoded.entry.clone() });
    }

    /// Appends the entry. [`BatchCache::flush`] returns the result if the list turns out not to have been empty.
    pub(super) fn append_and_watch(&mut self, result: AppendResult, encoded: &Encoded) {
        self.append(result.address(), encoded);
        self.watched.push(Watched { write: self.writes.len() - 1, result });
    }

    /// Returns the indices of the writes that `work` makes, for [`BatchCache::withdraw`].
    pub fn track_writes(&mut self, work: impl FnOnce(&mut Self)) -> Range<usize> {
        let start = self.writes.len();
        work(self);
        start..self.writes.len()
    }

    /// Takes back writes that are not yet flushed. Later writes move up, so withdraw the last ones first.
    pub fn withdraw(&mut self, writes: Range<usize>) {
        self.writes.drain(writes.clone());
        self.watched.retain(|watched| !writes.contains(&watched.write));
        for watched in self.watched.iter_mut().filter(|watched| watched.write >= writes.end) {
            watched.write -= writes.len();
        }
    }

    /// Sends the writes in one round trip to the store.
    pub fn flush(&mut self) -> Result<Vec<AppendResult>, StoreError> {
        let writes = std::mem::take(&mut self.writes);
        let replies = self.state.run(&writes)?;
        let mut results = Vec::new();
        for Watched { write, mut result } in self.watched.drain(..) {
            let (Some(append), Some(before)) = (writes.get(write), replies.get(write)) else { continue };
            result.found = read_list(before)?;
            if result.entry.key.kind() == KeyKind::ResponseId && result.entry.side() == Side::Give {
                offload_response_id(&mut result, append, before, self.state, self.now)?;
            }
            if !result.found.is_empty() {
                results.push(result);
            }
        }
        Ok(results)
    }
}

/// Offers the list of a response ID, to which `append` has added a give.
fn offload_response_id(
    result: &mut AppendResult,
    append: &Op,
    before: &Reply,
    state: &State,
    now: Millis,
) -> Result<(), StoreError> {
    let Some(offload) = &state.offload else { return Ok(()) };
    // Another trace has counted this call, and its give may have moved since.
    if result.entry.counted_as != 0 && !result.found.iter().any(Listed::is_give) {
        let moved = offloaded::link_lists(&[result.list.index_key], state, now)?;
        result.found.extend(read_list(&moved.into_iter().next().unwrap_or_default())?);
    }
    offload.offer_list(append, before)
}
