//! A trace or signal that makes a service panic is set aside, the others go on, and it can be replayed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};
use spanloom_config::units::Period;
use spanloom_conversations::Conversations;
use spanloom_model::{Digest, Tenant};
use spanloom_runner::{Service, Topic};
use spanloom_store::{Cursor, Key, MemoryStore, Op, Page, Reply, Store, StoreError};

use crate::rig::{self, Rig, keyspace};
use crate::turn::Turn;

const CURSE: &str = "cursed";

/// Stands for a bug that one user's data sets off.
struct Buggy {
    store: MemoryStore,
    is_set_off: fn(&Op, &Reply) -> bool,
    is_mended: AtomicBool,
}

impl Store for Buggy {
    fn run(&self, operations: &[Op]) -> Result<Vec<Reply>, StoreError> {
        let check = |operation, reply: &Reply| {
            assert!(!(self.is_set_off)(operation, reply) || self.is_mended.load(Ordering::Relaxed), "a bug");
        };
        operations.iter().for_each(|operation| check(operation, &Reply::Nothing));
        let replies = self.store.run(operations)?;
        operations.iter().zip(&replies).for_each(|(operation, reply)| check(operation, reply));
        Ok(replies)
    }

    fn scan(&self, prefix: &Key, cursor: Cursor) -> Result<Page, StoreError> {
        self.store.scan(prefix, cursor)
    }
}

fn is_cursed(bytes: &[u8]) -> bool {
    String::from_utf8_lossy(bytes).contains(CURSE)
}

/// What the earlier services make of three calls and a signal on each. The second call's user is cursed.
fn written(topic: Topic) -> Vec<Vec<u8>> {
    let mut rig = Rig::new();
    for (trace, user) in [(1, "ann"), (2, CURSE), (3, "bob")] {
        let task = json!({"app.task.id": user, "app.task.outcome": "done"});
        rig.pass(&Turn::quoting(trace, &[]).on_root(json!({"user.id": user})).on_call(task).request());
        rig.pass(json!({"name": "up", "response_id": format!("r{trace}-2")}).to_string().as_bytes());
    }
    rig.written(topic).into_iter().map(|record| record.payload).collect()
}

/// Gives a service its input in one batch, and again once the bug is mended. `users` names those who came out.
fn assert_isolated(
    service: fn(Arc<dyn Store>) -> Box<dyn Service>,
    is_set_off: fn(&Op, &Reply) -> bool,
    topics: &[Topic],
    users: fn(&Rig) -> Vec<Value>,
) {
    let store = Arc::new(Buggy { store: MemoryStore::default(), is_set_off, is_mended: AtomicBool::new(false) });
    let mut rig = Rig::of(vec![service(store.clone())], Arc::default());
    let mut deliver_all = || {
        for topic in topics {
            written(*topic).iter().for_each(|payload| rig.deliver(*topic, payload).unwrap());
        }
        (0..3).for_each(|_| rig.wait(Period::hours(1)));
        let mut users = users(&rig);
        users.sort_by_key(Value::to_string);
        (users, rig.written(Topic::DeadLetter))
    };
    let (users, letters) = deliver_all();
    assert_eq!(users, ["ann", "bob"]);
    assert!(!letters.is_empty());
    for letter in &letters {
        assert_eq!(serde_json::from_slice::<Value>(&letter.payload).unwrap()["reason"], "internal_error");
    }
    store.is_mended.store(true, Ordering::Relaxed);
    let (users, all_letters) = deliver_all();
    assert_eq!(users, ["ann", "bob", CURSE]);
    assert_eq!(all_letters.len(), letters.len());
}

fn users_of(rig: &Rig, kind: &str) -> Vec<Value> {
    rig.records(kind).iter().map(|record| record["user_id"].clone()).collect()
}

#[test]
fn in_the_resolver() {
    assert_isolated(
        |store| rig::resolver(&Default::default(), store),
        |operation, _| matches!(operation, Op::Append { value, .. } if is_cursed(value)),
        &[Topic::Traces],
        |rig| users_of(rig, "response"),
    );
}

#[test]
fn in_the_resolver_once_it_has_claimed_a_task() {
    let is_cursed_task = |operation: &Op, reply: &Reply| {
        let tenant = Tenant::new("default", "default").digest();
        let key = keyspace().key("task", Digest::of(&[&tenant.0, b"task", CURSE.as_bytes()]));
        matches!(operation, Op::GetAllFields(read) if *read == key) && matches!(reply, Reply::Fields(_))
    };
    assert_isolated(
        |store| rig::resolver(&Default::default(), store),
        is_cursed_task,
        &[Topic::Traces],
        |rig| users_of(rig, "task"),
    );
}

#[test]
fn in_the_feedback_service() {
    assert_isolated(
        rig::feedback,
        |operation, reply| matches!((operation, reply), (Op::Get(_), Reply::Value(value)) if is_cursed(value)),
        &[Topic::Records, Topic::Signals],
        |rig| users_of(rig, "feedback"),
    );
}

#[test]
fn in_the_conversations_service() {
    assert_isolated(
        |store| Box::new(Conversations::new(&Default::default(), store, keyspace())),
        |operation, _| matches!(operation, Op::PutFieldsIf { fields, .. } if fields.iter().any(|(_, value)| is_cursed(value))),
        &[Topic::Records],
        |rig| {
            let summaries = rig.written(Topic::Conversations).into_iter().map(|record| (record.key, record.payload));
            let latest = std::collections::BTreeMap::from_iter(summaries);
            let summaries = latest.values().map(|summary| serde_json::from_slice::<Value>(summary).unwrap());
            summaries
                .filter(|summary| summary["totals"]["input_tokens"] == 10)
                .map(|summary| summary["user_id"].clone())
                .collect()
        },
    );
}
