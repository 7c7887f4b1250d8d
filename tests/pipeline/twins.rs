//! An app and its gateway describe the same call.

use serde_json::{Value, json};
use spanloom_otlp::build::{SpanBuilder, export_request};
use spanloom_testkit::Scrape;

use crate::billing::{UNIQUE_ID, after, call, with_id};
use crate::rig::{Rig, Whole, assert_has};
use crate::turn::{ROOT, span, span_id, time, trace_id};

const GATEWAYS_TRACE: u32 = 1;
const APPS_TRACE: u32 = 2;
const CATALOG: &str = "- {name: Planner, entityType: agent, matchingAttributeName: gen_ai.agent.name, matchingPatternType: value, matchingValue: planner}";

fn from(service: &str, spans: impl IntoIterator<Item = SpanBuilder>) -> Vec<u8> {
    let resource = json!({"service.name": service, "app.tenant": "shared"});
    export_request(&resource, service, &Vec::from_iter(spans.into_iter().map(SpanBuilder::build)))
}

/// 100 tokens in and 10 out, which cost $0.00035.
fn described(trace: u32, number: u64, parent: u64, mut more: Value) -> SpanBuilder {
    let fields = more.as_object_mut().unwrap();
    fields.entry("gen_ai.response.id").or_insert(json!(UNIQUE_ID));
    fields.entry("gen_ai.usage.output_tokens").or_insert(json!(10));
    call(trace, number, parent, 0, 100, more)
}

/// The number of responses, and then their input, output and cost in millionths of a dollar.
fn totals(rig: &Rig) -> [u64; 4] {
    let responses = rig.records("response");
    let sum = |field: &str| responses.iter().filter_map(|response| response[field].as_f64()).sum::<f64>();
    [responses.len() as f64, sum("input_tokens"), sum("output_tokens"), sum("cost_usd") * 1e6]
        .map(|sum| sum.round() as u64)
}

fn together(requests: &[Vec<u8>]) -> Rig {
    let mut rig = Rig::new();
    requests.iter().for_each(|request| rig.send(request));
    rig.pipeline.finish().unwrap();
    rig
}

#[test]
fn what_the_first_description_lacks_is_counted_once_by_the_second() {
    for lacking in [json!({"gen_ai.usage.output_tokens": null}), json!({"gen_ai.request.model": "alias"})] {
        let of_app = from("app", [described(APPS_TRACE, 2, 0, lacking.clone())]);
        let [of_gateway, of_proxy] = [("gateway", GATEWAYS_TRACE), ("proxy", 3)]
            .map(|(name, trace)| from(name, [described(trace, 2, 0, json!({}))]));
        assert_eq!(totals(&together(&[of_app.clone(), of_gateway.clone()])), [1, 100, 10, 350], "{lacking}");
        assert_eq!(totals(&after([of_gateway.clone(), of_app.clone()])), [1, 100, 10, 350], "{lacking}");
        let Whole { mut rig, metrics, .. } = Whole::new("{}", "[]");
        [of_app, of_gateway, of_proxy].iter().for_each(|request| rig.pass(request));
        assert_eq!(Scrape(metrics.render()).sum("spanloom_calls_total", &[]), 1.0);
        assert_eq!(totals(&rig), [2, 100, 10, 350], "{lacking}");
        assert_eq!(rig.response(GATEWAYS_TRACE)["completes"], rig.response(APPS_TRACE)["id"]);
    }
}

#[test]
fn the_model_that_the_gateway_called_is_priced_and_not_its_alias() {
    let alias = json!({"gen_ai.response.model": "gpt-4o", "server.address": "gateway.internal"});
    for (trace, parent) in [(APPS_TRACE, 2), (GATEWAYS_TRACE, 0)] {
        let rig = together(&[
            from("app", [described(APPS_TRACE, 2, 0, alias.clone())]),
            from("gateway", [described(trace, 3, parent, json!({"gen_ai.request.model": "gpt-4o-mini"}))]),
        ]);
        assert_eq!(totals(&rig), [1, 100, 10, 21], "in trace {trace}");
    }
}

#[test]
fn the_providers_client_wins_among_traces_that_come_together() {
    let with_lifetime = json!({
        "gen_ai.usage.cache_write.input_tokens": 50, "anthropic.usage.cache_creation.ephemeral_1h_input_tokens": 40,
        "server.address": "proxy.internal",
    });
    let rig = together(&[
        from("framework", [described(1, 2, 0, json!({"gen_ai.usage.input_tokens": 130}))]),
        from("opentelemetry.instrumentation.anthropic", [described(2, 2, 0, json!({}))]),
        from("com.anthropic.sdk.python", [described(3, 2, 0, with_lifetime)]),
    ]);
    assert_eq!(totals(&rig)[..2], [1, 100]);
    assert_has(&rig.response(3), json!({"other_usage": {"cache_write_1h_tokens": 40}}));
}

#[test]
fn the_apps_description_of_a_cache_hit_is_free_too() {
    let of_app = from("app", [described(APPS_TRACE, 2, 0, json!({}))]);
    let hit = from("litellm", [described(GATEWAYS_TRACE, 2, 0, json!({"litellm.cache_hit": true}))]);
    assert_eq!(totals(&together(&[of_app.clone(), hit.clone()])), [1, 0, 0, 0]);
    assert_eq!(totals(&after([hit, of_app])), [1, 0, 0, 0]);
}

#[test]
fn a_short_id_joins_two_traces_only_if_their_counts_agree() {
    let id = "chatcmpl-42";
    for (other, wanted) in [
        (json!({"gen_ai.response.id": id}), 1),
        (json!({"gen_ai.response.id": id, "gen_ai.usage.input_tokens": 70}), 2),
        (json!({"gen_ai.response.id": id, "gen_ai.usage.input_tokens": null, "gen_ai.usage.output_tokens": null}), 2),
    ] {
        let rig =
            after([from("one", [described(1, 2, 0, with_id(id))]), from("other", [described(2, 2, 0, other.clone())])]);
        assert_eq!(totals(&rig)[0], wanted, "{other}");
    }
}

#[test]
fn the_apps_user_tenant_and_agent_get_the_spend_whenever_its_root_comes() {
    let of_root = json!({
        "user.id": "ann", "app.tenant": "acme", "gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "planner",
        "app.task.id": "job", "app.task.outcome": "done",
    });
    let root = || span(APPS_TRACE, ROOT, 0, of_root.clone()).times(time(0, -1_000), time(0, 9_000));
    let of_app = || described(APPS_TRACE, 3, ROOT, json!({}));
    for requests in [vec![from("app", [of_app(), root()])], vec![from("app", [of_app()]), from("app", [root()])]] {
        let mut whole = Whole::new("{tenant: {attributes: [app.tenant]}}", CATALOG);
        let with_owner = json!({"litellm.call_id": "c", "metadata.user_api_key_user_id": "owner"});
        whole.rig.pass(&from("litellm", [described(GATEWAYS_TRACE, 2, 0, with_owner)]));
        requests.iter().for_each(|request| whole.rig.pass(request));

        let amends = whole.rig.records("amend");
        assert_has(
            amends.iter().rfind(|amend| amend["trace_id"] == json!(trace_id(GATEWAYS_TRACE))).unwrap(),
            json!({"span_ids": [span_id(2)], "user_id": "ann", "agent_name": "planner", "dimensions": {"tenant": "acme"},
                "replaces": ["user_id", "dimensions.tenant"]}),
        );
        assert_has(&whole.rig.records("task")[0], json!({"responses": 1, "cost_usd": 0.00035}));
        let metrics = Scrape(whole.metrics.render());
        assert_eq!(metrics.sum("spanloom_entity_cost_usd_total", &[r#"entity="Planner""#]), 0.00035);
        let [document] = &whole.documents()[..] else { panic!("{:#?}", whole.documents()) };
        assert_has(document, json!({"user_id": "ann", "dimensions": {"tenant": "acme"}}));
        assert_has(&document["totals"], json!({"calls": 1}));
    }
}

#[test]
fn a_response_that_a_second_tenant_is_given_stays() {
    let mut rig = Whole::new("{tenant: {attributes: [app.tenant]}}", "[]").rig;
    for (trace, tenant) in [(1, "acme"), (2, "bolt")] {
        rig.pass(&from("app", [described(trace, 2, 0, json!({"app.tenant": tenant}))]));
    }
    assert_has(&rig.response(2), json!({"cost_usd": 0.0, "estimate_reasons": ["repeated_response"]}));
}
