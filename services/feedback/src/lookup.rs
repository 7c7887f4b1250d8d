//! Reads from the index what a batch of signals names, and has [`join`] choose each one's target.

use foldhash::{HashMap, HashSet};
use spanloom_erasure::Candidates;
use spanloom_model::Millis;
use spanloom_model::merge::{MAX_CHAIN, survivor_in_memory};
use spanloom_model::signal::Signal;
use spanloom_model::text::non_empty;
use spanloom_store::value::{read_list, read_reply, versioned};
use spanloom_store::{Key, Op, StoreError, long_list};

use crate::join::{self, Indexed, Target, Trace};
use crate::offloaded;
use crate::stored::{Answer, Kind, Storage, Subject, TraceEntry};

/// Each ID on a longer chain of merges is pointed straight at the survivor, so that the chain is followed only once.
const LONG_CHAIN: usize = 8;

/// Where targets are looked for.
#[derive(Clone, Copy)]
pub(crate) enum Reach {
    Store,
    /// Also among what has moved to Kafka, and has not expired at this time.
    StoreAndKafka(Millis),
}

/// The best that is known for each signal, with its conversation as it is called now.
pub(crate) fn find_targets(
    signals: &[&Signal],
    reach: Reach,
    storage: &Storage,
) -> Result<Vec<Option<Target>>, StoreError> {
    let keys: Vec<SignalKeys> = signals.iter().map(|signal| SignalKeys::of(signal, storage)).collect();
    let values = Values::read(&keys, reach, storage)?;
    let traces: HashMap<&Key, Trace<'_>> =
        values.traces.iter().map(|(key, entries)| (key, Trace::new(entries))).collect();
    let no_trace = Trace::default();

    let mut targets = Vec::new();
    for (signal, keys) in signals.iter().zip(&keys) {
        let indexed = Indexed {
            response: keys.response.as_ref().and_then(|key| values.responses.get(key)),
            trace: keys.trace.as_ref().and_then(|key| traces.get(key)).unwrap_or(&no_trace),
            conversation: keys.conversation.as_ref().and_then(|key| values.conversations.get(key)),
        };
        targets.push(join::target(signal, &indexed));
    }
    drop_erased(signals, &mut targets, storage)?;
    follow_merges(signals, &mut targets, storage)?;
    Ok(targets)
}

/// The keys of what one signal names.
pub(crate) struct SignalKeys {
    pub response: Option<Key>,
    pub trace: Option<Key>,
    pub conversation: Option<Key>,
}

impl SignalKeys {
    pub fn of(signal: &Signal, storage: &Storage) -> Self {
        let key = |kind, id: &[u8]| storage.key(kind, &signal.tenant, id);
        Self {
            response: non_empty(&signal.response_id).map(|id| key(Kind::Response, id.as_bytes())),
            trace: signal.trace_id.map(|id| key(Kind::Trace, &id.0)),
            conversation: non_empty(&signal.conversation_id).map(|id| key(Kind::Conversation, id.as_bytes())),
        }
    }
}

#[derive(Default)]
struct Values {
    responses: HashMap<Key, Answer>,
    traces: HashMap<Key, Vec<TraceEntry>>,
    conversations: HashMap<Key, Subject>,
}

impl Values {
    /// Each key is read once, since an evaluation run may bring thousands of signals for one trace.
    fn read(signals: &[SignalKeys], reach: Reach, storage: &Storage) -> Result<Self, StoreError> {
        let mut wanted = HashSet::default();
        for SignalKeys { response, trace, conversation } in signals {
            wanted.extend(response.as_ref().map(|key| (Kind::Response, key)));
            wanted.extend(trace.as_ref().map(|key| (Kind::Trace, key)));
            wanted.extend(conversation.as_ref().map(|key| (Kind::Conversation, key)));
        }
        let wanted = Vec::from_iter(wanted);
        let reads: Vec<Op> = wanted.iter().map(|&(_, key)| Op::Get(key.clone())).collect();
        let mut replies = storage.store.run(&reads)?;
        for (&(kind, key), reply) in wanted.iter().zip(&mut replies) {
            if kind == Kind::Trace && read_list::<TraceEntry>(reply)?.iter().any(|(_, entry)| entry.marks_archive) {
                *reply = long_list::whole(&storage.store.run_one(Op::Get(storage.archive_key(key)))?, reply)?;
            }
        }
        if let Reach::StoreAndKafka(now) = reach {
            offloaded::complete(&wanted, &mut replies, storage, now)?;
        }
        let mut values = Self::default();
        for ((kind, key), reply) in wanted.into_iter().zip(replies) {
            let key = key.clone();
            match kind {
                Kind::Trace => {
                    values.traces.insert(key, read_list(&reply)?.into_iter().map(|(_, entry)| entry).collect());
                }
                Kind::Response => values.responses.extend(read_reply(reply)?.map(|answer| (key, answer))),
                _ => values.conversations.extend(read_reply(reply)?.map(|subject| (key, subject))),
            }
        }
        Ok(values)
    }
}

/// The sweep may not have reached an erased person's answers yet, and a signal must not bring their ID back.
fn drop_erased(signals: &[&Signal], targets: &mut [Option<Target>], storage: &Storage) -> Result<(), StoreError> {
    let mut candidates = Candidates::default();
    for (signal, target) in signals.iter().zip(&*targets) {
        candidates.add_people(&signal.tenant, target.iter().flat_map(|target| target.subject.people()));
    }
    let erased = candidates.look_up(&*storage.store, &storage.keyspace)?;
    for target in targets {
        *target = target.take().and_then(|mut target| {
            target.subject = target.subject.after_erasure(&erased)?;
            Some(target)
        });
    }
    Ok(())
}

/// Gives each target's conversation the ID that it has now. One round trip for each level of merges.
fn follow_merges(signals: &[&Signal], targets: &mut [Option<Target>], storage: &Storage) -> Result<(), StoreError> {
    let mut conversations = Vec::new();
    for (signal, target) in signals.iter().zip(targets) {
        if let Some(target) = target.as_mut().filter(|target| !target.subject.conversation.is_empty()) {
            conversations.push((&signal.tenant, &mut target.subject.conversation));
        }
    }
    let mut merged_into = HashMap::default();
    let mut unread: Vec<_> = conversations.iter().map(|(tenant, id)| (*tenant, id.to_string())).collect();
    for _ in 0..MAX_CHAIN {
        unread.retain(|conversation| !merged_into.contains_key(conversation));
        if unread.is_empty() {
            break;
        }
        let reads = unread.iter().map(|(tenant, id)| Op::Get(storage.key(Kind::Merge, tenant, id.as_bytes())));
        let replies = storage.store.run(&reads.collect::<Vec<_>>())?;
        for ((tenant, id), reply) in std::mem::take(&mut unread).into_iter().zip(replies) {
            if let Some(into) = read_reply::<String>(reply)? {
                unread.push((tenant, into.clone()));
                merged_into.insert((tenant, id), into);
            }
        }
    }
    let mut shortcuts = Vec::new();
    for (tenant, id) in conversations {
        let mut passed = Vec::new();
        *id = survivor_in_memory(std::mem::take(id), |id| {
            passed.push(id.clone());
            merged_into.get(&(tenant, id.clone())).cloned()
        });
        if passed.len() > LONG_CHAIN {
            for old in passed.into_iter().filter(|old| old != id) {
                shortcuts.push(Op::Set {
                    key: storage.key(Kind::Merge, tenant, old.as_bytes()),
                    value: versioned(id),
                    ttl: storage.ttl,
                });
                merged_into.insert((tenant, old), id.clone());
            }
        }
    }
    if shortcuts.is_empty() { Ok(()) } else { storage.store.run(&shortcuts).map(drop) }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};
    use spanloom_erasure::{Erasable, RETENTION, mark};
    use spanloom_model::Tenant;
    use spanloom_runner::{Input, Topic};

    use super::*;
    use crate::index::Index;

    fn response(id: &str, conversation: &str) -> Value {
        json!({
            "type": "response", "time": "2026-01-31T12:00:00Z", "trace_id": "01".repeat(16), "response_id": id,
            "conversation_id": conversation, "user_id": "ann", "anonymous_id": "browser",
        })
    }

    fn merge(from: &str, into: &str) -> Value {
        json!({"type": "merge", "from": from, "into": into})
    }

    /// The records are of the default project, and reached Kafka at the time 100.
    fn indexed(records: Vec<Value>) -> Storage {
        let storage = Storage::in_memory();
        let mut index = Index::default();
        for mut record in records {
            record["organization"] = Tenant::DEFAULT_NAME.into();
            record["project"] = Tenant::DEFAULT_NAME.into();
            index.add(&Input::new(Topic::Records, record.to_string().as_bytes(), 100), &storage).unwrap();
        }
        index.write(&storage).unwrap();
        storage
    }

    fn on_response(id: &str) -> Signal {
        Signal { response_id: id.into(), ..Signal::default() }
    }

    fn subject_of(signal: &Signal, storage: &Storage) -> Option<Subject> {
        find_targets(&[signal], Reach::Store, storage).unwrap().pop().unwrap().map(|target| target.subject)
    }

    #[test]
    fn each_signal_of_a_batch_gets_its_conversation_as_it_is_called_now() {
        let mut minted = response("r5", "f");
        minted["minted_conversation_id"] = "minted".into();
        let storage = indexed(vec![
            response("r1", "a"),
            response("r2", "c"),
            response("r3", "y"),
            response("r4", "alone"),
            minted,
            json!({"type": "of_a_later_release"}),
            merge("c", "b"),
            merge("b", "a"),
            merge("x", "y"),
            merge("y", "x"),
        ]);
        let on_conversation = |id: &str| Signal { conversation_id: id.into(), ..Signal::default() };
        let cases = [
            (on_response("r1"), Some("a")),
            (on_response("r2"), Some("a")),
            (on_response("r2"), Some("a")),
            (on_conversation("c"), Some("a")),
            (on_response("r3"), Some("x")),
            (on_response("r4"), Some("alone")),
            (on_conversation("minted"), Some("f")),
            (on_response("unknown"), None),
            (Signal { tenant: Tenant::new("default", "other"), ..on_response("r1") }, None),
        ];
        let targets = find_targets(&cases.each_ref().map(|(signal, _)| signal), Reach::Store, &storage).unwrap();
        let found = targets.iter().map(|target| Some(target.as_ref()?.subject.conversation.as_str()));
        assert_eq!(Vec::from_iter(found), cases.map(|(_, expected)| expected));
    }

    #[test]
    fn an_erasure_hides_a_target_before_any_sweep() {
        let cases = [
            ("ann", 100, None),
            ("ann", 99, Some(["ann", "browser"])),
            ("browser", 100, Some(["ann", ""])),
            ("bob", 100, Some(["ann", "browser"])),
        ];
        for (person, time, expected) in cases {
            let storage = indexed(vec![response("r1", "a")]);
            let erasure = mark(&storage.keyspace, &Tenant::default(), Erasable::Person(person), time, RETENTION);
            storage.store.run_one(erasure).unwrap();
            let found = subject_of(&on_response("r1"), &storage);
            let people = found.as_ref().map(|subject| subject.people().map(String::as_str));
            assert_eq!(people, expected, "{person} erased at {time}");
        }
    }
}
