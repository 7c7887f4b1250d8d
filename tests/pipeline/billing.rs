//! Totals hold each call once, across traces and flushes.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use spanloom_config::units::Period;
use spanloom_model::Tenant;
use spanloom_otlp::build::{SpanBuilder, export_request};
use spanloom_runner::{Submission, Topic};

use crate::rig::{Rig, Whole, assert_has};
use crate::turn::{ROOT, Turn, history, request, span, time};

pub const UNIQUE_ID: &str = "resp_68a1f0c2d9e84b7aa1c35e7d90b2f461";

/// A call to gpt-4o, whose input costs $2.50 a million. It runs for most of its `second`.
pub fn call(trace: u32, number: u64, parent: u64, second: i64, tokens: u64, more: Value) -> SpanBuilder {
    let mut attributes = json!({
        "gen_ai.operation.name": "chat", "gen_ai.provider.name": "openai", "gen_ai.request.model": "gpt-4o",
        "gen_ai.usage.input_tokens": tokens, "gen_ai.usage.output_tokens": 0,
    });
    attributes.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    span(trace, number, parent, attributes).times(time(0, second * 1_000), time(0, second * 1_000 + 900))
}

pub fn by(scope: &str, span: SpanBuilder) -> Vec<u8> {
    export_request(&json!({"service.name": "shop"}), scope, &[span.build()])
}

pub fn with_id(id: &str) -> Value {
    json!({"gen_ai.response.id": id})
}

/// Each request has left before the next comes.
pub fn after(requests: impl IntoIterator<Item = Vec<u8>>) -> Rig {
    let mut rig = Rig::new();
    requests.into_iter().for_each(|request| rig.pass(&request));
    rig
}

fn tokens(rig: &Rig) -> Vec<u64> {
    rig.records("response").iter().map(|response| response["input_tokens"].as_u64().unwrap_or(0)).collect()
}

#[test]
fn a_chain_of_calls_is_counted_whole_however_long() {
    for (case, seconds_apart) in [("one after another", 1), ("all at once, under IDs of their own", 0)] {
        let link = |number: u64| {
            call(1, number, number - 1, number as i64 * seconds_apart, number, with_id(&format!("r{number}")))
        };
        assert_eq!(tokens(&after([request((1..=1_100).map(link))])).iter().sum::<u64>(), 1_100 * 1_101 / 2, "{case}");
    }
}

#[test]
fn a_call_beneath_another_is_its_own_if_it_barely_overlaps_or_has_a_sibling_model() {
    let outer = || call(1, 2, 0, 0, 100, json!({}));
    let overlapping = call(1, 3, 2, 0, 70, json!({})).times(time(0, 899), time(0, 1_800));
    let smaller = call(1, 3, 2, 0, 70, json!({"gen_ai.request.model": "gpt-4o-mini"}));
    for inner in [overlapping, smaller] {
        assert_eq!(tokens(&after([request([outer(), inner])])).iter().sum::<u64>(), 170);
    }
}

#[test]
fn a_wrappers_total_is_priced_as_its_calls_even_if_it_comes_late() {
    let inner = |number, model: &str| {
        let attributes = json!({"gen_ai.request.model": model, "gen_ai.usage.input_tokens": null, "gen_ai.usage.output_tokens": null});
        call(1, number, ROOT, number as i64, 0, attributes)
    };
    let wrapper = || {
        let attributes = json!({"gen_ai.operation.name": "invoke_agent", "gen_ai.request.model": null, "gen_ai.usage.output_tokens": 10});
        call(1, ROOT, 0, 0, 100, attributes).times(time(0, 0), time(0, 9_000))
    };
    let late = after([request([inner(2, "gpt-4o"), inner(3, "gpt-4o")]), request([wrapper()])]);
    assert_has(late.records("response").last().unwrap(), json!({"cost_usd": 0.00035, "cost_source": "list"}));
    let mixed = after([request([inner(2, "gpt-4o-mini"), inner(3, "gpt-4o"), wrapper()])]);
    assert_has(&mixed.records("response")[1], json!({"cost_usd": 0.00035, "estimate_reasons": ["summed_usage"]}));
}

#[test]
fn a_response_id_makes_two_descriptions_one_only_with_more_in_common() {
    // The ID, and then the second description's instrumentation, second and tokens. The first is `client`, 0 and 100.
    let cases: [(_, _, _, _, _, &[u64]); 6] = [
        ("a gateway's trace", UNIQUE_ID, "gateway", 0, 100, &[100]),
        ("read again", UNIQUE_ID, "client", 50, 100, &[100]),
        ("a server that always gives one ID", UNIQUE_ID, "client", 50, 70, &[100, 70]),
        ("a short ID, and a gateway's trace", "chatcmpl-417", "gateway", 0, 100, &[100]),
        ("a short ID, later", "chatcmpl-417", "gateway", 50, 100, &[100, 100]),
        ("a short ID, twice at once", "chatcmpl-417", "client", 0, 100, &[100, 100]),
    ];
    for (case, id, scope, second, count, wanted) in cases {
        for trace in [1, 2] {
            let rig = after([
                by("client", call(1, 2, 0, 0, 100, with_id(id))),
                by(scope, call(trace, 3, 0, second, count, with_id(id))),
            ]);
            assert_eq!(tokens(&rig), wanted, "{case}, in trace {trace}");
        }
    }
}

#[test]
fn a_poll_with_no_usage_does_not_hide_the_reading_that_has_it() {
    let polled =
        json!({"gen_ai.response.id": UNIQUE_ID, "gen_ai.usage.input_tokens": null, "gen_ai.usage.output_tokens": null});
    let reading = |trace, more: &Value| by("client", call(trace, 2, 0, trace.into(), 100, more.clone()));
    let rig = after([
        reading(1, &polled),
        reading(2, &polled),
        reading(3, &with_id(UNIQUE_ID)),
        reading(4, &with_id(UNIQUE_ID)),
    ]);
    assert_eq!(tokens(&rig), [0, 100]);
}

#[test]
fn the_apps_trace_names_the_user_of_a_call_that_its_gateway_has_counted() {
    let of_app =
        json!({"gen_ai.response.id": UNIQUE_ID, "user.id": "ann", "app.task.id": "job", "app.task.outcome": "done"});
    let rig =
        after([by("gateway", call(1, 2, 0, 0, 100, with_id(UNIQUE_ID))), by("client", call(2, 3, 0, 0, 100, of_app))]);
    let ([response], [amend]) = (&rig.records("response")[..], &rig.records("amend")[..]) else {
        panic!("one of each")
    };
    assert_has(amend, json!({"trace_id": response["trace_id"], "span_ids": [response["span_id"]], "user_id": "ann"}));
    assert_eq!(rig.conversation(amend), rig.conversation(response));
    assert_has(&rig.records("task")[0], json!({"responses": 1, "cost_usd": 0.00025}));
}

#[test]
fn a_chat_through_a_gateway_with_traces_of_its_own_has_its_whole_transcript() {
    for is_gateway_first in [true, false] {
        let mut whole = Whole::new("{}", "[]");
        for (trace, earlier) in [(1, &[][..]), (2, &[1]), (3, &[1, 2])] {
            let id = with_id(&format!("{UNIQUE_ID}{trace}"));
            let of_gateway = call(trace + 100, 2, 0, 0, 10, id.clone()).times(time(trace, 2_100), time(trace, 2_800));
            let mut requests = [Turn::quoting(trace, earlier).on_call(id).request(), by("gateway", of_gateway)];
            requests.rotate_left(usize::from(is_gateway_first));
            requests.iter().for_each(|request| whole.rig.pass(request));
        }
        let [document] = &whole.documents()[..] else { panic!("{:#?}", whole.documents()) };
        let parts = |messages: &[Value]| Value::from_iter(messages.iter().map(|message| message["parts"].clone()));
        assert_eq!(parts(document["messages"].as_array().unwrap()), parts(&history(&[1, 2, 3])));
        assert_has(&document["totals"], json!({"turns": 3, "calls": 3, "input_tokens": 30}));
        assert_has(document, json!({"user_id": "ann"}));
    }
}

#[test]
fn a_response_that_a_second_person_is_given_stays_and_costs_nothing() {
    let of = |user: &str| json!({"gen_ai.response.id": UNIQUE_ID, "user.id": user});
    let rig = after([by("client", call(1, 2, 0, 0, 100, of("ann"))), by("client", call(2, 2, 0, 50, 100, of("bob")))]);
    assert_has(
        &rig.response(2),
        json!({"user_id": "bob", "cache_hit": true, "input_tokens": 0, "cost_usd": 0.0, "estimate_reasons": ["repeated_response"]}),
    );
    assert_eq!(rig.groups(), [[1], [2]]);
}

#[test]
fn the_providers_client_wins_where_a_framework_disagrees() {
    let client = |parent| by("opentelemetry.instrumentation.openai_v2", call(1, 3, parent, 0, 100, with_id(UNIQUE_ID)));
    for (case, parent) in [("beneath the framework", 2), ("beside it", ROOT)] {
        let mut rig = Rig::new();
        rig.send(&by(
            "framework",
            call(1, 2, ROOT, 0, 130, json!({"gen_ai.response.id": UNIQUE_ID, "gen_ai.agent.name": "a"})),
        ));
        rig.send(&client(parent));
        rig.pass(&request([span(1, ROOT, 0, json!({}))]));
        assert_eq!(tokens(&rig), [100], "{case}");
    }
}

#[test]
fn the_owner_of_a_key_is_the_user_only_where_the_trace_names_none() {
    let mut rig = Rig::new();
    for (trace, attributes) in [
        (1, json!({})),
        (2, json!({"user.id": "ann"})),
        (3, json!({"litellm.call_id": "c", "metadata.user_api_key_user_id": "bob"})),
        (4, json!({"litellm.call_id": "c", "metadata.user_api_key_user_id": "default_user_id"})),
        (5, json!({"user_id": "cy"})),
    ] {
        let payload = &request([call(trace, 2, 0, 0, 100, attributes)]);
        let headers = &[(Tenant::KEY_OWNER_HEADER, &b"owner"[..])];
        rig.pipeline
            .submit(&Submission {
                topic: Topic::SpanInput,
                origin: "test",
                offset: 0,
                headers,
                payload,
                ingested: rig.now,
            })
            .unwrap();
    }
    rig.pipeline.finish().unwrap();
    let users = [1, 2, 3, 4, 5].map(|trace| rig.response(trace)["user_id"].clone());
    assert_eq!(users, ["owner", "ann", "bob", "owner", "cy"]);
}

#[test]
fn a_sampled_traces_weight_is_on_its_records_and_changes_no_count() {
    let sampled = call(1, 2, ROOT, 0, 100, json!({})).trace_state("ot=th:c");
    let rig = after([request([sampled, span(1, ROOT, 0, json!({}))]), request([call(2, 2, 0, 0, 100, json!({}))])]);
    assert_has(&rig.response(1), json!({"sample_weight": 4.0, "input_tokens": 100, "cost_usd": 0.00025}));
    assert_has(&rig.response(2), json!({"sample_weight": null}));
}

/// The requests, one span each, that tell of `tokens` in one of the ways that are easy to count wrongly.
fn told_in_way(way: u32, trace: u32, tokens: u64) -> Vec<Vec<u8>> {
    let id = format!("chatcmpl-Bq7x2LmN0pRs{trace:04}");
    let client = |trace, number, parent, second, tokens, more| {
        by("openai.client", call(trace, number, parent, second, tokens, more))
    };
    let plain = || json!({});
    let lasting = |span: SpanBuilder| span.times(time(0, 0), time(0, 9_000));
    let agent =
        |tokens| by("app", lasting(call(trace, ROOT, 0, 0, tokens, json!({"gen_ai.operation.name": "invoke_agent"}))));
    let no_usage = || json!({"gen_ai.usage.input_tokens": null, "gen_ai.usage.output_tokens": null});
    let third = tokens / 3;
    match way {
        0 => Vec::from_iter((1..=3).map(|number| client(trace, number, number - 1, number as i64, third, plain()))),
        1 => vec![
            by("framework", lasting(call(trace, ROOT, 0, 0, tokens, plain()))),
            client(trace, 2, ROOT, 1, tokens, with_id(&id)),
        ],
        2 => vec![
            agent(tokens),
            client(trace, 2, ROOT, 1, third, plain()),
            client(trace, 3, ROOT, 2, 2 * third, plain()),
        ],
        3 => vec![agent(tokens), client(trace, 2, ROOT, 1, 0, no_usage()), client(trace, 3, ROOT, 2, 0, no_usage())],
        4 => vec![
            client(trace, 2, 0, 1, tokens, with_id(&id)),
            by("gateway", call(trace + 100, 2, 0, 1, tokens, with_id(&id))),
        ],
        5 => Vec::from_iter(
            [(0, 2), (0, 3), (100, 4)].map(|(other, at)| client(trace + other, at, 9, at as i64, tokens, with_id(&id))),
        ),
        6 => {
            let hit = json!({"gen_ai.response.id": id, "litellm.cache_hit": true});
            vec![
                by("litellm", call(trace, 2, 0, 1, tokens, with_id(&id))),
                by("litellm", call(trace + 100, 2, 0, 7, tokens, hit)),
            ]
        }
        7 => {
            let poll = |other: u32, mut more: Value| {
                more["gen_ai.response.id"] = json!(id);
                client(trace + 100 * other, 2, 0, (3 * other).into(), tokens, more)
            };
            vec![poll(0, no_usage()), poll(1, plain()), poll(2, plain()), poll(3, plain())]
        }
        8 => vec![
            client(trace, 2, 0, 1, tokens, json!({"gen_ai.response.id": id, "gen_ai.request.model": "alias"})),
            by("gateway", call(trace + 100, 2, 0, 1, tokens, with_id(&id))),
        ],
        9 => {
            let without_input = json!({"gen_ai.response.id": id, "gen_ai.usage.input_tokens": null});
            vec![
                client(trace, 2, 0, 1, 0, without_input),
                by("gateway", call(trace + 100, 2, 0, 1, tokens, with_id(&id))),
            ]
        }
        _ => Vec::from_iter(
            (0..3).map(|other| client(trace + 100 * other, 2, 0, (3 * other).into(), third, with_id("chatcmpl-417"))),
        ),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    /// Every span may come twice, and long after the rest of its trace has left.
    #[test]
    fn totals_depend_on_neither_order_nor_batching_nor_repeats(seed: u64, pauses in 0..=100_u32) {
        let mut random = fastrand::Rng::with_seed(seed);
        let counts = Vec::from_iter((0..11).map(|_| 3 * random.u64(1..10_000)));
        let mut requests = Vec::from_iter((0..).zip(&counts).flat_map(|(way, tokens)| told_in_way(way, way + 1, *tokens)));
        requests.extend(requests.clone().into_iter().filter(|_| random.u32(..4) == 0));
        random.shuffle(&mut requests);
        let mut rig = Rig::new();
        for request in requests {
            rig.send(&request);
            if random.u32(..100) < pauses {
                rig.wait(Period::from_millis(random.u64(..60_000)));
            }
        }
        rig.pipeline.finish().unwrap();
        for (way, wanted) in (0..).zip(counts) {
            let of_way = |response: &Value| u32::from_str_radix(&response["trace_id"].as_str().unwrap()[24..], 16).unwrap() % 100 == way + 1;
            let responses = Vec::from_iter(rig.records("response").into_iter().filter(of_way));
            let sum = |field: &str| responses.iter().filter_map(|response| response[field].as_f64()).sum::<f64>();
            prop_assert_eq!(sum("input_tokens"), wanted as f64, "way {}", way);
            prop_assert!((sum("cost_usd") - wanted as f64 * 2.5e-6).abs() < 1e-9, "way {}", way);
        }
    }
}
