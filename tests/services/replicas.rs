//! How the replicas of a service share its partitions.

use serde_json::json;
use spanloom_runner::Topic;
use spanloom_testkit::{Deployment, Process, Stack, wait_until};

use crate::telemetry::{chat, request};
use crate::{BINARY, records};

const PARTITIONS: u32 = 6;

fn await_partitions(replicas: &[Process], each: u32) {
    let assigned = |replica: &Process| replica.scrape().sum("spanloom_assigned_partitions", &[]);
    wait_until("the partitions are shared out", || replicas.iter().all(|replica| assigned(replica) == f64::from(each)));
}

/// One trace for each partition.
fn send_round(deployment: &Deployment, topic: &str, round: u32) {
    let producer = deployment.producer();
    for number in 1..=PARTITIONS {
        producer.send_in_step(topic, &request([chat((round * PARTITIONS + number) as u8, 1, json!({}))]));
    }
    producer.flush();
}

#[test]
fn a_replica_that_is_added_takes_its_share_of_the_busy_topic() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, PARTITIONS, &[]);
    let mut labelers = Vec::new();
    for count in 1..=3 {
        labelers.push(deployment.start("labeler"));
        await_partitions(&labelers, 2 * PARTITIONS / count);
    }
    send_round(&deployment, &deployment.topic(Topic::SpanInput), 0);
    let spans = || Vec::from_iter(labelers.iter().map(|it| it.scrape().sum("spanloom_items_out_total", &[])));
    wait_until("every span is labelled", || spans().iter().sum::<f64>() == f64::from(PARTITIONS));
    assert_eq!(spans(), [2.0; 3]);
}

#[test]
fn a_named_replica_that_is_killed_resumes_without_waiting_out_its_session() {
    let stack = Stack::shared();
    let settings = [("KAFKA__INSTANCE_ID", "one"), ("KAFKA__SESSION_TIMEOUT", "5m")];
    let deployment = Deployment::new(BINARY, &stack, PARTITIONS, &settings);
    for round in 0..2 {
        let _killed = deployment.start("labeler");
        send_round(&deployment, &deployment.topic(Topic::SpanInput), round);
        deployment.drain(&["labeler"]);
    }
    let _resolver = deployment.start("resolver");
    assert_eq!(records(&deployment, "response", 12).len(), 12);
}

#[test]
fn a_long_list_of_topics_is_read_whole() {
    let stack = Stack::shared();
    let prefix = fastrand::u64(..);
    let topics = Vec::from_iter((0..7).map(|number| format!("test-{prefix}.{number}")));
    let deployment = Deployment::new(BINARY, &stack, PARTITIONS, &[("SPAN_TOPICS", &topics.join(","))]);
    (0..).zip(&topics).for_each(|(round, topic)| send_round(&deployment, topic, round));
    let _services = ["labeler", "resolver"].map(|service| deployment.start(service));
    deployment.drain(&["labeler", "resolver"]);
    assert_eq!(records(&deployment, "response", 42).len(), 42);
}
