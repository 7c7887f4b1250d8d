//! Lists of conversations and traces, a page at a time.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use spanloom_model::{Tenant, TraceId};
use spanloom_store::{Key, Op, StoreError};

use super::format::from_json;
use super::keys::NameHash;
use super::merges::MergeGraph;
use super::{MAX_SCORE, Storage, highest, unrank};
use crate::names::{ConversationRef, List};
use crate::summary::Summary;

/// How many conversations one request looks at before it hands back a cursor.
const MAX_EXAMINED: usize = 2_000;
/// When the first read did not fill a page, many conversations fail the filters, so later reads take at least this
/// many.
const MIN_LATER_READ: usize = 200;

/// A member of a ranking. A page that starts after it is not moved by newer members.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cursor {
    score: u64,
    member: Vec<u8>,
}

impl fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.score, hex::encode(&self.member))
    }
}

impl FromStr for Cursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (score, member) = text.split_once('-').ok_or(())?;
        let score = score.parse().ok().filter(|score| *score <= MAX_SCORE).ok_or(())?;
        Ok(Self { score, member: hex::decode(member).map_err(drop)? })
    }
}

pub(crate) struct Paging {
    pub after: Option<Cursor>,
    pub limit: usize,
}

/// The latest activity comes first.
pub(crate) struct Page<T> {
    pub items: Vec<T>,
    /// `None` at the end.
    pub next: Option<Cursor>,
}

struct RankedPage {
    members: Vec<Cursor>,
    has_more: bool,
}

impl Storage {
    /// Those that have had a conversation, by name.
    pub fn projects(&self) -> Result<Vec<Tenant>, StoreError> {
        let mut tenants = Vec::new();
        for (member, _) in self.store.run_one(highest(self.keys.projects(), usize::MAX))?.ranked() {
            tenants.extend(from_json::<Tenant>(&member)?);
        }
        tenants.sort();
        Ok(tenants)
    }

    /// With the latest activity last. Some may have expired, or been merged away.
    pub fn all_conversations(&self, tenant: &Tenant) -> Result<Vec<ConversationRef>, StoreError> {
        let members = self.store.run_one(highest(self.keys.list(tenant, &List::All), usize::MAX))?.ranked();
        Ok(members.iter().rev().map(|(id, _)| ConversationRef::new(tenant, &String::from_utf8_lossy(id))).collect())
    }

    pub fn session_traces(&self, tenant: &Tenant, session: &str, paging: &Paging) -> Result<Page<TraceId>, StoreError> {
        let RankedPage { mut members, has_more } =
            self.ranked(&self.keys.session_traces(NameHash::of(tenant, session)), paging)?;
        let items = members.iter().filter_map(|cursor| TraceId::from_bytes(&cursor.member)).collect();
        Ok(Page { items, next: members.pop().filter(|_| has_more) })
    }

    /// The next members of a ranking.
    fn ranked(&self, key: &Key, paging: &Paging) -> Result<RankedPage, StoreError> {
        let max_score = paging.after.as_ref().map_or(MAX_SCORE, |cursor| cursor.score);
        let mut found = Vec::new();
        let mut skip = 0;
        loop {
            // Members with the cursor's own score may have been served already, and there can be many of them.
            // So each read is twice as long as the last. The two extra are the cursor itself, and one to tell if more
            // follow.
            let count = paging.limit + 2 + skip;
            let members = self.store.run_one(Op::GetRanked { key: key.clone(), max_score, skip, count })?.ranked();
            let is_last = members.len() < count;
            let members = members.into_iter().map(|(member, score)| Cursor { score, member });
            found.extend(members.filter(|member| paging.after.as_ref().is_none_or(|after| member < after)));
            if is_last || found.len() > paging.limit {
                let has_more = found.len() > paging.limit;
                found.truncate(paging.limit);
                return Ok(RankedPage { members: found, has_more });
            }
            skip += count;
        }
    }

    /// Walks the list of the narrowest filter, and tests each conversation against the others.
    pub fn list(&self, tenant: &Tenant, filters: &BTreeSet<List>, paging: Paging) -> Result<Page<Summary>, StoreError> {
        let key = self.keys.list(tenant, filters.first().unwrap_or(&List::All));
        let mut conversations = Vec::new();
        let mut stale = Vec::new();
        let mut examined = 0;
        let mut step = Paging { after: paging.after, limit: paging.limit };
        let mut has_more = true;
        while has_more && conversations.len() < paging.limit && examined < MAX_EXAMINED {
            let page = self.ranked(&key, &step)?;
            let named = |cursor: &Cursor| ConversationRef::new(tenant, &String::from_utf8_lossy(&cursor.member));
            let candidates: Vec<ConversationRef> = page.members.iter().map(named).collect();
            let merges = MergeGraph::load(self, &candidates)?;
            has_more = page.has_more;
            examined += page.members.len();
            for (cursor, conversation) in page.members.into_iter().zip(&candidates) {
                if conversations.len() == paging.limit {
                    has_more = true;
                    break;
                }
                let group = merges.group(conversation);
                match group.totals.as_ref().filter(|_| group.survivor == *conversation) {
                    Some(totals) if filters.is_subset(&totals.lists()) => conversations.extend(group.summary()),
                    Some(_) => {}
                    None => stale.push(unrank(key.clone(), cursor.member.clone())),
                }
                step.after = Some(cursor);
            }
            step.limit = step.limit.max(MIN_LATER_READ);
        }
        // Conversations that expired or were merged leave a list when a reader comes across them.
        self.store.run(&stale)?;
        Ok(Page { items: conversations, next: step.after.filter(|_| has_more) })
    }
}
