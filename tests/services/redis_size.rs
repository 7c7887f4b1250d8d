//! Redis keeps pointers into Kafka, and transcripts keep to their budget.

use serde_json::{Value, json};
use spanloom_model::{SpanId, TraceId};
use spanloom_runner::Topic;
use spanloom_testkit::{Acl, Deployment, Process, Stack, http, wait_for, wait_until};

use crate::telemetry::{chat, request, span};
use crate::{BINARY, calls, published_spans, records};

const SOON: [(&str, &str); 3] =
    [("RESOLVER__OFFLOAD_AFTER", "1s"), ("FEEDBACK__OFFLOAD_AFTER", "1s"), ("RESOLVER__TRACE_WAIT", "1s")];
const OPTIONAL: [Topic; 3] = [Topic::ResolverState, Topic::FeedbackState, Topic::LateSignals];

fn keys(stack: &Stack, deployment: &Deployment, kind: &str) -> usize {
    stack.redis(&["--scan", "--pattern", &format!("{}:{kind}:*", deployment.cluster.names.namespace)]).lines().count()
}

fn signals_for(numbers: impl IntoIterator<Item = u8>) -> Vec<String> {
    let signal = |number| json!({"name": "up", "response_id": format!("r{number}-{number}")}).to_string();
    numbers.into_iter().map(signal).collect()
}

fn get(conversations: &Process, path: &str) -> Value {
    let url = format!("{}/api/v1/{path}", conversations.logged_after("conversations on "));
    serde_json::from_str(&http().get(url).call().unwrap().body_mut().read_to_string().unwrap()).unwrap()
}

#[test]
fn what_has_left_redis_is_found_in_kafka_by_other_processes() {
    let stack = Stack::with_own(&["redis"], &[]);
    let deployment = Deployment::new(BINARY, &stack, 3, &SOON);
    let start = || ["labeler", "resolver", "feedback"].map(|service| deployment.start(service));
    let mut services = start();
    for round in [1..=20, 21..=40, 41..=60] {
        deployment.send(Topic::SpanInput, calls(round));
        deployment.drain(&["labeler", "resolver", "feedback"]);
        wait_until("the keys have left", || {
            keys(&stack, &deployment, "*trace") + keys(&stack, &deployment, "fb-*") == 0
        });
    }
    services.iter_mut().for_each(Process::stop);

    let _services = start();
    let child = span(7, 200, "later", json!({})).parent(SpanId([7; 8]));
    deployment.send(Topic::SpanInput, calls(1..=60).into_iter().chain([request([child])]));
    deployment.send(Topic::LogInput, signals_for(1..=60));
    let joined = records(&deployment, "feedback", 60);
    assert!(joined.iter().all(|record| record["joined_by"] == "response" && record["user_id"] == "Zoë"), "{joined:?}");
    assert_eq!(
        deployment.read_json(Topic::LateSignals).iter().filter(|record| record["signal"].is_object()).count(),
        60
    );
    deployment.drain(&["labeler", "resolver"]);
    assert_eq!(published_spans(&deployment), Vec::from_iter((1..=60).chain([200])));
    let later = records(&deployment, "span", 61).into_iter().find(|record| record["name"] == "later");
    assert_eq!(later.unwrap()["conversation_id"], "c");
}

#[test]
fn until_the_topics_are_there_everything_stays_in_redis_and_the_services_say_so() {
    let stack = Stack::with_own(&["redis"], &[]);
    let deployment = Deployment::new(BINARY, &stack, 1, &SOON);
    let operator = deployment.operator();
    OPTIONAL.iter().for_each(|topic| operator.delete_topic(&deployment.topic(*topic)));
    let [_labeler, resolver, feedback] =
        ["labeler", "resolver", "feedback"].map(|it| deployment.start(it).wait_ready());
    deployment.send(Topic::SpanInput, calls(1..=5));
    deployment.send(Topic::LogInput, signals_for([1]));
    assert_eq!(records(&deployment, "feedback", 1)[0]["joined_by"], "response");
    for service in [&resolver, &feedback] {
        wait_until("it warns", || service.log().contains("`spanloom topics create` makes it"));
        assert!(service.is_ready() && service.scrape().0.contains("spanloom_offloading{"));
    }
    let findings = deployment.run(&["doctor"]);
    assert_eq!(findings.matches("far more stays in Redis").count(), OPTIONAL.len(), "{findings}");

    deployment.create_topics(1);
    wait_until("it finds the topics", || feedback.scrape().sum("spanloom_offloading", &[]) == 1.0);
    deployment.send(Topic::SpanInput, calls(6..=9));
    deployment.drain(&["labeler", "resolver", "feedback"]);
    wait_until("the new answers have left", || keys(&stack, &deployment, "fb-response") <= 5);
    deployment.send(Topic::LogInput, signals_for(2..=9));
    assert!(records(&deployment, "feedback", 9).iter().all(|record| record["joined_by"] == "response"));

    operator.configure_topic(&deployment.topic(Topic::FeedbackState), "retention.ms", "86400000");
    wait_until("it sees the short retention", || feedback.scrape().sum("spanloom_offloading", &[]) == 0.0);
    assert!(deployment.run(&["doctor"]).contains("is under 14days"));
}

#[test]
fn nothing_moves_without_the_rights_to_get_it_back() {
    let stack = Stack::with_own(&["redis"], &[]);
    let deployment = Deployment::new(BINARY, &stack, 1, &SOON);
    let [state, late] = [Topic::ResolverState, Topic::LateSignals].map(|topic| deployment.topic(topic));
    let (operator, denials) = (deployment.operator(), [Acl::ReadTopic(&state), Acl::WriteTopic(&late)]);
    denials.iter().for_each(|acl| operator.deny(*acl));
    let [_labeler, services @ ..] = ["labeler", "resolver", "feedback"].map(|service| deployment.start(service));
    for service in &services {
        wait_until("it warns", || service.log().contains("moves none to Kafka: cannot"));
    }
    deployment.send(Topic::SpanInput, calls(1..=5));
    deployment.send(Topic::LogInput, signals_for(1..=5));
    records(&deployment, "feedback", 5);
    assert!(services.iter().all(|service| service.scrape().sum("spanloom_offloading", &[]) == 0.0));

    denials.iter().for_each(|acl| operator.allow(*acl));
    wait_until("both go on", || services.iter().all(|service| service.scrape().sum("spanloom_offloading", &[]) == 1.0));
}

fn said(role: &str, text: &str) -> Value {
    json!({"role": role, "parts": [{"type": "text", "content": text}]})
}

#[test]
fn a_prompt_stays_in_kafka_unless_the_spans_topic_is_kept_too_briefly() {
    let stack = Stack::with_own(&["redis"], &[]);
    stack.redis(&["config", "set", "rdbcompression", "no"]);
    for (retention, is_copied) in [("3d", false), ("4d", true)] {
        let deployment = Deployment::new(BINARY, &stack, 3, &[("CONVERSATIONS__RETENTION", retention)]);
        let [_labeler, _resolver, conversations] =
            ["labeler", "resolver", "conversations"].map(|it| deployment.start(it));
        let prompt = |number: u8| json!([said("system", &format!("Standing orders {number}")), said("user", "Hello")]);
        let call =
            |number| request([chat(number, number, json!({"gen_ai.input.messages": prompt(number).to_string()}))]);
        deployment.send(Topic::SpanInput, (1..=9).map(call));
        deployment.drain(&["labeler", "resolver", "conversations"]);
        for response in records(&deployment, "response", 9) {
            let [trace, id] = ["trace_id", "id"].map(|field| response[field].as_str().unwrap());
            let shown = get(&conversations, &format!("traces/{trace}/calls/{id}"));
            assert_eq!(shown["input"], prompt(TraceId::from_hex(trace).unwrap().0[0]));
        }
        let dump = tempfile::NamedTempFile::new().unwrap();
        stack.redis(&["--rdb", dump.path().to_str().unwrap()]);
        assert_eq!(
            String::from_utf8_lossy(&std::fs::read(dump.path()).unwrap()).contains("Standing orders"),
            is_copied
        );
    }
}

#[test]
fn transcripts_make_way_in_a_small_redis_and_doctor_says_that_the_rest_will_not_fit() {
    let stack = Stack::with_own(&["redis"], &[]);
    stack.redis(&["config", "set", "maxmemory", "12mb"]);
    let deployment = Deployment::new(BINARY, &stack, 2, &[]);
    let [_labeler, resolver, conversations] = ["labeler", "resolver", "conversations"].map(|it| deployment.start(it));
    let mut random = fastrand::Rng::with_seed(1);
    let mut call = |number: u8| {
        let noise = String::from_iter((0..55_000).map(|at| if at % 20 == 0 { ' ' } else { random.alphanumeric() }));
        let [input, output] =
            [said("user", &noise), said("assistant", &format!("{noise}!"))].map(|it| json!([it]).to_string());
        let changes = json!({"gen_ai.conversation.id": number.to_string(), "gen_ai.input.messages": input, "gen_ai.output.messages": output});
        request([chat(number, number, changes)])
    };
    deployment.send(Topic::SpanInput, Vec::from_iter((1..=250).map(&mut call)));
    deployment.drain(&["labeler", "resolver", "conversations"]);
    assert_eq!(resolver.scrape().sum("spanloom_redis_errors_total", &[]), 0.0);
    let listing = get(&conversations, "conversations?limit=200");
    let listed = listing["conversations"].as_array().unwrap().len();
    assert!((20..100).contains(&listed) && listing["evicted_until"].is_string(), "{listed}");
    let limit =
        wait_for("it reports", || Some(resolver.scrape().sum("spanloom_redis_max_bytes", &[])).filter(|it| *it > 0.0));
    assert_eq!(limit, f64::from(12 << 20));

    let findings = deployment.run(&["doctor"]);
    assert!(
        findings.contains("will not fit its maxmemory of 12.6 MB") && findings.contains("reach back"),
        "{findings}"
    );

    stack.redis(&["config", "set", "maxmemory", "4mb"]);
    wait_until("they have made way in a Redis that is full", || {
        get(&conversations, "conversations?limit=200")["conversations"].as_array().unwrap().len() < listed / 2
    });
    deployment.send(Topic::SpanInput, calls(251..=251));
    records(&deployment, "response", 251);
}
