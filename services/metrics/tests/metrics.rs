#![cfg(test)]

use std::net::{IpAddr, Ipv4Addr};

use serde_json::{Value, json};
use spanloom_metrics::{Metrics, MetricsSettings, OptionalLabels, Registry};
use spanloom_runner::{Accepted, Clock, Failure, Input, Outbox, Service, Topic};

const HOUR: i64 = 3_600_000;

struct Subject {
    service: Metrics,
    registry: Registry,
}

impl Subject {
    fn new(settings: MetricsSettings) -> Self {
        settings.check().unwrap();
        let registry = Registry::new(&settings);
        Self { service: Metrics::new(registry.clone()), registry }
    }

    fn accept(&mut self, payload: &str) -> Result<Accepted, Failure> {
        let input = Input::new(Topic::Records, payload.as_bytes(), 0);
        self.service.accept(&input, &mut Outbox::new(1_000))
    }

    fn commit(&mut self, records: impl IntoIterator<Item = Value>) -> String {
        records.into_iter().for_each(|record| assert_eq!(self.accept(&record.to_string()).unwrap(), Accepted::Done));
        self.service.committed();
        self.registry.render()
    }

    fn advance(&mut self, now: i64) {
        self.service.advance(&Clock::caught_up(now), &mut Outbox::new(1_000)).unwrap();
    }
}

fn subject() -> Subject {
    Subject::new(MetricsSettings::default())
}

fn record(record_type: &str, mut fields: Value) -> Value {
    let header = json!({"type": record_type, "schema": 1, "organization": "acme", "project": "shop", "service": "bot"});
    for (key, value) in header.as_object().unwrap() {
        fields.as_object_mut().unwrap().entry(key).or_insert(value.clone());
    }
    fields
}

fn call(project: &str, model: &str) -> Value {
    let fields = json!({"project": project, "operation": "chat", "model": model, "agent_name": "triage",
        "duration_ms": 640, "input_tokens": 10, "output_tokens": 2, "cost_usd": 0.25});
    record("response", fields)
}

/// The sum of the series of `name` whose labels have all of `labels`.
fn total(text: &str, name: &str, labels: &[&str]) -> f64 {
    let series = text.lines().filter(|line| line.strip_prefix(name).is_some_and(|rest| rest.starts_with('{')));
    let chosen = series.filter(|line| labels.iter().all(|label| line.contains(label)));
    chosen.map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap()).sum()
}

#[test]
fn each_kind_of_record_feeds_its_metrics() {
    let guard = json!({"name": "PII", "type": "guardrail"});
    let text = subject().commit([
        call("shop", "gpt-4o"),
        record("response", json!({"input_tokens": 5, "cache_read_tokens": 4, "resolved_by": "history"})),
        record("response", json!({"time_to_first_chunk_ms": 250})),
        record("response", json!({"error": true, "error_type": "Timeout: user 7 waited"})),
        record("span", json!({"operation": "chat", "duration_ms": 640})),
        record("span", json!({"operation": "invoke_agent", "agent_name": "triage", "duration_ms": 2000})),
        record(
            "span",
            json!({"operation": "invoke_workflow", "duration_ms": 3000, "limits": ["agent.budget.exhausted"]}),
        ),
        record("span", json!({"operation": "execute_tool", "tool_name": "search", "duration_ms": 500})),
        record("span", json!({"entity": guard, "error": true})),
        record("span", json!({"entity": guard})),
        record("task", json!({"outcome": "resolved", "duration_ms": 9000, "cost_usd": 0.5})),
        record("feedback", json!({"kind": "feedback", "name": "thumb", "value": -1})),
        record("feedback", json!({"kind": "feedback", "name": "note", "value": "call me on 555"})),
        record("feedback", json!({"kind": "evaluation", "name": "grounded", "label": "fail", "score": 0.25})),
        record("merge", json!({"conversation_id": "a", "from": "a", "into": "b"})),
        record("merge", json!({"conversation_id": "b", "from": "a", "into": "b"})),
        record("from_a_later_release", json!({})),
    ]);
    let expected: &[(&str, &[&str], f64)] = &[
        ("gen_ai_client_token_usage_sum", &[r#"type="input""#], 15.0),
        (
            "gen_ai_client_token_usage_sum",
            &[r#"type="output""#, r#"agent_name="triage""#, r#"service_name="bot""#],
            2.0,
        ),
        ("gen_ai_client_operation_duration_seconds_count", &[], 1.0),
        ("gen_ai_client_operation_duration_seconds_bucket", &[r#"le="0.32""#], 0.0),
        ("gen_ai_client_operation_duration_seconds_bucket", &[r#"le="0.64""#], 1.0),
        ("gen_ai_client_operation_time_to_first_chunk_seconds_sum", &[], 0.25),
        ("gen_ai_agent_duration_seconds_sum", &[], 2.0),
        ("gen_ai_workflow_duration_seconds_sum", &[], 3.0),
        ("gen_ai_execute_tool_duration_seconds_sum", &[r#""search""#], 0.5),
        ("spanloom_calls_total", &[], 4.0),
        ("spanloom_calls_total", &[r#"error_type="Timeout""#], 1.0),
        ("spanloom_cost_usd_total", &[], 0.25),
        ("spanloom_cache_read_tokens_total", &[], 4.0),
        ("spanloom_calls_without_price_total", &[], 1.0),
        ("spanloom_calls_without_usage_total", &[], 1.0),
        ("spanloom_entity_calls_total", &[r#"entity="PII""#], 2.0),
        ("spanloom_entity_errors_total", &[], 1.0),
        ("spanloom_limits_reached_total", &["agent.budget.exhausted"], 1.0),
        ("spanloom_task_cost_usd_sum", &[r#"outcome="resolved""#], 0.5),
        ("spanloom_feedback_total", &[r#"value="-1""#], 1.0),
        ("spanloom_evaluation_score_sum", &[r#"criterion="grounded""#, r#"result="fail""#], 0.25),
        ("spanloom_conversation_resolutions_total", &[r#""history""#], 1.0),
        ("spanloom_conversation_merges_total", &[], 1.0),
    ];
    for (name, labels, value) in expected {
        assert_eq!(total(&text, name, labels), *value, "{name} {labels:?}");
    }
    assert!(!text.contains("user 7") && !text.contains("555"));
}

#[test]
fn only_committed_records_count() {
    let mut subject = subject();
    subject.accept(&call("shop", "m").to_string()).unwrap();
    assert_eq!(subject.registry.render(), "");
    subject.service.reset();
    assert_eq!(total(&subject.commit([call("shop", "m")]), "spanloom_calls_total", &[]), 1.0);
}

#[test]
fn a_bad_record_is_set_aside_and_a_later_format_stops_the_service() {
    for payload in ["", "[1]", "{}", r#"{"type": "span", "error": "secret"}"#] {
        let Err(Failure::Rejected(rejection)) = subject().accept(payload) else { panic!("took {payload}") };
        assert!(!rejection.detail.contains("secret"));
    }
    assert!(matches!(subject().accept(r#"{"type": 1, "schema": 2}"#), Err(Failure::Fatal(_))));
}

#[test]
fn bad_numbers_spoil_only_their_own_metric() {
    let bad = [json!(-1), json!(1e300), json!("NaN")];
    let text = subject().commit(bad.map(|bad| record("response", json!({"duration_ms": bad, "input_tokens": 1}))));
    assert_eq!(total(&text, "spanloom_metric_invalid_values_total", &["operation_duration"]), 3.0);
    assert_eq!(total(&text, "gen_ai_client_token_usage_sum", &[]), 3.0);
    assert!(!text.contains("duration_seconds_sum"));
}

#[test]
fn label_values_stay_text_and_stay_apart() {
    let long = "é".repeat(500);
    let models = ["a\"}\\\nup 1".into(), "a\0b".into(), "a\rb".into(), format!("{long}1"), format!("{long}2")];
    let text = subject().commit(models.map(|model: String| call("shop", &model)));
    let lines: Vec<_> = text.lines().filter(|line| line.starts_with("spanloom_calls_total")).collect();
    assert_eq!(lines.len(), 5);
    assert!(lines.iter().all(|line| line.len() < 500 && line.ends_with("} 1") && !line.contains(['\0', '\r'])));
    assert!(text.contains(r#"model="a\"}\\\nup 1""#));
}

#[test]
fn the_prefix_and_optional_labels_apply() {
    let fields = json!({"duration_ms": 1, "agent_id": "a1", "capability": "c1", "step": "s1"});
    assert!(!subject().commit([record("response", fields.clone())]).contains("a1"));
    let labels = OptionalLabels { agent_id: true, capability: true, step: true };
    let mut subject = Subject::new(MetricsSettings { prefix: "loom".into(), labels, ..MetricsSettings::default() });
    let text = subject.commit([record("response", fields)]);
    assert_eq!(total(&text, "loom_gen_ai_client_operation_duration_seconds_count", &["a1", "c1", "s1"]), 1.0);
}

#[test]
fn the_conventions_names_come_beside_the_others_if_asked_for() {
    let spans =
        || ["invoke_agent", "invoke_workflow"].map(|name| record("span", json!({"operation": name, "duration_ms": 1})));
    assert!(!subject().commit(spans()).contains("gen_ai_invoke_"));
    let text = Subject::new(MetricsSettings { convention_names: true, ..MetricsSettings::default() }).commit(spans());
    for name in ["agent", "workflow", "invoke_agent", "invoke_workflow"] {
        assert_eq!(total(&text, &format!("gen_ai_{name}_duration_seconds_count"), &[]), 1.0, "{name}");
    }
}

#[test]
fn tool_calls_and_entities_are_counted_from_spans_and_events_but_not_from_duplicates() {
    let tool = |kind: &str, tool_call: bool, entity: bool| {
        record(
            kind,
            json!({
                "operation": "execute_tool", "duration_ms": 1, "entity": {"name": "Shell", "type": "tool"},
                "duplicate_tool_call": tool_call, "duplicate_entity": entity,
            }),
        )
    };
    let text = subject().commit([
        tool("span", false, false),
        tool("event", false, false),
        tool("span", true, false),
        tool("event", true, true),
    ]);
    assert_eq!(total(&text, "gen_ai_execute_tool_duration_seconds_count", &[]), 2.0);
    assert_eq!(total(&text, "spanloom_entity_calls_total", &[]), 3.0);
}

#[test]
fn excess_values_fold_into_overflow_and_the_label_is_named() {
    let mut subject = Subject::new(MetricsSettings { max_label_values: 3, ..MetricsSettings::default() });
    let text = subject.commit((0..10).map(|number| call("shop", &format!("m{number}"))));
    assert_eq!(total(&text, "spanloom_calls_total", &[]), 10.0);
    assert_eq!(total(&text, "spanloom_calls_total", &[r#"model="__overflow__""#, r#""triage""#]), 7.0);
    assert!(total(&text, "spanloom_metric_overflows_total", &[r#"label="gen_ai_request_model""#]) >= 7.0);
}

#[test]
fn a_flood_stays_within_the_lines_keeps_totals_exact_and_leaves_others_room() {
    let mut random = fastrand::Rng::with_seed(11);
    let mut subject =
        Subject::new(MetricsSettings { max_lines: 12_000, max_projects: 4, ..MetricsSettings::default() });
    let mut flood = |projects: u32| {
        let mut call = call(&format!("noisy{}", random.u32(..projects)), &format!("m{}", random.u32(..)));
        call["agent_name"] = format!("a{}", random.u32(..)).into();
        call["error"] = true.into();
        call
    };
    subject.commit((0..3_000).map(|_| flood(3)));
    subject.commit((0..4).map(|number| call("quiet", &format!("m{number}"))));
    let text = subject.commit((0..3_000).map(|_| flood(1_000)));
    assert!(text.lines().count() <= 11_000, "{} lines", text.lines().count());
    assert_eq!(total(&text, "gen_ai_client_token_usage_sum", &[]), 6_004.0 * 12.0);
    assert_eq!(total(&text, "spanloom_calls_total", &["error_type"]), 6_000.0);
    assert!(!text.lines().any(|line| line.contains("quiet") && line.contains("__overflow__")));
    assert!(total(&text, "spanloom_metric_overflows_total", &[r#"cap="max_projects""#]) > 0.0);
}

#[test]
fn idle_series_give_their_place_back_unscraped_and_stay_in_the_totals() {
    let settings = MetricsSettings { max_label_values: 1, max_projects: 1, ..MetricsSettings::default() };
    let mut subject = Subject::new(settings);
    subject.commit([call("old", "m1")]);
    subject.advance(HOUR);
    subject.advance(2 * HOUR - 1_000);
    assert!(subject.registry.render().contains("m1"));
    subject.advance(2 * HOUR);
    let text = subject.commit([call("new", "m2")]);
    assert!(text.contains("m2") && !text.contains("m1") && !text.contains("__overflow__"));
    assert_eq!(total(&subject.registry.render_totals(), "spanloom_cost_usd_total", &[]), 0.5);
}

#[test]
fn each_prometheus_sees_a_new_series_at_zero_once_and_a_plain_scrape_never_does() {
    let mut subject = subject();
    let registry = subject.registry.clone();
    let scrape = |server: u8| {
        let text = registry.render_for_scraper(IpAddr::V4(Ipv4Addr::new(127, 0, 0, server)));
        text.contains("spanloom_calls_total").then(|| total(&text, "spanloom_calls_total", &[]))
    };
    assert_eq!([scrape(1), scrape(2)], [None, None]);
    assert_eq!(total(&subject.commit([call("shop", "m")]), "spanloom_calls_total", &[]), 1.0);
    assert_eq!([1, 2, 1, 2].map(scrape), [0.0, 0.0, 1.0, 1.0].map(Some));
    assert_eq!(scrape(3), Some(1.0), "a server that moved must not see a reset");
}

#[test]
fn a_dimension_is_a_bounded_label_and_the_total_stays_exact() {
    let mut subject =
        Subject::new(MetricsSettings { dimensions: vec!["tenant".into()], max_label_values: 3, ..Default::default() });
    let of_tenant = |number: u32| {
        let fields = json!({"cost_usd": 0.25, "cost_source": if number == 0 { "estimate" } else { "list" },
            "other_usage": {"web_searches": 2, "of_a_later_release": 1}, "dimensions": {"tenant": format!("t{number}"), "plan": "pro"}});
        record("response", fields)
    };
    let text = subject.commit((0..10).map(of_tenant));
    let cost = |labels: &[&str]| total(&text, "spanloom_cost_usd_total", labels);
    assert_eq!([cost(&[]), cost(&[r#"tenant="t0""#]), cost(&[r#"tenant="__overflow__""#])], [2.5, 0.25, 1.75]);
    assert_eq!(total(&text, "spanloom_estimated_cost_usd_total", &[]), 0.25);
    assert_eq!(total(&text, "spanloom_other_usage_total", &[r#"usage_kind="web_searches""#]), 20.0);
    assert!(total(&text, "spanloom_metric_overflows_total", &[r#"label="tenant""#]) > 0.0);
    assert!(!text.contains("plan") && !text.contains("later_release"));
}

#[test]
fn the_least_max_lines_of_the_first_release_is_still_valid() {
    assert_eq!(MetricsSettings { max_lines: 4_570, max_projects: 9, ..Default::default() }.check(), Ok(()));
}
