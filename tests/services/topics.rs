//! Topics are created, grow, are made anew, and are read from their end.

use serde_json::json;
use spanloom_runner::Topic;
use spanloom_testkit::relay::{CREATE_TOPICS, Fate, Relay};
use spanloom_testkit::{Acl, Deployment, Stack, wait_until};

use crate::telemetry::{request, span};
use crate::{BINARY, calls, failure, published_spans, records};

#[test]
fn spans_that_are_repeated_across_added_partitions_come_out_once_though_a_transaction_aborts() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 1, &[]);
    let plain = (41..=80).map(|number| request([span(number, number, "work", json!({}))]));
    let (sent, operator) = (Vec::from_iter(calls(1..=40).into_iter().chain(plain)), deployment.operator());
    let label_all = || {
        let mut labeler = deployment.start("labeler");
        deployment.send(Topic::SpanInput, &sent);
        deployment.drain(&["labeler"]);
        labeler.stop();
    };
    label_all();
    operator.add_partitions(&deployment.topic(Topic::Traces), 4);
    label_all();

    operator.configure_topic(&deployment.topic(Topic::Spans), "max.message.bytes", "10");
    let [_labeler, resolver] = ["labeler", "resolver"].map(|service| deployment.start(service));
    wait_until("even the marker of the abort is refused", || resolver.log().contains("takes a new transactional ID"));
    operator.configure_topic(&deployment.topic(Topic::Spans), "max.message.bytes", "1048576");
    deployment.drain(&["resolver"]);
    assert_eq!(published_spans(&deployment), Vec::from_iter(1..=80));
    assert_eq!(records(&deployment, "response", 0).len(), 40);
}

#[test]
fn new_topics_with_the_old_redis_get_all_of_their_input() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 3, &[]);
    let signals =
        (1..=9).map(|number| json!({"id": format!("s{number}"), "name": "up", "response_id": "r1-1"}).to_string());
    let mut signals = Vec::from_iter(signals);
    for next_partitions in [6, 1] {
        let mut services = ["labeler", "resolver", "feedback"].map(|service| deployment.start(service));
        deployment.send(Topic::SpanInput, calls(1..=60));
        deployment.send(Topic::LogInput, &signals);
        deployment.drain(&["labeler", "resolver", "feedback"]);
        assert_eq!(published_spans(&deployment), Vec::from_iter(1..=60));
        assert_eq!(["response", "feedback"].map(|kind| records(&deployment, kind, 0).len()), [60, 9]);

        services.iter_mut().for_each(|service| service.stop());
        let operator = deployment.operator();
        Topic::ALL.iter().for_each(|topic| operator.delete_topic(&deployment.topic(*topic)));
        deployment.create_topics(next_partitions);
        signals.reverse();
    }
}

#[test]
fn a_topic_that_is_made_anew_under_a_running_service_is_read_from_its_start_even_with_fewer_partitions() {
    let stack = Stack::shared();
    for (partitions, settings) in [(1, &[][..]), (3, &[]), (3, &[("KAFKA__INSTANCE_ID", "static")])] {
        let deployment = Deployment::new(BINARY, &stack, partitions, settings);
        let [_labeler, resolver] = ["labeler", "resolver"].map(|service| deployment.start(service));
        deployment.send(Topic::SpanInput, calls(1..=5));
        deployment.drain(&["labeler", "resolver"]);
        deployment.operator().delete_topic(&deployment.topic(Topic::Traces));
        if partitions == 1 {
            resolver.wait_unready("is missing");
        }
        deployment.create_topics(1);
        deployment.send(Topic::SpanInput, calls(6..=30));
        records(&deployment, "response", 30);
        assert_eq!(published_spans(&deployment), Vec::from_iter(1..=30));
    }
}

#[test]
fn a_new_topic_that_outgrows_the_old_one_unnoticed_is_read_from_its_start() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 1, &[]);
    let [labeler, _resolver] = ["labeler", "resolver"].map(|service| deployment.start(service));
    deployment.send(Topic::SpanInput, calls(1..=5));
    deployment.drain(&["labeler", "resolver"]);
    deployment.operator().delete_topic(&deployment.topic(Topic::SpanInput));
    // The labeler has now just described its topics, so it reads again before it next does.
    labeler.wait_unready("is missing");
    labeler.signal("STOP");
    deployment.create_topics(1);
    deployment.send(Topic::SpanInput, calls(6..=30));
    labeler.signal("CONT");
    records(&deployment, "response", 30);
    assert_eq!(published_spans(&deployment), Vec::from_iter(1..=30));
}

#[test]
fn latest_skips_only_the_input_that_was_there_before_the_first_start() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 2, &[("KAFKA__PROPERTIES__AUTO_OFFSET_RESET", "latest")]);
    deployment.send(Topic::SpanInput, calls(1..=4));
    let (operator, traces) = (deployment.operator(), deployment.topic(Topic::Traces));
    operator.deny(Acl::WriteTopic(&traces));
    let mut labeler = deployment.start("labeler");
    deployment.drain(&["labeler"]);
    deployment.send(Topic::SpanInput, calls(5..=8));
    labeler.wait_unready("its work keeps failing");
    operator.allow(Acl::WriteTopic(&traces));
    deployment.drain(&["labeler"]);
    labeler.stop();

    deployment.add_partitions_to_every_topic(2);
    deployment.send(Topic::SpanInput, calls(9..=16));
    let _services = ["labeler", "resolver"].map(|service| deployment.start(service));
    deployment.drain(&["labeler", "resolver"]);
    assert_eq!(published_spans(&deployment), Vec::from_iter(5..=16));
}

#[test]
fn topics_create_does_without_a_forbidden_setting_or_names_the_one_that_it_needs() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 1, &[]);
    let (operator, [traces, checkpoints]) =
        (deployment.operator(), [Topic::Traces, Topic::Checkpoints].map(|topic| deployment.topic(topic)));
    let retention = operator.topic_setting(&traces, "retention.ms");
    let relay = Relay::with_rule(stack.brokers(), |request| {
        if request.api_key() == CREATE_TOPICS {
            for forbidden in ["segment.ms", "min.insync.replicas", "compact"] {
                request.misspell(forbidden);
            }
        }
        Fate::Pass
    });
    let serverless = deployment.with(&[("BROKERS", &relay.brokers())]);

    operator.delete_topic(&traces);
    let output = serverless.command(&["topics", "create"]).output().unwrap();
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{warnings}");
    assert!(warnings.contains("refuses segment.ms") && warnings.contains("refuses min.insync.replicas"), "{warnings}");
    assert_eq!(operator.topic_setting(&traces, "retention.ms"), retention);

    operator.delete_topic(&checkpoints);
    let error = failure(&serverless, &["topics", "create"]);
    assert!(
        error.contains(&format!("cannot create {checkpoints}: the broker refuses cleanup.policy=compact")),
        "{error}"
    );
}
