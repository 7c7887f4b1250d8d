//! The main job on real Kafka and Redis, with each service a process of its own.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use spanloom_otlp::files::read_pieces;
use spanloom_otlp::{Span, request};
use spanloom_runner::Topic;
use spanloom_testkit::accuracy::{Order, STYLES, Trial};
use spanloom_testkit::audit::Audit;
use spanloom_testkit::traffic::{Plan, Traffic, Truth, Workload};
use spanloom_testkit::{Deployment, Process, Stack, http, wait_until};

use crate::{BINARY, ROOT, SHORT_WAITS};

fn recording(name: &str) -> String {
    format!("{ROOT}/tests/fixtures/corpus/{name}.otlp.gz")
}

fn send_recording(deployment: &Deployment, name: &str) {
    let (producer, file) = (deployment.producer(), std::fs::File::open(recording(name)).unwrap());
    read_pieces(file, 1 << 24, |piece| producer.send(&deployment.topic(Topic::SpanInput), &piece.payload.unwrap()))
        .unwrap();
    producer.flush();
}

fn send_backlog(deployment: &Deployment, plan: Plan, spans: usize) -> Truth {
    let producer = deployment.producer();
    let truth =
        Traffic::generate(plan, spans, |export| producer.send(&deployment.topic(Topic::SpanInput), &export.payload));
    producer.flush();
    truth
}

fn sorted(records: impl IntoIterator<Item = Value>) -> Vec<Value> {
    let mut records = Vec::from_iter(records);
    records.sort_by_key(|record| record["id"].to_string());
    records
}

#[test]
fn recordings_become_records_enriched_spans_and_metrics() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 4, &SHORT_WAITS);
    let names = ["py-manual-workflow-history", "py-otel-openai-v2-logs", "py-introspection-feedback"];
    names.iter().for_each(|name| send_recording(&deployment, name));
    let services = ["labeler", "resolver", "feedback", "metrics", "conversations"];
    let mut processes = services.map(|service| deployment.start(service)).map(Process::wait_ready);
    deployment.drain(&services);

    let files = names.map(recording);
    let from_files = deployment.run(&["enrich", &files[0], &files[1], &files[2]]);
    let records = sorted(deployment.read_json(Topic::Records));
    assert_eq!(records, sorted(from_files.lines().map(|line| serde_json::from_str(line).unwrap())));
    let of_type = |kind: &'static str| records.iter().filter(move |record| record["type"] == kind);
    let truths = names.map(|name| {
        serde_json::from_slice::<Value>(&std::fs::read(recording(name).replace("otlp.gz", "json")).unwrap()).unwrap()
    });
    let calls: Vec<&Value> = truths.iter().flat_map(|truth| truth["calls"].as_array().unwrap()).collect();
    assert_eq!(of_type("response").count(), calls.len());

    let requests = deployment.read(Topic::Spans);
    let spans: Vec<Span<'_>> =
        requests.iter().flat_map(|payload| request::items(payload)).map(|span| Span::parse(span).unwrap()).collect();
    let conversation =
        |span: &Span<'_>| json!(span.attributes.get("spanloom.conversation.id").and_then(|id| id.as_str()));
    let enriched: BTreeSet<_> =
        spans.iter().map(|span| (json!(span.span_id).to_string(), conversation(span).to_string())).collect();
    assert_eq!(
        enriched,
        of_type("span").map(|record| (record["span_id"].to_string(), record["conversation_id"].to_string())).collect()
    );

    for (field, label) in
        [("input_tokens", r#"gen_ai_token_type="input""#), ("output_tokens", r#"gen_ai_token_type="output""#)]
    {
        let served: f64 = calls.iter().filter_map(|call| call[field].as_f64()).sum();
        wait_until("the tokens are counted", || {
            processes[3].scrape().sum("gen_ai_client_token_usage_sum", &[label]) == served
        });
    }
    for process in &processes[..2] {
        let counted = |name| process.scrape().sum(name, &[r#"kind="span""#]);
        wait_until("every span is accounted for", || {
            [counted("spanloom_items_in_total"), counted("spanloom_items_out_total")] == [spans.len() as f64; 2]
        });
    }
    assert!(deployment.run(&["doctor"]).contains("resolver: lag 0"));
    assert!(deployment.read(Topic::DeadLetter).is_empty());
    processes.iter_mut().for_each(Process::stop);
}

#[test]
fn coding_agents_that_send_spans_and_log_records_are_counted_once_on_several_resolvers() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 8, &SHORT_WAITS);
    let names = ["cli-codex-logs", "cli-codex-traces", "cli-gemini-default", "cli-gemini-traces"];
    let _processes =
        ["labeler", "resolver", "resolver"].map(|service| deployment.start(service)).map(Process::wait_ready);
    names.iter().for_each(|name| send_recording(&deployment, name));
    deployment.drain(&["labeler", "resolver"]);

    // Each recording has five calls, with 675 input tokens between them, and one tool call.
    let records = deployment.read_json(Topic::Records);
    let inputs =
        records.iter().filter(|record| record["type"] == "response").map(|call| call["input_tokens"].as_u64().unwrap());
    assert_eq!((inputs.clone().count(), inputs.sum::<u64>()), (20, 4 * 675));
    let tools = records
        .iter()
        .filter(|record| record["operation"] == "execute_tool" && record["duplicate_tool_call"].is_null());
    assert_eq!(tools.count(), 4);
}

#[test]
fn a_prompt_in_a_librarys_form_reaches_the_api_whole() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 2, &SHORT_WAITS);
    send_recording(&deployment, "py-openinference-openai-history");
    let services = ["labeler", "resolver", "conversations"];
    let [_labeler, _resolver, conversations] = services.map(|service| deployment.start(service).wait_ready());
    deployment.drain(&services);

    let records = deployment.read_json(Topic::Records);
    let later_turn = records.iter().find(|record| record["type"] == "response" && record["resolved_by"] == "history");
    let [trace, call] = ["trace_id", "id"].map(|field| later_turn.unwrap()[field].as_str().unwrap());
    let url = format!("{}/api/v1/traces/{trace}/calls/{call}", conversations.logged_after("conversations on "));
    let body = http().get(url).call().unwrap().body_mut().read_to_string().unwrap();
    let view: Value = serde_json::from_str(&body).unwrap();
    assert_eq!(view["whole_input"], true, "{view}");
    assert!(view["input"].as_array().unwrap().iter().any(|message| message["role"] == "assistant"), "{view}");
}

fn drain_backlog(changes_halfway: bool) {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 12, &[]);
    let truth = send_backlog(
        &deployment,
        Plan { concurrency: 300, turns: 4, batch_bytes: 32 << 10, ..Plan::new(Workload::Chat, 1) },
        17_500,
    );
    assert!(truth.conversation_count >= 2_000);
    let mut resolvers = Vec::from(["resolver"; 3].map(|service| deployment.start(service)));
    let _labelers = ["labeler"; 2].map(|service| deployment.start(service));
    if changes_halfway {
        let done =
            || resolvers.iter().map(|resolver| resolver.scrape().sum("spanloom_items_out_total", &[])).sum::<f64>();
        wait_until("part of the backlog is through", || done() > truth.spans.len() as f64 / 4.0);
        resolvers.push(deployment.start("resolver"));
        resolvers[0].stop();
    }
    deployment.drain(&["labeler", "resolver"]);
    let audit = Audit::of(&deployment);
    let (at_first, in_the_end) = (audit.grouping(&truth, false), audit.grouping(&truth, true));
    eprintln!("{} conversations: {at_first:?} before merges, {in_the_end:?} after", truth.conversation_count);
    assert_eq!(audit.faults(&truth), Vec::<String>::new());
    assert_eq!(audit.early_roots(&truth), 0);
    assert!(at_first.exact >= 0.98 && in_the_end.exact >= 0.99);
}

#[test]
fn a_backlog_on_many_consumers_keeps_its_conversations() {
    drain_backlog(false);
}

#[test]
fn so_does_a_backlog_of_edited_and_embedded_history() {
    let stack = Stack::shared();
    let deployment = Deployment::new(BINARY, &stack, 12, &[]);
    let styles = Vec::from_iter(STYLES.into_iter().filter(|style| style.is_inexact));
    let mut truth = Truth::default();
    let producer = deployment.producer();
    for export in (Trial { styles: &styles, order: Order::Timely, conversations: 1_120, seed: 1 }).traffic(&mut truth) {
        producer.send(&deployment.topic(Topic::SpanInput), &export.payload);
    }
    producer.flush();
    let _services = ["resolver", "resolver", "resolver", "labeler", "labeler"].map(|service| deployment.start(service));
    deployment.drain(&["labeler", "resolver"]);
    let audit = Audit::of(&deployment);
    let (at_first, in_the_end) = (audit.grouping(&truth, false), audit.grouping(&truth, true));
    eprintln!("{} styles: {at_first:?} before merges, {in_the_end:?} after", styles.len());
    assert!(in_the_end.exact >= 0.99, "{in_the_end:?}");
}

#[test]
fn it_does_so_when_a_resolver_joins_and_another_leaves() {
    drain_backlog(true);
}

#[test]
fn a_time_range_is_replayed_into_a_new_namespace_with_a_new_catalog() {
    let (stack, folder) = (Stack::shared(), tempfile::tempdir().unwrap());
    let first = Deployment::new(BINARY, &stack, 2, &[]);
    let boundary = || {
        let sent = spanloom_model::time::now();
        wait_until("the clock has moved on", || spanloom_model::time::now() > sent);
        spanloom_model::Nanos::from_millis(sent + 1).to_string()
    };
    send_backlog(&first, Plan::new(Workload::Chat, 1), 50);
    let since = boundary();
    let truth = send_backlog(&first, Plan { concurrency: 5, batch_bytes: 4_000, ..Plan::new(Workload::Chat, 2) }, 200);
    let until = boundary();
    send_backlog(&first, Plan::new(Workload::Chat, 3), 50);
    let catalog = folder.path().join("entities.yaml");
    std::fs::write(&catalog, "entities:\n- {name: Front door, entityType: custom, matchingAttributeName: http.route, matchingPatternType: value, matchingValue: /chat}\n").unwrap();
    let inputs = [Topic::SpanInput, Topic::LogInput].map(|topic| first.topic(topic));
    let settings = [
        ("SPAN_TOPICS", &*inputs[0]),
        ("LOG_TOPICS", &inputs[1]),
        ("REPLAY__SINCE", &since),
        ("REPLAY__UNTIL", &until),
        ("ENTITIES", catalog.to_str().unwrap()),
    ];
    let replay = Deployment::new(BINARY, &stack, 2, &settings);
    let _all = replay.start("run");
    wait_until("the range is through", || Audit::of(&replay).faults(&truth).is_empty());
    assert_eq!(Audit::of(&replay).grouping(&truth, false).exact, 1.0);
    assert_eq!(
        replay.read_json(Topic::Records).iter().filter(|record| record["entity"]["name"] == "Front door").count(),
        truth.traces
    );
}

#[test]
fn every_key_in_redis_expires() {
    let stack = Stack::with_own(&["redis"], &[]);
    let deployment = Deployment::new(BINARY, &stack, 2, &SHORT_WAITS);
    let all = deployment.start("run").wait_ready();
    deployment.run(&["demo", "--endpoint", &format!("http://{}", all.logged_after("gateway on ")), "--count", "12"]);
    deployment.drain(&["labeler", "resolver", "feedback", "conversations"]);
    let keyspace = stack.redis(&["info", "keyspace"]);
    let count = |name: &str| keyspace.split_once(name).unwrap().1.split(',').next().unwrap().parse::<u32>().unwrap();
    assert!(count("keys=") > 100 && count("keys=") == count("expires="), "{keyspace}");
}
