//! A trace ID that is in use for hours.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;
use spanloom_erasure::{Erasable, RETENTION, mark, request_sweeps};
use spanloom_model::Tenant;
use spanloom_store::{Cursor, Key, MemoryStore, Op, Page, Reply, Store, StoreError};

use crate::billing::UNIQUE_ID;
use crate::rig::{self, Rig, assert_has, keyspace};
use crate::turn::{ROOT, request, span, span_id, time, trace_id};

/// Adds up the bytes that it replies with.
struct Metered(Arc<MemoryStore>, AtomicUsize);

impl Store for Metered {
    fn run(&self, operations: &[Op]) -> Result<Vec<Reply>, StoreError> {
        let replies = self.0.run(operations)?;
        self.1.fetch_add(
            replies.iter().filter_map(|reply| reply.clone().value()).map(|value| value.len()).sum(),
            Ordering::Relaxed,
        );
        Ok(replies)
    }

    fn scan(&self, prefix: &Key, cursor: Cursor) -> Result<Page, StoreError> {
        self.0.scan(prefix, cursor)
    }
}

/// Call `number`, which starts after all with a lower one.
fn call(number: u64) -> Vec<u8> {
    let attributes =
        json!({"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o", "gen_ai.usage.input_tokens": number});
    request([span(1, number, ROOT, attributes).times(time(number as u32, 0), time(number as u32, 900))])
}

fn root() -> Vec<u8> {
    request([span(
        1,
        ROOT,
        0,
        json!({"user.id": "ann", "gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "loop"}),
    )])
}

#[test]
fn a_late_flush_reads_no_more_than_an_early_one_and_still_knows_its_parent() {
    let memory = Arc::new(MemoryStore::new(usize::MAX));
    let store = Arc::new(Metered(memory.clone(), AtomicUsize::new(0)));
    let services =
        vec![rig::labeler(), rig::resolver(&Default::default(), store.clone()), rig::feedback(store.clone())];
    let mut rig = Rig::of(services, memory);
    rig.pass(&root());
    let [_, early, _, late] = [2, 100, 200, 300].map(|first| {
        (first..first + 98).for_each(|number| rig.pass(&call(number)));
        store.1.swap(0, Ordering::Relaxed)
    });
    assert!(late < early * 5 / 4, "{early} bytes, and then {late}");
    assert_has(&rig.response(1), json!({"user_id": "ann", "agent_name": "loop"}));
}

#[test]
fn a_response_that_is_read_again_long_after_counts_once() {
    let reading = |number: u64| {
        let attributes =
            json!({"gen_ai.operation.name": "chat", "gen_ai.response.id": UNIQUE_ID, "gen_ai.usage.input_tokens": 9});
        request([span(1, number, ROOT, attributes).times(time(number as u32, 0), time(number as u32, 900))])
    };
    let mut rig = Rig::new();
    rig.pass(&reading(2));
    (3..150).for_each(|number| rig.pass(&call(number)));
    rig.pass(&reading(150));
    assert_eq!(rig.records("response").len(), 148);
}

#[test]
fn its_first_spans_are_still_known_to_repeats_the_root_feedback_and_erasure() {
    let mut rig = Rig::new();
    (2..150).for_each(|number| rig.pass(&call(number)));
    rig.pass(&call(2));
    assert_eq!(rig.records("response").len(), 148);

    rig.pass(&root());
    let amended: u64 = rig.records("amend").iter().map(|amend| amend["totals"]["responses"].as_u64().unwrap()).sum();
    assert_eq!(amended, 148);

    rig.pass(json!({"name": "up", "trace_id": trace_id(1), "span_id": span_id(2)}).to_string().as_bytes());
    assert_has(&rig.records("feedback")[0], json!({"response_record_id": rig.records("response")[0]["id"]}));

    // These take the root into the archives.
    (150..220).for_each(|number| rig.pass(&call(number)));
    let has_user =
        |rig: &Rig| rig.store.dump().values().flatten().any(|bytes| bytes.windows(3).any(|window| window == b"ann"));
    assert!(has_user(&rig));
    let tenant = Tenant::default();
    let mut writes = vec![mark(&keyspace(), &tenant, Erasable::Person("ann"), rig.now, RETENTION)];
    writes.extend(request_sweeps(&keyspace(), &tenant, "ann", rig.now));
    rig.store.run(&writes).unwrap();
    (0..20).for_each(|_| rig.wait(spanloom_config::units::Period::seconds(70)));
    assert!(!has_user(&rig));
}
