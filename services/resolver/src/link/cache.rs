//! One batch's view of the store: what it has fetched, with its own writes on top.

use std::ops::Range;

use foldhash::HashMap;
use prost::Message;
use spanloom_model::Digest;
use spanloom_store::{Op, StoreError};

use crate::analyse::{Scope, ScopeKind};
use crate::state::values::{self, Alias, IndexEntry, LinkKey};
use crate::state::{Kind, State};

/// Some twenty postings. A key with more than that is too common to tell anything.
const MAX_LIST_BYTES: usize = 4_096;

pub(super) type List = Vec<(u64, IndexEntry)>;

pub(crate) struct BatchCache<'a> {
    pub(super) state: &'a State,
    fetched: HashMap<Digest, List>,
    posted: HashMap<Digest, List>,
    pub(super) aliases: HashMap<Digest, Option<Alias>>,
    writes: Vec<Op>,
    /// The postings whose lists are to be looked at again, by their place in `writes`.
    watched: Vec<(usize, AppendResult)>,
}

/// A posting, and what its list held just before it.
pub(crate) struct AppendResult {
    pub trace: usize,
    pub(super) thread: usize,
    pub(super) scope: ScopeKind,
    pub(super) place: Digest,
    pub(super) id: u64,
    pub(super) own: IndexEntry,
    pub(super) found: List,
}

/// Where the gives and needs of one key meet.
pub(super) fn place(scope: &Scope, offer: &LinkKey) -> Digest {
    Digest::of(&[&scope.hash.0, &[offer.kind as u8], &offer.key.to_le_bytes()])
}

impl<'a> BatchCache<'a> {
    pub fn new(state: &'a State) -> Self {
        let (fetched, posted, aliases, writes, watched) = Default::default();
        Self { state, fetched, posted, aliases, writes, watched }
    }

    pub(super) fn fetch(&mut self, places: impl Iterator<Item = Digest>) -> Result<(), StoreError> {
        let mut wanted = Vec::new();
        for place in places {
            self.fetched.entry(place).or_insert_with(|| {
                wanted.push(place);
                Vec::new()
            });
        }
        for (place, reply) in wanted.iter().zip(self.state.get_all(Kind::LinkIndex, &wanted)?) {
            self.fetched.insert(*place, values::read_list(&reply)?);
        }
        Ok(())
    }

    pub(super) fn postings(&self, place: Digest) -> impl Iterator<Item = &(u64, IndexEntry)> {
        let own = self.posted.get(&place).map_or(&[][..], Vec::as_slice);
        let stored = self.fetched.get(&place).into_iter().flatten();
        stored.filter(move |(id, _)| own.iter().all(|(newer, _)| newer != id)).chain(own)
    }

    pub fn write(&mut self, operation: Op) {
        self.writes.push(operation);
    }

    /// Returns the places of the writes that `post` makes, for [`BatchCache::withdraw`].
    pub fn record_writes(&mut self, post: impl FnOnce(&mut Self)) -> Range<usize> {
        let start = self.writes.len();
        post(self);
        start..self.writes.len()
    }

    /// Takes back writes that are not yet flushed. Later writes move up, so withdraw the last ones first.
    pub fn withdraw(&mut self, places: Range<usize>) {
        self.writes.drain(places.clone());
        self.watched.retain(|(place, _)| !places.contains(place));
        for (place, _) in self.watched.iter_mut().filter(|(place, _)| *place >= places.end) {
            *place -= places.len();
        }
    }

    pub(super) fn post(&mut self, place: Digest, id: u64, mut posting: IndexEntry) {
        /// What a full list holds.
        const MAX_POSTED: usize = 32;
        // The place stands for the key.
        posting.offer.key = 0;
        let (key, ttl) = (self.state.key(Kind::LinkIndex, place), self.state.settings.retention.0);
        self.writes.push(Op::Append { key, id, value: posting.encode_to_vec(), max_bytes: MAX_LIST_BYTES, ttl });
        let own = self.posted.entry(place).or_default();
        own.retain(|(known, _)| *known != id);
        own.drain(..own.len().saturating_sub(MAX_POSTED));
        own.push((id, posting));
    }

    /// Posts, and has [`BatchCache::flush`] return the encounter if the list was not empty.
    pub(super) fn post_and_watch(&mut self, encounter: AppendResult) {
        self.post(encounter.place, encounter.id, encounter.own.clone());
        self.watched.push((self.writes.len() - 1, encounter));
    }

    pub fn flush(&mut self) -> Result<Vec<AppendResult>, StoreError> {
        let replies = self.state.run(&std::mem::take(&mut self.writes))?;
        let mut encounters = Vec::new();
        for (index, mut encounter) in self.watched.drain(..) {
            encounter.found = replies.get(index).map(values::read_list).transpose()?.unwrap_or_default();
            encounters.extend((!encounter.found.is_empty()).then_some(encounter));
        }
        Ok(encounters)
    }
}
