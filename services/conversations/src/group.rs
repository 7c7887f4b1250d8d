//! Merged conversations. A merge moves no data: it links two conversations, which are then read as one.

use std::collections::{BTreeSet, HashMap};

use spanloom_model::merge::survivor_in_memory;
use spanloom_store::{Op, StoreError};

use crate::shelf::{Field, Handle, Shelf, field_name, tag};
use crate::stored::{decode, encode};
use crate::summary::{Ledger, Summary};

const MAX_MEMBERS: usize = 4_096;

/// Either copy of a merge record writes both halves, so it does not matter which comes first.
pub(crate) fn link(shelf: &Shelf, from: &Handle, into: &Handle) -> [Op; 2] {
    let forward = (vec![tag::MERGED_INTO], encode(&into.id));
    let backward = (field_name(tag::MERGED_FROM, from.id.as_bytes()), encode(&from.id));
    [
        shelf.put(shelf.links(into), vec![backward], MAX_MEMBERS),
        shelf.put(shelf.links(from), vec![forward], MAX_MEMBERS + 1),
    ]
}

#[derive(Default)]
struct Head {
    into: Option<Handle>,
    from: BTreeSet<Handle>,
    ledger: Option<Ledger>,
}

impl Head {
    fn read(handle: &Handle, links: Vec<Field>, ledger: Option<Vec<u8>>) -> Result<Self, StoreError> {
        let mut head = Self { ledger: decode(&ledger.unwrap_or_default())?, ..Self::default() };
        for (name, value) in links {
            let other = decode::<String>(&value)?.map(|id| Handle::new(&handle.tenant, &id));
            if name == [tag::MERGED_INTO] {
                head.into = other;
            } else {
                head.from.extend(other);
            }
        }
        Ok(head)
    }
}

/// Some conversations, and all that are linked to them.
pub(crate) struct Groups(HashMap<Handle, Head>);

impl Groups {
    /// One round trip, and one more for each level of merges.
    pub fn load<'a>(shelf: &Shelf, handles: impl IntoIterator<Item = &'a Handle>) -> Result<Self, StoreError> {
        let mut wanted: BTreeSet<Handle> = handles.into_iter().cloned().collect();
        let (limit, mut heads) = (wanted.len().saturating_mul(MAX_MEMBERS), HashMap::new());
        while !wanted.is_empty() && heads.len() < limit {
            let read = |handle| {
                let ledger = Op::GetFields { key: shelf.entries(handle), names: vec![vec![tag::LEDGER]] };
                [Op::GetAllFields(shelf.links(handle)), ledger]
            };
            let mut replies = shelf.store.run(&wanted.iter().flat_map(read).collect::<Vec<_>>())?.into_iter();
            for handle in std::mem::take(&mut wanted) {
                let links = replies.next().unwrap_or_default().fields();
                let head = Head::read(&handle, links, replies.next().unwrap_or_default().values().pop().flatten())?;
                wanted.extend(head.into.iter().chain(&head.from).cloned());
                heads.insert(handle, head);
            }
            wanted.retain(|handle| !heads.contains_key(handle));
        }
        Ok(Self(heads))
    }

    fn parent(&self, handle: &Handle) -> Option<&Handle> {
        self.0.get(handle)?.into.as_ref()
    }

    /// The ID that survives.
    pub fn root<'a>(&'a self, handle: &'a Handle) -> &'a Handle {
        survivor_in_memory(handle, |handle| self.parent(handle))
    }

    pub fn group(&self, handle: &Handle) -> Group {
        let root = self.root(handle);
        let (mut merged, mut ledger, mut waiting) = (Vec::new(), None::<Ledger>, vec![root]);
        while let Some(member) = waiting.pop() {
            let Some(head) = self.0.get(member) else { continue };
            if let Some(own) = &head.ledger {
                ledger.get_or_insert_default().absorb(own);
            }
            let children = head.from.iter().filter(|child| *child != root && self.parent(child) == Some(member));
            merged.extend(children.clone().cloned());
            waiting.extend(children);
        }
        merged.sort();
        Group { root: root.clone(), merged, ledger }
    }
}

pub(crate) struct Group {
    pub root: Handle,
    pub merged: Vec<Handle>,
    /// Absent when no member has anything stored.
    pub ledger: Option<Ledger>,
}

impl Group {
    pub fn members(&self) -> impl Iterator<Item = &Handle> {
        std::iter::once(&self.root).chain(&self.merged)
    }

    pub fn summary(&self) -> Option<Summary> {
        self.ledger.as_ref().map(|ledger| ledger.summary(&self.root, &self.merged))
    }
}
