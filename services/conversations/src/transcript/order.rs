//! Orders a conversation's calls. The clocks of two hosts may disagree, so a call always comes after the one that it
//! `follows`, and time decides only the rest.

use std::collections::{BTreeSet, HashMap};

use crate::stored::Turn;

pub(super) fn by_links_then_time(mut turns: Vec<Turn>) -> Vec<Turn> {
    turns.sort_by_key(|turn| (turn.call.time, turn.call.id));
    turns.dedup_by_key(|turn| turn.call.id);
    let index_of: HashMap<_, _> = turns.iter().enumerate().map(|(index, turn)| (turn.call.id, index)).collect();
    let mut ready = BTreeSet::new();
    let mut followers = vec![Vec::new(); turns.len()];
    for (index, turn) in turns.iter().enumerate() {
        match turn.call.follows.and_then(|id| index_of.get(&id)) {
            Some(&earlier) => followers[earlier].push(index),
            None => drop(ready.insert(index)),
        }
    }
    let mut waiting: Vec<Option<Turn>> = turns.into_iter().map(Some).collect();
    let mut ordered = Vec::with_capacity(waiting.len());
    // Calls that follow each other in a cycle never become ready; they come last.
    let mut leftovers = 0..waiting.len();
    while let Some(index) = ready.pop_first().or_else(|| leftovers.next()) {
        ordered.extend(waiting[index].take());
        ready.extend(followers[index].drain(..));
    }
    ordered
}
