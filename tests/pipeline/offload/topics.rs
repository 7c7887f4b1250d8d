//! What moving needs of a topic, and how the index of it grows and expires.

use std::time::Duration;

use serde_json::json;
use spanloom_config::units::Period;
use spanloom_erasure::RETENTION;
use spanloom_offload::Shape;
use spanloom_runner::topic_log::LogDescription;
use spanloom_store::Reply;

use crate::rig::{assert_has, keyspace};

use super::moving::Moving;
use super::{first_turn, signals};

#[test]
fn nothing_leaves_the_store_until_a_topic_keeps_it_for_long_enough() {
    let kept_for = |retention| Some(LogDescription { topic_id: 0, retention });
    let cases = [
        (None, false, "there is no topic"),
        (kept_for(Ok(Duration::from_secs(3_600))), false, "retention.ms of memory is under"),
        (kept_for(Err("it is compacted".into())), false, "it is compacted"),
        (kept_for(Ok(Duration::MAX)), true, "it is away"),
    ];
    for (description, is_away, cause) in cases {
        let mut moving = Moving::new();
        for log in &moving.logs {
            (log.contents().description, log.contents().is_away) = (description.clone(), is_away);
        }
        moving.rig.pass(&first_turn());
        assert!(moving.write_queued().iter().all(|outcome| outcome.as_ref().unwrap_err().contains(cause)), "{cause}");
        assert_eq!(moving.let_two_hours_pass(), 0);
        moving.signal(&signals()[0]);
        assert_has(&moving.rig.records("feedback")[0], json!({"joined_by": "response"}));
    }
}

#[test]
fn an_answer_is_not_found_past_its_retention_or_in_another_topic() {
    let changes: [fn(&mut Moving); 3] = [
        |moving| moving.rig.wait(Period::days(14)),
        |moving| moving.logs[1].contents().records.clear(),
        |moving| moving.logs[1].contents().description.as_mut().unwrap().topic_id = 7,
    ];
    for change in changes {
        let mut moving = Moving::new();
        moving.rig.pass(&first_turn());
        moving.let_two_hours_pass();
        change(&mut moving);
        moving.signal(&signals()[0]);
        moving.rig.wait(Period::hours(1));
        assert_has(&moving.rig.records("feedback")[0], json!({"joined_by": "unmatched"}));
    }
}

#[test]
fn the_index_grows_with_the_traffic_and_no_bucket_outgrows_its_compact_form() {
    let moving = Moving::new();
    let (offload, now) = (&moving.offloads[1], moving.rig.now);
    let keys = Vec::from_iter((0..60_000).map(|number| keyspace().named("test", &number.to_string())));
    for key in &keys {
        offload.offer(key.clone(), Shape::Value, key.as_str().into(), RETENTION);
    }
    offload.write_queued(|| Ok(()), now).unwrap();
    let stored = moving.rig.store.dump();
    let buckets =
        Vec::from_iter(stored.iter().filter(|(key, _)| key.contains(":pointers:")).map(|(_, parts)| parts.len() / 2));
    assert!(buckets.len() > 256 && buckets.iter().all(|fields| *fields <= 128), "{buckets:?}");

    let some = Vec::from_iter(keys.iter().step_by(97).map(|key| (key, Shape::Value)));
    let found = offload.read(&offload.locate(&some, now).unwrap(), now).unwrap();
    assert_eq!(found, Vec::from_iter(some.iter().map(|(key, _)| Reply::Value(key.as_str().into()))));
}
