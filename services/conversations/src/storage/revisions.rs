//! Sends a change of feedback to where its earlier revision is stored.
//!
//! After a merge, the change names the surviving conversation. Stored there, it would be counted beside the first.

use std::collections::HashMap;

use spanloom_model::Digest;
use spanloom_store::{Op, StoreError};

use super::Storage;
use super::keys::{field_name, tag};
use super::merges::MergeGraph;
use crate::change::{Change, Item};

pub(super) fn relocate<'a>(storage: &Storage, changes: impl Iterator<Item = &'a mut Change>) -> Result<(), StoreError> {
    let mut homes: HashMap<Digest, String> = HashMap::new();
    for change in changes {
        let Item::Feedback(feedback) = &change.item else { continue };
        let Some(named) = change.conversation() else { continue };
        if feedback.revision > 0 && !homes.contains_key(&feedback.id) {
            let group = MergeGraph::load(storage, [&named])?.group(&named);
            let names = vec![field_name(tag::FEEDBACK, &feedback.id.0)];
            let read = |member| Op::GetFields { key: storage.keys.entries(member), names: names.clone() };
            let replies = storage.store.run(&group.members().map(read).collect::<Vec<_>>())?;
            let mut has_it = replies.into_iter().map(|reply| reply.values().pop().flatten().is_some());
            let home = group.members().find(|_| has_it.next() == Some(true));
            homes.extend(home.map(|home| (feedback.id, home.id.clone())));
        }
        change.common.conversation_id = Some(homes.entry(feedback.id).or_insert(named.id).clone());
    }
    Ok(())
}
