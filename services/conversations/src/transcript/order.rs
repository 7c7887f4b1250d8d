//! Clocks of two hosts may disagree, so a call's link to an earlier one counts for more than its time.

use std::collections::{BTreeSet, HashMap};

use crate::stored::Turn;

pub(super) fn by_links_then_time(mut turns: Vec<Turn>) -> Vec<Turn> {
    turns.sort_by_key(|turn| (turn.call.time, turn.call.id));
    turns.dedup_by_key(|turn| turn.call.id);
    let places: HashMap<_, _> = turns.iter().enumerate().map(|(place, turn)| (turn.call.id, place)).collect();
    let (mut ready, mut followers) = (BTreeSet::new(), vec![Vec::new(); turns.len()]);
    for (place, turn) in turns.iter().enumerate() {
        match turn.call.follows.and_then(|id| places.get(&id)) {
            Some(&earlier) => followers[earlier].push(place),
            None => drop(ready.insert(place)),
        }
    }
    let mut waiting: Vec<Option<Turn>> = turns.into_iter().map(Some).collect();
    let mut ordered = Vec::with_capacity(waiting.len());
    // Calls that follow each other in a circle never become ready; they come last.
    let mut leftovers = 0..waiting.len();
    while let Some(place) = ready.pop_first().or_else(|| leftovers.next()) {
        ordered.extend(waiting[place].take());
        ready.extend(followers[place].drain(..));
    }
    ordered
}
