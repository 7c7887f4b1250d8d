//! Follows merges to the ID that a conversation has now.
//!
//! A merge leaves a pointer from the ID that is given up to the ID that survives. The survivor may be merged in its
//! turn, so pointers form chains. Each service stores them in its own way, and all must arrive at the same ID.

use std::collections::BTreeMap;

/// The most merges that are followed from one ID. Real chains are far shorter: this bounds the work on damaged data.
pub const MAX_CHAIN: usize = 10_000;

/// The end of the chain that begins at `start`.
///
/// `merged_into` gives the ID that an ID was merged into, or `None` if it was not merged. It is asked about each ID of
/// the chain once, in order, and its first error is returned.
///
/// A resolver that has lost its state can merge in a cycle. Then the least ID of the cycle survives, so that the answer
/// is the same wherever the cycle is entered.
pub fn survivor<Id: Ord, Error>(
    start: Id,
    mut merged_into: impl FnMut(&Id) -> Result<Option<Id>, Error>,
) -> Result<Id, Error> {
    let mut step_of = BTreeMap::new();
    let mut current = start;
    for step in 0..MAX_CHAIN {
        let Some(next) = merged_into(&current)? else { break };
        step_of.insert(current, step);
        if let Some(&cycle_start) = step_of.get(&next) {
            let least_in_cycle = step_of.into_iter().find(|(_, step)| *step >= cycle_start);
            return Ok(least_in_cycle.map_or(next, |(id, _)| id));
        }
        current = next;
    }
    Ok(current)
}

/// [`survivor`], for merges that are already in memory.
pub fn survivor_in_memory<Id: Ord>(start: Id, mut merged_into: impl FnMut(&Id) -> Option<Id>) -> Id {
    let Ok(id) = survivor::<Id, std::convert::Infallible>(start, |id| Ok(merged_into(id)));
    id
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `merges` is written as `ab bc`: a into b, and b into c.
    fn merged_into(merges: &str, id: char) -> Option<char> {
        merges.split(' ').find_map(|merge| merge.strip_prefix(id)?.chars().next())
    }

    #[test]
    fn chains_end_at_their_last_id_and_cycles_at_their_least() {
        let cases = [
            ("no merge", "", "a", 'a'),
            ("a merge of others", "bc", "a", 'a'),
            ("one merge", "ba", "ab", 'a'),
            ("a chain, whatever the order of its IDs", "ac cb bd", "abcd", 'd'),
            ("two chains that meet", "ac bc cd", "abcd", 'd'),
            ("an ID merged into itself", "bb", "b", 'b'),
            ("a cycle of two", "ab ba", "ab", 'a'),
            ("a cycle of three", "cd db bc", "bcd", 'b'),
            ("a lesser ID that only leads into a cycle", "ad dc ce ed", "acde", 'c'),
        ];
        for (case, merges, starts, expected) in cases {
            for start in starts.chars() {
                let found = survivor_in_memory(start, |id| merged_into(merges, *id));
                assert_eq!(found, expected, "{case}, from {start}");
            }
        }
    }

    #[test]
    fn each_id_is_asked_about_once_and_in_order() {
        for (merges, expected) in [("ac cb", "acb"), ("ac cb bc", "acb")] {
            let mut asked = String::new();
            survivor_in_memory('a', |id| {
                asked.push(*id);
                merged_into(merges, *id)
            });
            assert_eq!(asked, expected, "{merges}");
        }
    }

    #[test]
    fn a_chain_is_followed_no_further_than_the_bound() {
        for (length, expected) in [(MAX_CHAIN - 1, MAX_CHAIN - 1), (MAX_CHAIN, MAX_CHAIN), (usize::MAX, MAX_CHAIN)] {
            assert_eq!(survivor_in_memory(0, |&id| (id < length).then(|| id + 1)), expected);
        }
    }

    #[test]
    fn a_failed_look_up_is_not_taken_for_the_end() {
        let outcome = survivor(0, |&id| if id < 3 { Ok(Some(id + 1)) } else { Err("the store is away") });
        assert_eq!(outcome, Err("the store is away"));
    }
}
