//! Late spans and signals find what has moved, and fresh ones do not look for it.

use serde_json::{Value, json};
use spanloom_config::units::Period;
use spanloom_erasure::{Erasable, RETENTION, mark};
use spanloom_model::Tenant;
use spanloom_otlp::build::SpanBuilder;
use spanloom_runner::Topic;
use spanloom_store::Store;

use crate::rig::{self, assert_has, keyspace};
use crate::turn::{CALL, ROOT, Turn, request, span, span_id, time, trace_id};

use super::moving::Moving;
use super::{assert_same_as_in_the_store, encoded, first_turn, signals};

#[test]
fn every_kind_of_signal_joins_an_answer_that_has_moved() {
    let moving = assert_same_as_in_the_store(&[vec![first_turn()], encoded(&signals())]);
    assert_eq!(["fb-response", "fb-trace", "fb-conversation"].map(|kind| moving.keys_of(kind)), [0; 3]);
    assert_eq!(moving.rig.written(Topic::LateSignals).len(), signals().len() - 1);
}

#[test]
fn a_trace_that_goes_on_after_it_has_moved_stays_whole() {
    let child = request([span(1, 4, ROOT, json!({}))]);
    let at_once = [vec![child.clone(), first_turn()], encoded(&signals())].concat();
    assert_same_as_in_the_store(&[vec![first_turn()], at_once]);
    let moving =
        assert_same_as_in_the_store(&[vec![first_turn()], vec![child.clone()], vec![child], encoded(&signals())]);
    assert_has(moving.rig.records("span").last().unwrap(), json!({"user_id": "ann", "conversation_id": "chat"}));
}

#[test]
fn a_root_that_comes_hours_after_its_call_amends_it() {
    let turn = Turn::quoting(1, &[]);
    let on_trace = json!({"id": "up", "name": "up", "trace_id": trace_id(1), "time": "2026-09-21T15:00:00Z"});
    let late = vec![request([turn.root()]), on_trace.to_string().into()];
    let moving = assert_same_as_in_the_store(&[vec![request([turn.call(CALL, ROOT)])], late]);
    assert_has(&moving.rig.records("amend")[0], json!({"user_id": "ann"}));
    assert_has(&moving.rig.records("feedback")[0], json!({"response_id": "r1-2"}));
}

#[test]
fn a_signal_finds_its_span_though_a_new_root_has_begun_its_trace_again() {
    let again = |span: SpanBuilder| span.times(time(125, 0), time(125, 900));
    let turn = Turn::quoting(1, &[]);
    let second = request([again(turn.call(12, 11)), again(span(1, 11, 0, turn.on_root.clone()))]);
    let mut moving = Moving::new();
    moving.rig.pass(&first_turn());
    moving.let_two_hours_pass();
    moving.rig.pass(&second);
    moving.signal(&signals()[3]);
    assert_has(&moving.rig.records("feedback")[0], json!({"joined_by": "span", "response_id": "r1-2"}));
}

#[test]
fn a_signal_judges_the_call_that_ended_last_though_an_earlier_one_came_after_it_had_moved() {
    let earlier = request([Turn::quoting(1, &[]).call(12, ROOT).times(time(0, 0), time(0, 900))]);
    let [_, _, on_trace, _, on_root, ..] = &encoded(&signals())[..] else { panic!() };
    let moving = assert_same_as_in_the_store(&[vec![first_turn()], vec![earlier, on_trace.clone(), on_root.clone()]]);
    assert_eq!(Vec::from_iter(moving.rig.records("feedback").iter().map(|record| &record["response_id"])), ["r1-2"; 2]);
}

#[test]
fn a_flood_of_signals_on_old_traces_makes_the_resolver_fetch_few_and_forget_none() {
    let mut moving = Moving::new();
    let turns = Vec::from_iter((1..=300).map(|trace| request([Turn::quoting(trace, &[]).call(CALL, 0)])));
    moving.rig.wait(Period::hours(6));
    turns.iter().for_each(|turn| moving.rig.send(turn));
    moving.rig.wait(Period::seconds(70));
    moving.rig.wait(Period::seconds(70));
    moving.let_two_hours_pass();
    moving.signal(&Value::from_iter((1..=300).map(|trace| json!({"name": "up", "trace_id": trace_id(trace)}))));
    assert_eq!(moving.rig.records("feedback").iter().filter(|record| record["joined_by"] == "trace").count(), 300);
    let is_enriched = |log: &&rig::Written| String::from_utf8_lossy(&log.payload).contains("spanloom.conversation.id");
    assert_eq!(moving.rig.written(Topic::Logs).iter().filter(is_enriched).count(), 100);

    turns.iter().for_each(|turn| moving.rig.pass(turn));
    assert_eq!(moving.rig.records("response").len(), 300);
}

#[test]
fn a_late_root_from_a_fast_clock_amends_its_call() {
    let turn = Turn::quoting(1, &[]);
    // The call comes at minute 0, and the root at minute 122.
    for (start, end) in [(100_000, 100_001), (120, 245)] {
        let root = turn.root().times(time(start, 0), time(end, 0));
        let moving = assert_same_as_in_the_store(&[vec![request([turn.call(CALL, ROOT)])], vec![request([root])]]);
        assert_has(&moving.rig.records("amend")[0], json!({"user_id": "ann"}));
    }
}

#[test]
fn a_previous_response_is_found_after_it_has_moved() {
    let next = Turn::quoting(130, &[]).on_call(json!({"gen_ai.request.previous_response.id": "r1-2"}));
    let moving = assert_same_as_in_the_store(&[vec![Turn::quoting(1, &[]).request()], vec![next.request()]]);
    assert_has(&moving.rig.response(130), json!({"resolved_by": "previous_response"}));
    assert!(moving.logs[0].contents().records_read > 0);
}

#[test]
fn fresh_signals_and_traces_need_nothing_from_kafka() {
    let mut moving = Moving::new();
    moving.rig.pass(&first_turn());
    assert_eq!(moving.write_queued(), [Ok(()), Ok(())]);
    moving.logs.iter().for_each(|log| log.contents().is_away = true);
    moving.rig.pass(&request([span(1, 4, ROOT, json!({}))]));
    let names_what_is_there = |signal: &&Value| signal["span_id"] != json!(span_id(99));
    signals()[..10].iter().filter(names_what_is_there).for_each(|signal| moving.signal(signal));
    assert_eq!((moving.rig.records("feedback").len(), moving.rig.written(Topic::LateSignals).len()), (9, 0));
}

#[test]
fn an_erased_user_does_not_come_back_from_kafka() {
    let mut moving = Moving::new();
    moving.rig.pass(&first_turn());
    moving.let_two_hours_pass();
    moving
        .store
        .run_one(mark(&keyspace(), &Tenant::default(), Erasable::Person("ann"), moving.rig.now, RETENTION))
        .unwrap();
    let published = moving.rig.written(Topic::Records).len();
    moving.rig.wait(Period::seconds(1));
    signals().iter().for_each(|signal| moving.signal(signal));
    moving.rig.pass(&request([span(1, 4, ROOT, json!({}))]));
    let since = moving.rig.written(Topic::Records).split_off(published).into_iter().map(|record| record.payload);
    let stored = moving.rig.store.dump().into_values().flatten();
    assert!(since.len() > 10 && since.chain(stored).all(|bytes| !String::from_utf8_lossy(&bytes).contains("ann")));
}
