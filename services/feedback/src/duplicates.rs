//! Tells what a signal is whose ID has been seen: a repeat, a change of mind, or the same copy delivered again.
//!
//! The first copy to be looked at stores its position under the signal's ID, and later ones are listed beside it. Each
//! is judged by the copies before it, so a redelivery after an aborted transaction gets the same verdict.

use foldhash::HashMap;
use prost::Message;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use spanloom_model::signal::Signal;
use spanloom_model::{Digest, SpanId, TraceId};
use spanloom_runner::Position;
use spanloom_store::value::{read_list, read_reply, versioned};
use spanloom_store::{Key, Op, StoreError};

use crate::stored::{Claim, Kind, Storage};

/// Room for some sixty later copies. The oldest are dropped, since only the latest says what holds.
const MAX_LIST_BYTES: usize = 4_096;

#[derive(Debug, PartialEq)]
pub(crate) enum Verdict {
    First,
    /// It says what holds already, is older than that, or is another signal with the same ID.
    Duplicate,
    Change(Box<Change>),
}

/// It is stored on the late-signals topic.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub revision: u32,
    /// Empty if the signal was withdrawn until now, or not known.
    pub previous_name: String,
    pub previous_value: Option<Value>,
    #[serde(skip)]
    first: Claim,
}

impl Change {
    /// A change is about what the first copy named, and need not name it again.
    pub fn complete(&self, signal: &mut Signal) {
        let first = &self.first;
        if !first.response_id.is_empty() || !first.trace_id.is_empty() || !first.conversation_id.is_empty() {
            signal.response_id.clone_from(&first.response_id);
            signal.trace_id = TraceId::from_bytes(&first.trace_id);
            signal.span_id = SpanId::from_number(first.span_id);
            signal.conversation_id.clone_from(&first.conversation_id);
        }
        if signal.name.is_empty() {
            signal.name.clone_from(&first.name);
        }
    }
}

/// Claims each signal's ID for its position, and judges those that were not the first.
pub(crate) fn claim_all(copies: &[(&Signal, Position)], storage: &Storage) -> Result<Vec<Verdict>, StoreError> {
    let claims: Vec<Claim> = copies.iter().map(|(signal, position)| claim_of(signal, *position)).collect();
    let mut operations = Vec::new();
    for (&(signal, position), claim) in copies.iter().zip(&claims) {
        operations.push(Op::Get(key_of_version_one(signal, storage)));
        let key = key(Kind::Signal, signal, position, storage);
        operations.push(Op::SetIfAbsent { key, value: versioned(claim), ttl: storage.ttl });
    }
    let mut replies = storage.store.run(&operations)?.into_iter();
    let mut verdicts = Vec::new();
    let mut later = Vec::new();
    for (index, (&(signal, position), own)) in copies.iter().zip(claims).enumerate() {
        let of_version_one = read_reply::<Claim>(replies.next().unwrap_or_default())?;
        let current = read_reply::<Claim>(replies.next().unwrap_or_default())?;
        match of_version_one.or(current).filter(|first| !first.is_at(position)) {
            Some(first) => {
                later.push(LaterCopy { index, key: key(Kind::LaterCopies, signal, position, storage), first, own });
                verdicts.push(Verdict::Duplicate);
            }
            // There is nothing to take back yet, but the signal itself may still come.
            None if own.withdrawn => verdicts.push(change(own.revision, &own, own.clone())),
            None => verdicts.push(Verdict::First),
        }
    }
    judge_later_copies(later, &mut verdicts, storage)?;
    Ok(verdicts)
}

struct LaterCopy {
    /// Its place among the verdicts.
    index: usize,
    key: Key,
    first: Claim,
    own: Claim,
}

fn judge_later_copies(copies: Vec<LaterCopy>, verdicts: &mut [Verdict], storage: &Storage) -> Result<(), StoreError> {
    if copies.is_empty() {
        return Ok(());
    }
    let reads: Vec<Op> = copies.iter().map(|copy| Op::Get(copy.key.clone())).collect();
    let mut lists: HashMap<Key, Vec<Claim>> = HashMap::default();
    let mut writes = Vec::new();
    for (LaterCopy { index, key, first, own }, reply) in copies.into_iter().zip(storage.store.run(&reads)?) {
        let stored = read_list::<Claim>(&reply)?.into_iter().map(|(_, claim)| claim);
        // One with no content has become a dead letter.
        let list = lists.entry(key.clone()).or_insert_with(|| stored.filter(|claim| claim.content != 0).collect());
        let before = list.iter().take_while(|other| other.source != own.source || other.offset < own.offset);
        let held = before.last().unwrap_or(&first);
        let is_stale = own.time != 0 && own.time < held.time;
        if is_stale || !first.is_same_signal_as(&own) || (own.content == held.content && own.time <= held.time) {
            continue;
        }
        // A repeat with a later time is listed too, so that a change from before it is known to be stale.
        let is_change = own.content != held.content;
        let revision = held.revision.saturating_add(is_change.into());
        if is_change {
            verdicts[index] = change(revision, held, first.clone());
        }
        let own = Claim { revision, time: own.time.max(held.time), ..own.without_target() };
        writes.push(append(key, &own, storage));
        list.retain(|other| (other.source, other.offset) != (own.source, own.offset));
        let place = list.iter().position(|other| other.source == own.source && other.offset > own.offset);
        list.insert(place.unwrap_or(list.len()), own);
    }
    storage.store.run(&writes).map(drop)
}

fn change(revision: u32, previous: &Claim, first: Claim) -> Verdict {
    let previous = Some(previous).filter(|previous| !previous.withdrawn);
    Verdict::Change(Box::new(Change {
        revision,
        previous_name: previous.map(|previous| previous.name.clone()).unwrap_or_default(),
        previous_value: previous.and_then(|previous| serde_json::from_str(&previous.rating).ok()),
        first,
    }))
}

fn append(key: Key, claim: &Claim, storage: &Storage) -> Op {
    let id = Digest::of(&[&claim.source.to_le_bytes(), &claim.offset.to_le_bytes()]).short();
    Op::Append { key, id, value: claim.encode_to_vec(), max_bytes: MAX_LIST_BYTES, ttl: storage.ttl }
}

/// For a signal that becomes a dead letter, so that its replay is not taken for a duplicate.
pub(crate) fn release_claim(signal: &Signal, position: Position, storage: &Storage) -> Result<(), StoreError> {
    let key = |kind| key(kind, signal, position, storage);
    let first = read_reply::<Claim>(storage.store.run_one(Op::Get(key(Kind::Signal)))?)?;
    let write = if first.is_some_and(|first| first.is_at(position)) {
        Op::Delete(key(Kind::Signal))
    } else {
        append(
            key(Kind::LaterCopies),
            &Claim { source: position.source, offset: position.offset, ..Claim::default() },
            storage,
        )
    };
    storage.store.run_one(write).map(drop)
}

fn claim_of(signal: &Signal, position: Position) -> Claim {
    let Signal { name, value, comment, properties, evidence, withdrawn, .. } = signal;
    let mut content = if *withdrawn { Value::Null } else { json!([name, value, comment, properties, evidence]) };
    content.sort_all_objects();
    let hash = |id: &str| if id.is_empty() { 0 } else { Digest::of(&[id.as_bytes()]).short() as u32 };
    Claim {
        source: position.source,
        offset: position.offset,
        content: Digest::of(&[content.to_string().as_bytes()]).short().max(1),
        time: signal.time.0,
        revision: u32::from(*withdrawn),
        withdrawn: *withdrawn,
        kind: signal.kind as u32,
        name: name.clone(),
        rating: if value.is_number() || value.is_boolean() { value.to_string() } else { String::new() },
        user: hash(&signal.user_id),
        anonymous: hash(&signal.anonymous_id),
        response_id: signal.response_id.clone(),
        trace_id: signal.trace_id.map(|id| id.0.to_vec()).unwrap_or_default(),
        span_id: signal.span_id.map_or(0, SpanId::number),
        conversation_id: signal.conversation_id.clone(),
    }
}

impl Claim {
    fn is_at(&self, position: Position) -> bool {
        (self.source, self.offset) == (position.source, position.offset)
    }

    /// Whether `later` may change this first copy. One of another kind or user, or about another answer, may not.
    fn is_same_signal_as(&self, later: &Self) -> bool {
        let differ = |one: u32, other: u32| (one != 0 && other != 0).then_some(one != other);
        let has_other_sender = differ(self.user, later.user).or(differ(self.anonymous, later.anonymous)) == Some(true);
        // Version 1 does not tell what the signal said, so any copy may be a retry.
        let may_be_retry = self.content == 0 && !later.withdrawn;
        self.kind == later.kind && !has_other_sender && !self.has_other_target_than(later) && !may_be_retry
    }

    /// The most exact kind of target that both name decides.
    fn has_other_target_than(&self, other: &Self) -> bool {
        let differ = |one: &[u8], other: &[u8]| (!one.is_empty() && !other.is_empty()).then(|| one != other);
        let has_other_span = self.span_id != 0 && other.span_id != 0 && self.span_id != other.span_id;
        differ(self.response_id.as_bytes(), other.response_id.as_bytes())
            .or_else(|| differ(&self.trace_id, &other.trace_id).map(|differs| differs || has_other_span))
            .or_else(|| differ(self.conversation_id.as_bytes(), other.conversation_id.as_bytes()))
            .unwrap_or(false)
    }

    fn without_target(self) -> Self {
        Self { response_id: String::new(), trace_id: Vec::new(), span_id: 0, conversation_id: String::new(), ..self }
    }
}

/// A claim holds for one topic, since its offset means nothing in another.
fn key(kind: Kind, signal: &Signal, position: Position, storage: &Storage) -> Key {
    let id = Digest::of(&[signal.id.as_bytes(), &position.topic_id.to_le_bytes()]);
    storage.key(kind, &signal.tenant, &id.0)
}

fn key_of_version_one(signal: &Signal, storage: &Storage) -> Key {
    storage.key(Kind::Signal, &signal.tenant, signal.id.as_bytes())
}

#[cfg(test)]
mod tests {
    use spanloom_model::signal::SignalKind;
    use spanloom_model::{Nanos, Tenant};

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
            assert_eq!(
                found,
                Ok(vec![Verdict::First, if expected { Verdict::Duplicate } else { Verdict::First }]),
                "{case}"
            );
        }
    }

    /// A value, or `x` for a withdrawal, and then its time.
    fn vote(text: &str) -> Signal {
        let (value, time) = text.split_once('@').unwrap_or((text, "0"));
        let value = value.parse().unwrap_or_default();
        let time = Nanos(time.parse().unwrap());
        Signal { withdrawn: text.starts_with('x'), value, time, response_id: "r".into(), ..signal("a") }
    }

    /// `F` for the first, `-` for a duplicate, and the revision for a change.
    fn judged(votes: &[Signal], per_batch: usize, storage: &Storage) -> String {
        let copies = Vec::from_iter(votes.iter().zip(0..).map(|(vote, offset)| (vote, Position { offset, ..FIRST })));
        let verdicts = copies.chunks(per_batch).flat_map(|batch| claim_all(batch, storage).unwrap());
        let letter = |verdict| match verdict {
            Verdict::First => "F".to_owned(),
            Verdict::Duplicate => "-".to_owned(),
            Verdict::Change(change) => change.revision.to_string(),
        };
        verdicts.map(letter).collect()
    }

    #[test]
    fn a_later_copy_that_says_something_else_is_a_change_on_every_delivery() {
        for (case, votes, wanted) in [
            ("a change, and its retry", "1@1 0@2 0@2", "F1-"),
            ("a late retry of the first", "1@1 0@2 1@1", "F1-"),
            ("there and back, with no times", "1 0 1 1", "F12-"),
            ("a change from before a repeat", "1@1 1@3 0@2", "F--"),
            ("withdrawn, and given again", "1@1 x@2 x@3 1@4", "F1-2"),
            ("withdrawn before it came", "x@2 1@1", "1-"),
        ] {
            let votes = Vec::from_iter(votes.split(' ').map(vote));
            for per_batch in [1, 9] {
                let storage = Storage::in_memory();
                assert_eq!([(); 3].map(|()| judged(&votes, per_batch, &storage)), [wanted; 3], "{case}");
            }
        }
    }

    #[test]
    fn another_signal_with_the_same_id_changes_nothing() {
        let trace_id = Some(TraceId([1; 16]));
        let first = Signal {
            user_id: "ann".into(),
            anonymous_id: "browser".into(),
            conversation_id: "chat".into(),
            trace_id,
            span_id: SpanId::from_number(1),
            ..vote("1")
        };
        let unaimed = || Signal { response_id: String::new(), ..vote("0") };
        for other in [
            Signal { user_id: "bob".into(), ..vote("0") },
            Signal { response_id: "other".into(), ..vote("0") },
            Signal { anonymous_id: "other".into(), ..vote("0") },
            Signal { trace_id, span_id: SpanId::from_number(2), ..unaimed() },
            Signal { conversation_id: "other".into(), ..unaimed() },
            Signal { kind: SignalKind::Event, ..vote("x") },
        ] {
            assert_eq!(judged(&[first.clone(), other], 1, &Storage::in_memory()), "F-");
        }
    }

    #[test]
    fn a_claim_of_version_one_still_holds() {
        let storage = Storage::in_memory();
        let key = key_of_version_one(&signal("a"), &storage);
        storage
            .store
            .run_one(Op::Set {
                key,
                value: versioned(&Claim { offset: FIRST.offset, ..Claim::default() }),
                ttl: storage.ttl,
            })
            .unwrap();
        assert_eq!(
            claim_all(&[(&signal("a"), LATER), (&signal("a"), FIRST)], &storage),
            Ok(vec![Verdict::Duplicate, Verdict::First])
        );
    }

    #[test]
    fn a_withdrawn_claim_lets_a_replay_through() {
        let storage = Storage::in_memory();
        claim_all(&[(&signal("a"), FIRST)], &storage).unwrap();
        release_claim(&signal("a"), FIRST, &storage).unwrap();
        assert_eq!(claim_all(&[(&signal("a"), LATER)], &storage), Ok(vec![Verdict::First]));
    }
}
