//! Tells a signal that was sent twice from one that Kafka delivers twice.
//!
//! The first copy to be looked at stores its position under the signal's ID. A copy at another position is a duplicate.
//! One at the same position is a redelivery after an aborted transaction, and must be published again.

use spanloom_model::Digest;
use spanloom_model::signal::Signal;
use spanloom_runner::Position;
use spanloom_store::value::{read_reply, versioned};
use spanloom_store::{Key, Op, StoreError};

use crate::stored::{Claim, Kind, Storage};

/// Claims each signal's ID for its position, and says for each whether another copy had claimed it before.
pub(crate) fn claim_all(copies: &[(&Signal, Position)], storage: &Storage) -> Result<Vec<bool>, StoreError> {
    let mut operations = Vec::new();
    for &(signal, position) in copies {
        operations.push(Op::Get(key_of_version_one(signal, storage)));
        let value = versioned(&claim_of(position));
        operations.push(Op::SetIfAbsent { key: key(signal, position, storage), value, ttl: storage.ttl });
    }
    let mut replies = storage.store.run(&operations)?.into_iter();
    let mut is_duplicate = Vec::new();
    for &(_, position) in copies {
        let of_version_one = read_reply::<Claim>(replies.next().unwrap_or_default())?;
        let current = read_reply::<Claim>(replies.next().unwrap_or_default())?;
        is_duplicate.push(of_version_one.or(current).is_some_and(|earlier| earlier != claim_of(position)));
    }
    Ok(is_duplicate)
}

/// For a signal that becomes a dead letter, so that its replay is not taken for a duplicate.
pub(crate) fn withdraw_claim(signal: &Signal, position: Position, storage: &Storage) -> Result<(), StoreError> {
    storage.store.run_one(Op::Delete(key(signal, position, storage))).map(drop)
}

fn claim_of(position: Position) -> Claim {
    Claim { source: position.source, offset: position.offset }
}

/// A claim holds for one topic, since its offset means nothing in another.
fn key(signal: &Signal, position: Position, storage: &Storage) -> Key {
    let id = Digest::of(&[signal.id.as_bytes(), &position.topic_id.to_le_bytes()]);
    storage.key(Kind::Signal, &signal.tenant, &id.0)
}

fn key_of_version_one(signal: &Signal, storage: &Storage) -> Key {
    storage.key(Kind::Signal, &signal.tenant, signal.id.as_bytes())
}

#[cfg(test)]
mod tests {
    use spanloom_model::Tenant;

    use super::*;

    const FIRST: Position = Position { topic_id: 1, source: 0, offset: 5 };
    const LATER: Position = Position { offset: 6, ..FIRST };

    fn signal(id: &str) -> Signal {
        Signal { id: id.into(), ..Signal::default() }
    }

    #[test]
    fn only_the_same_id_at_another_place_in_the_same_topic_is_a_duplicate() {
        let cases = [
            ("a later offset", signal("a"), LATER, true),
            ("another partition", signal("a"), Position { source: 1, ..FIRST }, true),
            ("a redelivery", signal("a"), FIRST, false),
            ("another ID", signal("b"), LATER, false),
            ("another project", Signal { tenant: Tenant::new("acme", "shop"), ..signal("a") }, LATER, false),
            ("a topic that was made anew", signal("a"), Position { topic_id: 2, ..LATER }, false),
        ];
        for (case, second, position, expected) in cases {
            let found = claim_all(&[(&signal("a"), FIRST), (&second, position)], &Storage::in_memory());
            assert_eq!(found, Ok(vec![false, expected]), "{case}");
        }
    }

    #[test]
    fn a_claim_of_version_one_still_holds() {
        let storage = Storage::in_memory();
        let key = key_of_version_one(&signal("a"), &storage);
        storage.store.run_one(Op::Set { key, value: versioned(&claim_of(FIRST)), ttl: storage.ttl }).unwrap();
        assert_eq!(claim_all(&[(&signal("a"), LATER), (&signal("a"), FIRST)], &storage), Ok(vec![true, false]));
    }

    #[test]
    fn a_withdrawn_claim_lets_a_replay_through() {
        let storage = Storage::in_memory();
        claim_all(&[(&signal("a"), FIRST)], &storage).unwrap();
        withdraw_claim(&signal("a"), FIRST, &storage).unwrap();
        assert_eq!(claim_all(&[(&signal("a"), LATER)], &storage), Ok(vec![false]));
    }
}
