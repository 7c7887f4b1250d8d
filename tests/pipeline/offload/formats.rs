//! What any release has moved still opens.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::json;
use spanloom_config::units::Period;
use spanloom_erasure::RETENTION;
use spanloom_feedback::LateFeedback;
use spanloom_runner::Topic;
use spanloom_runner::topic_log::TopicLog;
use spanloom_store::{Op, Store};

use crate::rig::{Rig, assert_has, keyspace};
use crate::turn::{ROOT, request, span};

use super::moving::Moving;
use super::{first_turn, signals};

/// The index and the two state topics, with bytes in hex.
#[derive(Default, Serialize, Deserialize)]
struct Snapshot {
    maps: BTreeMap<String, Vec<String>>,
    blocks: [Vec<String>; 2],
    late_signal: String,
}

/// The files in `tests/fixtures/offload` never change. When a format does, add the one that this leaves in `target/tmp`.
#[test]
fn what_today_and_every_release_moved_opens() {
    let mut moving = Moving::new();
    moving.rig.pass(&first_turn());
    moving.let_two_hours_pass();
    moving.signal(&signals()[0]);
    moving.signal(signals().last().unwrap());
    let index =
        moving.rig.store.dump().into_iter().filter(|(key, _)| key.contains(":pointers:") || key.contains(":segments:"));
    let today = Snapshot {
        maps: index.map(|(key, parts)| (key, parts.iter().map(hex::encode).collect())).collect(),
        blocks: moving
            .logs
            .map(|log| log.contents().records.iter().map(|record| hex::encode(&record.payload)).collect()),
        late_signal: String::from_utf8(moving.rig.written(Topic::LateSignals).remove(1).payload).unwrap(),
    };
    std::fs::write(concat!(env!("CARGO_TARGET_TMPDIR"), "/offload.json"), format!("{:#}\n", json!(today))).unwrap();
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/offload")).unwrap();
    let released = Vec::from_iter(
        files.map(|file| serde_json::from_slice(&std::fs::read(file.unwrap().path()).unwrap()).unwrap()),
    );
    assert!(!released.is_empty());
    released.iter().chain([&today]).for_each(assert_opens);
}

fn assert_opens(snapshot: &Snapshot) {
    let bytes = |text: &String| hex::decode(text).unwrap();
    let mut moving = Moving::new();
    for (name, parts) in &snapshot.maps {
        let [_, kind, name] = Vec::from_iter(name.split(':'))[..] else { panic!("{name}") };
        let fields = parts.chunks(2).map(|field| (bytes(&field[0]), bytes(&field[1]))).collect();
        let write = Op::PutFields { key: keyspace().named(kind, name), fields, max_fields: 128, ttl: RETENTION };
        moving.store.run_one(write).unwrap();
    }
    for (log, blocks) in moving.logs.iter().zip(&snapshot.blocks) {
        log.append(&Vec::from_iter(blocks.iter().map(bytes))).unwrap();
    }
    moving.rig.wait(Period::hours(3));
    // So that the repeat is at a later offset than the first copy had.
    (0..3).for_each(|number| moving.rig.pass(&request([span(50 + number, ROOT, 0, json!({}))])));
    moving.rig.pass(&first_turn());
    assert!(moving.rig.records("response").is_empty());
    moving.signal(&signals()[4]);
    assert_has(&moving.rig.records("feedback")[0], json!({"response_id": "r1-2", "user_id": "ann"}));

    let late = LateFeedback::new(&Default::default(), moving.store.clone(), keyspace(), moving.offloads[1].clone());
    let mut rig = Rig::of(vec![Box::new(late)], moving.rig.store.clone());
    rig.deliver(Topic::LateSignals, snapshot.late_signal.as_bytes()).unwrap();
    rig.wait(Period::hours(3));
    assert_has(
        &rig.records("feedback_change")[0],
        json!({"revision": 1, "previous_value": 1, "conversation_id": "chat"}),
    );
}
