//! An erased user stays erased, in every partition and in every service's part of Redis.

use std::collections::BTreeMap;

use serde_json::json;
use spanloom_runner::Topic;
use spanloom_testkit::{Deployment, Process, Stack, http, wait_until};

use crate::telemetry::{chat, request};
use crate::{BINARY, records};

const USER: &str = "person-4417";
const SERVICES: [&str; 4] = ["labeler", "resolver", "feedback", "conversations"];

/// In a conversation of its own.
fn call(number: u8, user: &str) -> Vec<u8> {
    request([chat(number, number, json!({"user.id": user, "gen_ai.conversation.id": format!("c{number}")}))])
}

fn erase(conversations: &Process) {
    let url = format!("{}/api/v1/users/{USER}", conversations.logged_after("conversations on "));
    assert_eq!(http().delete(url).call().unwrap().status(), 200);
}

/// What compaction would leave.
fn live_summaries(deployment: &Deployment) -> Vec<String> {
    let mut latest = BTreeMap::new();
    deployment.tail(Topic::Conversations).read_partitions_to_end(|partition, key, payload| {
        latest.insert((partition, key.to_vec()), String::from_utf8_lossy(payload).into_owned());
    });
    latest.into_values().filter(|summary| !summary.is_empty()).collect()
}

#[test]
fn a_conversation_has_one_summary_and_erasure_finds_it_after_partitions_are_added() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 2, &[]);
    let [_labeler, _resolver, mut conversations] =
        ["labeler", "resolver", "conversations"].map(|it| deployment.start(it));
    deployment.send(Topic::SpanInput, (1..=20).map(|number| call(number, USER)));
    wait_until("there are summaries", || live_summaries(&deployment).len() == 20);
    conversations.stop();

    deployment.operator().add_partitions(&deployment.topic(Topic::Conversations), 6);
    let conversations = deployment.start("conversations");
    let next_turn =
        |number: u8| chat(100 + number, 1, json!({"user.id": USER, "gen_ai.conversation.id": format!("c{number}")}));
    deployment.send(Topic::SpanInput, [request((1..=20).map(next_turn))]);
    deployment.drain(&["labeler", "resolver", "conversations"]);
    assert_eq!(live_summaries(&deployment).len(), 20);

    erase(&conversations);
    wait_until("every summary has a tombstone", || live_summaries(&deployment).is_empty());
}

#[test]
fn nothing_that_was_on_its_way_brings_the_user_back_and_redis_forgets_the_id() {
    let stack = Stack::with_own(&["redis"], &[]);
    let deployment = Deployment::new(BINARY, &stack, 2, &[]);
    let [mut labeler, resolver, feedback, conversations] = SERVICES.map(|service| deployment.start(service));
    deployment.send(Topic::SpanInput, [call(1, USER)]);
    let waiting = json!({"name": "note", "comment": "a private remark", "response_id": "r3-3", "user_id": USER});
    deployment.send(Topic::LogInput, [waiting.to_string()]);
    wait_until("the conversation is stored", || live_summaries(&deployment).len() == 1);
    wait_until("the signal waits", || feedback.scrape().sum("spanloom_held_items", &[]) == 1.0);
    labeler.stop();
    deployment.send(Topic::SpanInput, [call(2, USER)]);

    erase(&conversations);
    let _labeler = deployment.start("labeler");
    deployment.send(Topic::SpanInput, [call(3, "someone-else")]);
    deployment.send(Topic::LogInput, [json!({"name": "later", "response_id": "r1-1", "user_id": "judge"}).to_string()]);
    records(&deployment, "feedback", 1);
    deployment.drain(&["labeler", "resolver"]);
    wait_until("the sweeps are done", || {
        [&resolver, &feedback]
            .iter()
            .all(|service| service.scrape().sum("spanloom_erasure_sweeps_total", &["done"]) > 0.0)
    });
    wait_until(
        "only the other user has a summary",
        || matches!(&live_summaries(&deployment)[..], [summary] if summary.contains("someone-else")),
    );

    let dump = tempfile::NamedTempFile::new().unwrap();
    stack.redis(&["config", "set", "rdbcompression", "no"]);
    stack.redis(&["--rdb", dump.path().to_str().unwrap()]);
    let stored = String::from_utf8_lossy(&std::fs::read(dump.path()).unwrap()).into_owned();
    assert_eq!([USER, "a private remark", "someone-else"].map(|text| stored.contains(text)), [false, false, true]);
}

#[test]
fn a_summary_is_erased_though_its_conversation_has_expired() {
    let stack = Stack::with_own(&["redis"], &[]);
    let deployment = Deployment::new(BINARY, &stack, 2, &[("CONVERSATIONS__RETENTION", "5s")]);
    let [_labeler, _resolver, conversations] = ["labeler", "resolver", "conversations"].map(|it| deployment.start(it));
    deployment.send(Topic::SpanInput, [call(1, USER), call(2, "someone-else")]);
    wait_until("there are summaries", || live_summaries(&deployment).len() == 2);
    wait_until("nothing is stored", || stack.redis(&["--scan", "--pattern", "*:view-*"]).trim().is_empty());
    erase(&conversations);
    wait_until(
        "one is left",
        || matches!(&live_summaries(&deployment)[..], [summary] if summary.contains("someone-else")),
    );
}
