//! A service that cannot work says so and shows its lag, whatever the cause, and goes on once that is mended.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use spanloom_runner::Topic;
use spanloom_testkit::relay::{END_TXN, Fate, Relay};
use spanloom_testkit::{Acl, Deployment, Process, Stack, http, wait_until};

use crate::{BINARY, calls, failure, published_spans, records};

const SOON: [(&str, &str); 2] = [("KAFKA__STUCK_AFTER", "3s"), ("KAFKA__STALL_TIMEOUT", "2s")];

fn await_stuck(service: &Process, reason: &str, least_lag: u8) {
    service.wait_unready(reason);
    let own = format!("service=\"{}\"", service.name);
    wait_until("the gauges agree", || {
        let scrape = service.scrape();
        scrape.sum("spanloom_ready", &[&own]) == 0.0
            && scrape.sum("spanloom_consumer_lag_records", &[&own]) >= least_lag.into()
    });
}

fn assert_recovers(deployment: &Deployment, service: Process, spans: u8) {
    deployment.drain(&["labeler", "resolver"]);
    service.wait_ready();
    assert_eq!(published_spans(deployment), Vec::from_iter(1..=spans));
}

#[test]
fn lag_grows_while_redis_is_away() {
    let stack = Stack::with_own(&["redis"], &[]);
    let deployment = Deployment::new(BINARY, &stack, 2, &[]);
    let [_labeler, resolver] =
        ["labeler", "resolver"].map(|service| deployment.start(service)).map(Process::wait_ready);
    stack.run(&["stop", "redis-1"]);
    resolver.wait_unready("Redis");
    deployment.send(Topic::SpanInput, calls(1..=50));
    await_stuck(&resolver, "Redis", 50);
    stack.run(&["start", "redis-1"]);
    assert_recovers(&deployment, resolver, 50);
}

#[test]
fn one_topic_among_several_is_missing() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 2, &SOON);
    let logs = deployment.topic(Topic::LogInput);
    deployment.operator().delete_topic(&logs);
    let [labeler, _resolver] = ["labeler", "resolver"].map(|service| deployment.start(service));
    deployment.send(Topic::SpanInput, calls(1..=5));
    wait_until("the other topic is read meanwhile", || published_spans(&deployment).len() == 5);
    await_stuck(&labeler, &format!("topic {logs} is missing"), 0);
    deployment.create_topics(2);
    deployment.send(Topic::LogInput, calls(6..=10));
    assert_recovers(&deployment, labeler, 10);
}

#[test]
fn one_topic_among_several_may_not_be_read_or_an_output_may_not_be_written() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 2, &SOON);
    let (operator, [logs, traces]) =
        (deployment.operator(), [Topic::LogInput, Topic::Traces].map(|it| deployment.topic(it)));
    let _resolver = deployment.start("resolver");
    for (acl, reason, first) in
        [(Acl::ReadTopic(&logs), &*logs, 1), (Acl::WriteTopic(&traces), "authorization failed", 11)]
    {
        operator.deny(acl);
        deployment.send(Topic::LogInput, calls(first..=first + 9));
        let labeler = deployment.start("labeler");
        await_stuck(&labeler, reason, 10);
        operator.allow(acl);
        assert_recovers(&deployment, labeler, first + 9);
    }
}

#[test]
fn a_commit_hangs() {
    let (stack, hangs) = (Stack::shared(), Arc::new(AtomicBool::new(false)));
    let switch = hangs.clone();
    let relay = Relay::with_rule(stack.brokers(), move |request| {
        if request.api_key() == END_TXN && switch.load(Ordering::Relaxed) { Fate::Hold } else { Fate::Pass }
    });
    let deployment = Deployment::new(BINARY, &stack, 2, &SOON);
    let labeler = deployment.with(&[("BROKERS", &relay.brokers())]).start("labeler").wait_ready();
    let _resolver = deployment.start("resolver");
    hangs.store(true, Ordering::Relaxed);
    deployment.send(Topic::SpanInput, calls(1..=10));
    await_stuck(&labeler, "has not returned", 10);
    hangs.store(false, Ordering::Relaxed);
    assert_recovers(&deployment, labeler, 10);
}

#[test]
fn a_redis_cluster_has_the_wrong_kind_of_url_or_one_full_shard() {
    let stack = Stack::with_own(&["redis-cluster"], &[]);
    let deployment = Deployment::new(BINARY, &stack, 2, &SOON);
    let _labeler = deployment.start("labeler");
    deployment.send(Topic::SpanInput, calls(1..=100));

    let first_node = stack.redis_url().replace("+cluster", "").split(',').next().unwrap().to_owned();
    let mistaken = deployment.with(&[("REDIS_URL", &first_node)]);
    let mut resolver = mistaken.start("resolver");
    await_stuck(&resolver, "redis+cluster://", 100);
    assert!(failure(&mistaken, &["doctor"]).contains("redis+cluster://"));
    resolver.stop();

    // The shard with the replicas' progress still works, so only the traces find the full one.
    let board = format!("{}:progress:resolver", deployment.cluster.names.namespace);
    let ask = |node: &str, command: &[&str]| stack.run(&[&["redis-cli", node], command].concat());
    let is_other_primary =
        |node: &String| ask(node, &["role"]).starts_with("master") && ask(node, &["exists", &board]).contains("MOVED");
    let full = (1..=6).map(|number| format!("redis-{number}")).find(is_other_primary).unwrap();
    ask(&full, &["config", "set", "maxmemory", "1"]);
    let resolver = deployment.start("resolver");
    await_stuck(&resolver, "its work keeps failing", 100);
    assert!(failure(&deployment, &["doctor"]).contains("maxmemory"));
    ask(&full, &["config", "set", "maxmemory", "0"]);
    assert_recovers(&deployment, resolver, 100);
}

#[test]
fn signals_wait_for_a_labeler_that_reports_to_another_redis() {
    let (stack, other) = (Stack::shared(), Stack::with_own(&["redis"], &[]));
    let deployment = Deployment::new(BINARY, &stack, 2, &SOON).with(&[("FEEDBACK__WAIT", "1s")]);
    let mut astray = deployment.with(&[("REDIS_URL", other.redis_url())]).start("labeler");
    let [_resolver, feedback] = ["resolver", "feedback"].map(|service| deployment.start(service));
    deployment.send(Topic::LogInput, [r#"{"name": "thumbs", "response_id": "unknown"}"#]);
    await_stuck(&feedback, "does not reach this Redis", 1);
    astray.stop();
    let _labeler = deployment.start("labeler");
    assert_eq!(records(&deployment, "feedback", 1)[0]["joined_by"], "unmatched");
    feedback.wait_ready();
}

#[test]
fn the_gateway_is_not_ready_if_it_may_not_write_spans_but_does_without_a_log_topic() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 1, &[]);
    let (operator, spans) = (deployment.operator(), deployment.topic(Topic::SpanInput));
    operator.delete_topic(&deployment.topic(Topic::LogInput));
    let gateway = deployment.start("gateway").wait_ready();
    let url = format!("http://{}/v1/traces", gateway.logged_after("gateway on "));
    let post = || http().post(&url).content_type("application/x-protobuf").send(&calls(1..=1)[0]).unwrap().status();
    assert_eq!(post(), 200);

    operator.deny(Acl::WriteTopic(&spans));
    wait_until("the broker refuses", || post() == 503);
    gateway.wait_unready(&spans);
    operator.allow(Acl::WriteTopic(&spans));
    let _gateway = gateway.wait_ready();
    wait_until("spans are taken again", || post() == 200);
}
