//! State that has moved from the store to Kafka gives the same results as state that has not.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use spanloom_config::units::Period;
use spanloom_erasure::{Erasable, RETENTION, mark};
use spanloom_feedback::{Feedback, FeedbackSettings, LateFeedback};
use spanloom_model::{Millis, Tenant};
use spanloom_offload::{Offload, Shape};
use spanloom_otlp::build::SpanBuilder;
use spanloom_prices::Prices;
use spanloom_resolver::{Resolver, ResolverSettings};
use spanloom_runner::topic_log::{LogDescription, TopicLog};
use spanloom_runner::{Service, Topic};
use spanloom_store::{Cursor, Key, MemoryStore, Op, Page, Reply, Store, StoreError};
use spanloom_testkit::MemoryLog;

use crate::rig::{self, Rig, assert_has, keyspace};
use crate::turn::{CALL, ROOT, Turn, request, span, span_id, time, trace_id};

/// Notes the keys whose lives have been cut short, so that a test can end them.
struct Ageing {
    memory: Arc<MemoryStore>,
    cut_short: Mutex<BTreeSet<Key>>,
    stall: Mutex<Option<Stall>>,
}

/// After so many round trips the store stalls, for long enough that all that has been offered leaves it.
struct Stall {
    round_trips: usize,
    offload: Arc<Offload>,
    now: Millis,
}

impl Ageing {
    fn end_short_lives(&self) -> usize {
        let expired = std::mem::take(&mut *self.cut_short.lock().unwrap());
        self.memory.run(&Vec::from_iter(expired.iter().cloned().map(Op::Delete))).unwrap();
        expired.len()
    }
}

impl Store for Ageing {
    fn run(&self, operations: &[Op]) -> Result<Vec<Reply>, StoreError> {
        let due = self.stall.lock().unwrap().take_if(|stall| {
            let is_due = stall.round_trips == 0;
            stall.round_trips = stall.round_trips.saturating_sub(1);
            is_due
        });
        if let Some(Stall { offload, now, .. }) = due {
            offload.write_queued(|| Ok(()), now).unwrap();
            self.end_short_lives();
        }
        let mut cut_short = self.cut_short.lock().unwrap();
        for operation in operations {
            match operation {
                Op::TouchIfLength { key, length, .. } => {
                    let value = self.memory.run_one(Op::Get(key.clone()))?.value();
                    cut_short.extend(value.filter(|value| value.len() == *length).map(|_| key.clone()));
                }
                Op::Set { key, .. } | Op::Append { key, .. } | Op::Prepend { key, .. } => _ = cut_short.remove(key),
                _ => {}
            }
        }
        self.memory.run(operations)
    }

    fn scan(&self, prefix: &Key, cursor: Cursor) -> Result<Page, StoreError> {
        self.memory.scan(prefix, cursor)
    }
}

struct Moving {
    rig: Rig,
    store: Arc<Ageing>,
    /// The resolver's and the feedback service's.
    logs: [Arc<MemoryLog>; 2],
    offloads: [Arc<Offload>; 2],
}

impl Moving {
    fn new() -> Self {
        Self::with(ResolverSettings::default())
    }

    fn with(of_resolver: ResolverSettings) -> Self {
        let memory = Arc::new(MemoryStore::new(usize::MAX));
        let store = Arc::new(Ageing { memory: memory.clone(), cut_short: Mutex::default(), stall: Mutex::default() });
        let of_feedback = FeedbackSettings::default();
        let logs = [Arc::<MemoryLog>::default(), Arc::default()];
        let offload =
            |policy, log: &Arc<MemoryLog>| Arc::new(Offload::new(policy, store.clone(), keyspace(), log.clone()));
        let offloads =
            [offload(of_resolver.offload_policy(), &logs[0]), offload(of_feedback.offload_policy(), &logs[1])];
        let prices = Prices::load(&Default::default()).unwrap();
        let services: Vec<Box<dyn Service>> = vec![
            rig::labeler(),
            Box::new(Resolver::new(&of_resolver, prices, store.clone(), keyspace()).with_offload(offloads[0].clone())),
            Box::new(Feedback::new(&of_feedback, store.clone(), keyspace()).with_offload(offloads[1].clone())),
            Box::new(LateFeedback::new(&of_feedback, store.clone(), keyspace(), offloads[1].clone())),
        ];
        Self { rig: Rig::of(services, memory), store, logs, offloads }
    }

    fn write_queued(&self) -> [Result<(), String>; 2] {
        self.offloads.each_ref().map(|offload| offload.write_queued(|| Ok(()), self.rig.now))
    }

    /// Returns how many keys have left the store.
    fn let_two_hours_pass(&mut self) -> usize {
        let count = self.move_out();
        self.rig.wait(Period::hours(2));
        count
    }

    fn move_out(&self) -> usize {
        let _ = self.write_queued();
        self.store.end_short_lives()
    }

    fn stall_after(&self, round_trips: usize) {
        let stall = Stall { round_trips, offload: self.offloads[0].clone(), now: self.rig.now };
        *self.store.stall.lock().unwrap() = Some(stall);
    }

    fn signal(&mut self, signal: &Value) {
        self.rig.pass(signal.to_string().as_bytes());
    }

    fn keys_of(&self, kind: &str) -> usize {
        self.rig.store.dump().keys().filter(|key| key.split(':').nth(1) == Some(kind)).count()
    }
}

const TOOL: u64 = 3;

fn first_turn() -> Vec<u8> {
    let turn = Turn::quoting(1, &[]).on_root(json!({"user.id": "ann", "gen_ai.conversation.id": "chat"}));
    let tool = span(1, TOOL, ROOT, json!({"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "search"}));
    request([turn.call(CALL, ROOT), tool, turn.root()])
}

fn signals() -> Vec<Value> {
    let targets = [
        json!({"response_id": "r1-2"}),
        json!({"response_id": "r1-2", "trace_id": trace_id(9)}),
        json!({"trace_id": trace_id(1)}),
        json!({"trace_id": trace_id(1), "span_id": span_id(CALL)}),
        json!({"trace_id": trace_id(1), "span_id": span_id(ROOT)}),
        json!({"trace_id": trace_id(1), "span_id": span_id(TOOL)}),
        json!({"trace_id": trace_id(1), "span_id": span_id(99)}),
        json!({"trace_id": trace_id(1), "response_id": "never"}),
        json!({"conversation_id": "chat"}),
        json!({"conversation_id": "chat", "response_id": "never"}),
        json!({"response_id": "never"}),
    ];
    let signal = |(number, mut target): (usize, Value)| {
        let fields = json!({"id": number.to_string(), "name": "up", "value": 1, "time": "2026-09-21T15:00:00Z"});
        target.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        target
    };
    let changes =
        [json!({"id": "0", "name": "up", "value": -1, "response_id": "r1-2", "time": "2026-09-21T15:01:00Z"})];
    targets.into_iter().enumerate().map(signal).chain(changes).collect()
}

fn by_id(rig: &Rig, kinds: &[&str]) -> BTreeMap<String, Value> {
    kinds.iter().flat_map(|kind| rig.records(kind)).map(|record| (record["id"].to_string(), record)).collect()
}

/// Each step is sent two hours after the one before. Returns the rig in which state has moved.
#[track_caller]
fn assert_same_as_in_the_store(steps: &[Vec<Vec<u8>>]) -> Moving {
    let (mut moving, mut staying) = (Moving::new(), Rig::new());
    for (number, step) in steps.iter().enumerate() {
        for rig in [&mut moving.rig, &mut staying] {
            step.iter().for_each(|payload| rig.pass(payload));
        }
        assert!(moving.let_two_hours_pass() > 0 || number > 0);
        staying.wait(Period::hours(2));
    }
    let kinds = ["span", "response", "amend", "merge", "feedback", "feedback_change"];
    assert_eq!(by_id(&moving.rig, &kinds), by_id(&staying, &kinds));
    assert_eq!(moving.rig.written(Topic::Records).len(), staying.written(Topic::Records).len());
    moving
}

fn encoded(signals: &[Value]) -> Vec<Vec<u8>> {
    signals.iter().map(|signal| signal.to_string().into()).collect()
}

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
fn a_repeat_is_known_though_a_new_root_has_begun_its_trace_again() {
    let old_call = || Turn::quoting(1, &[]).call(CALL, 0);
    let new_root = || Turn::quoting(1, &[]).call(12, 0).times(time(122, 0), time(122, 900));
    for later in [vec![request([new_root()]), request([old_call()])], vec![request([new_root(), old_call()])]] {
        let mut moving = Moving::new();
        moving.rig.pass(&request([old_call()]));
        moving.let_two_hours_pass();
        later.iter().for_each(|payload| moving.rig.pass(payload));
        assert_eq!(moving.rig.records("span").len(), 2);
    }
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
fn a_repeat_is_known_though_its_trace_moved_while_a_later_flush_waited() {
    let turn = Turn::quoting(1, &[7]);
    let settings =
        ResolverSettings { offload_after: Period::seconds(4), link_slack: Period::minutes(2), ..Default::default() };
    let mut moving = Moving::with(settings);
    let first_flush = request([span(1, 5, ROOT, json!({})), turn.root()]);
    moving.rig.pass(&first_flush);
    moving.rig.send(&request([turn.call(CALL, ROOT)]));
    (0..4).for_each(|_| moving.rig.wait(Period::seconds(10)));
    assert!(moving.rig.records("response").is_empty() && moving.move_out() > 0);
    (0..2).for_each(|_| moving.rig.wait(Period::minutes(2)));
    moving.rig.pass(&first_flush);
    assert_eq!(moving.rig.written(Topic::Spans).len(), 2);
}

#[test]
fn a_repeat_is_known_whatever_its_senders_clock() {
    // Trace 125 starts two hours after the test does, and so just when its repeat comes.
    for trace in [1, 125, 100_000] {
        let turns = vec![Turn::quoting(2, &[]).request(), Turn::quoting(trace, &[]).request()];
        assert_eq!(assert_same_as_in_the_store(&[turns.clone(), turns]).rig.records("response").len(), 2);
    }
}

#[test]
fn a_trace_from_a_fast_clock_stays_whatever_its_later_flushes_hold() {
    // It starts two hours after the test does, and so just when its last repeat comes.
    let turn = Turn::quoting(125, &[]);
    let from_a_right_clock = request([span(125, 4, ROOT, json!({})).times(time(1, 0), time(1, 1))]);
    for later_flush in [turn.request(), from_a_right_clock] {
        let first = vec![Turn::quoting(2, &[]).request(), turn.request(), later_flush];
        assert_eq!(assert_same_as_in_the_store(&[first, vec![turn.request()]]).rig.records("response").len(), 2);
    }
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
fn a_repeat_is_known_wherever_the_store_stalls_while_its_trace_moves() {
    let plain = request([span(1, 4, ROOT, json!({}))]);
    let call = request([Turn::quoting(1, &[]).call(5, ROOT)]);
    for during_the_stall in [first_turn(), plain.clone(), call.clone()] {
        for round_trips in 0.. {
            let mut moving = Moving::new();
            moving.rig.wait(Period::hours(6));
            moving.rig.pass(&first_turn());
            moving.stall_after(round_trips);
            moving.rig.pass(&during_the_stall);
            let has_stalled = moving.store.stall.lock().unwrap().take().is_none();
            for repeat in [&first_turn(), &plain, &call, &during_the_stall] {
                moving.rig.pass(repeat);
            }
            assert_eq!(moving.rig.records("span").len(), 5, "a stall after {round_trips} round trips");
            if !has_stalled {
                break;
            }
        }
    }
}

#[test]
fn a_repeat_is_known_wherever_its_trace_moves_during_a_replay() {
    let plain = request([span(1, 4, ROOT, json!({}))]);
    for round_trips in 0.. {
        let mut crashed = Moving::new();
        crashed.rig.wait(Period::hours(6));
        crashed.rig.pass(&plain);
        crashed.rig.pass(&first_turn());

        let mut moving = Moving::new();
        moving.rig.wait(Period::hours(6));
        // Another trace takes the offset of the flush that was committed.
        moving.rig.pass(&request([span(2, 4, ROOT, json!({}))]));
        for key in crashed.rig.store.scan(&keyspace().named("trace", ""), Cursor::default()).unwrap().keys {
            let value = crashed.rig.store.run_one(Op::Get(key.clone())).unwrap().value().unwrap();
            moving.store.run_one(Op::Set { key: key.clone(), value: value.clone(), ttl: RETENTION }).unwrap();
            moving.offloads[0].offer(key, Shape::List, value, RETENTION);
        }
        moving.stall_after(round_trips);
        moving.rig.pass(&first_turn());
        let has_stalled = moving.store.stall.lock().unwrap().take().is_none();
        assert_eq!(moving.rig.records("response").len(), 1);

        let published = moving.rig.written(Topic::Spans).len();
        moving.rig.pass(&plain);
        assert_eq!(moving.rig.written(Topic::Spans).len(), published, "a stall after {round_trips} round trips");
        if !has_stalled {
            break;
        }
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
