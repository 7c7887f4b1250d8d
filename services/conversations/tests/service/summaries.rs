use std::sync::atomic::Ordering;

use serde_json::{Value, json};
use spanloom_conversations::ConversationsSettings;
use spanloom_model::version::LaterVersion;
use spanloom_runner::{Accepted, Failure, Topic};

use crate::rig::*;

const KEY: &str = "default/default/c";

fn records() -> Vec<Value> {
    vec![
        call(1, &["u:  Hello\nthere", "a:1"]).and(json!({"anonymous_id": "visitor", "agent_name": "greeter"})),
        call(2, &["u:2"]).follows(1).failed(),
        span(2).failed(),
        call(3, &["u:2", "a:2"])
            .follows(1)
            .in_trace(2)
            .and(json!({"user_id": "u", "agent_name": "seller", "model": "n"})),
        feedback(4, "thumbs_down"),
    ]
}

#[test]
fn a_summary_has_the_totals() {
    let summary = &Rig::with(&records()).topic[KEY];
    let totals = json!({
        "turns": 2, "calls": 3, "errors": 1, "input_tokens": 20, "output_tokens": 4,
        "feedback": 1, "positive_feedback": 0, "negative_feedback": 1, "cost_usd": 0.2,
    });
    let wanted = json!({
        "totals": totals, "title": "Hello there", "user_id": "u", "anonymous_id": "visitor",
        "agents": ["greeter", "seller"], "models": ["m", "n"],
    });
    assert_eq!(summary.clone().and(wanted), *summary);
    assert_eq!(Rig::with(&[call(1, &[]).failed()]).topic[KEY]["totals"]["cost_usd"], Value::Null);
}

#[test]
fn a_chat_in_one_trace_has_as_many_turns_as_questions() {
    let calls = [call(1, &["u:1", "c:t"]), call(2, &["r:t", "a:1"]).follows(1), call(3, &["u:2", "a:2"]).follows(2)];
    assert_eq!(Rig::with(&calls.map(|call| call.in_trace(1))).topic[KEY]["totals"]["turns"], 2);
}

#[test]
fn redelivery_changes_nothing_and_is_counted() {
    let mut rig = Rig::with(&records());
    let before = (rig.contents(), std::mem::take(&mut rig.topic));
    rig.now -= 1_000;
    rig.feed(&records());
    assert_eq!((rig.contents(), rig.topic.clone()), before, "the summary goes out again, as the first may be aborted");
    let count = |name: &str| rig.counts[&format!("spanloom_items_{name}_total record")];
    assert_eq!((count("in"), count("out"), count("duplicate")), (10, 6, 4));
}

#[test]
fn a_fault_at_any_round_trip_is_made_good() {
    let records = [&records()[..], &[call(5, &["u:3"]).named("b")], &merge("b", "c")].concat();
    let clean = Rig::with(&records);
    for round_trip in 1.. {
        let mut rig = Rig::new(&ConversationsSettings::default());
        rig.store.fail_at.store(round_trip, Ordering::Relaxed);
        rig.feed(&records);
        if rig.store.fail_at.swap(0, Ordering::Relaxed) > 0 {
            return assert!(round_trip > 7);
        }
        assert_eq!((rig.contents(), &rig.topic), (clean.contents(), &clean.topic), "round trip {round_trip}");
        assert!(rig.reader.usage().unwrap().bytes > 0);
    }
}

#[test]
fn a_merged_id_gets_a_tombstone_and_its_later_turns_reach_the_survivor() {
    let mut rig = Rig::with(&[call(1, &["u:1"]), call(2, &["u:2"]).named("b")]);
    assert_eq!(rig.topic["default/default/b"]["id"], "b");
    rig.feed(&merge("b", "c")[..1]);
    rig.feed(&[call(3, &["u:3"]).named("b")]);
    assert_eq!(rig.topic["default/default/b"], Value::Null);
    assert_eq!(rig.topic[KEY]["totals"]["calls"], 3);
}

#[test]
fn a_consumer_corrects_a_summary_that_another_has_outdated() {
    let mut slow = Rig::with(&[call(1, &["u:1"]).named("b"), merge("b", "c")[0].clone()]);
    Rig::on(slow.store.clone(), &ConversationsSettings::default()).feed(&[call(2, &["u:2"])]);
    slow.feed(&[]);
    assert_eq!(slow.topic[KEY]["totals"]["calls"], 2);
    slow.topic.clear();
    slow.feed(&[]);
    assert!(slow.topic.is_empty(), "once it is right, nothing more is published");
}

#[test]
fn only_clear_feedback_has_a_sentiment() {
    let cases = [
        ("thumbs_up", json!({}), "positive"),
        ("Thumbs Down", json!({"value": 1}), "negative"),
        ("helpful", json!({"value": false}), "negative"),
        ("answer", json!({"value": -1}), "negative"),
        ("user-feedback", json!({"value": 1}), "positive"),
        ("note", json!({"properties": {"sentiment": "negative"}}), "negative"),
        ("stars", json!({"value": 1}), ""),
        ("correct", json!({"kind": "evaluation", "value": 0.2, "label": "fail"}), "negative"),
        ("correct", json!({"kind": "evaluation", "value": 0.2}), ""),
        ("like", json!({"kind": "event"}), ""),
    ];
    for (name, fields, sentiment) in cases {
        let document = Rig::with(&[feedback(1, name).and(fields)]).get("conversations/c");
        assert_eq!(texts(&document["feedback"], "sentiment"), [sentiment], "{name}");
    }
}

#[test]
fn a_bad_record_is_refused_without_being_quoted() {
    let mut rig = Rig::with(&[]);
    for payload in [String::new(), "private".into(), call(1, &[]).and(json!({"input_tokens": "private"})).to_string()] {
        let Err(Failure::Rejected(rejection)) = rig.accept(Topic::Records, payload.as_bytes()) else {
            panic!("{payload}")
        };
        assert!(rejection.detail.starts_with("not a record") && !rejection.detail.contains("private"));
    }
    let later = rig.accept(Topic::Records, br#"{"schema": 2}"#);
    assert!(matches!(later, Err(Failure::Fatal(LaterVersion { found: 2, .. }))));
    assert!(matches!(rig.accept(Topic::Records, record("novelty", 1).to_string().as_bytes()), Ok(Accepted::Done)));
    assert!(matches!(rig.accept(Topic::Spans, b"\n\xff spanloom.response.id"), Ok(Accepted::Done)));

    rig.feed(&[call(1, &[]).and(json!({"messages": [{"role": "narrator"}, messages(&["a:1"])[0]]}))]);
    let document = rig.get("conversations/c");
    assert_eq!(
        (lines(&document["messages"]), &document["messages"][0]["calls"][0]["truncated"]),
        (vec!["a:1".into()], &json!(true))
    );
}

#[test]
fn the_last_revision_of_feedback_holds_in_any_order_and_across_a_merge() {
    let first = feedback(4, "thumbs_up").named("b");
    let change = |revision: u64, name| {
        feedback(4 + revision, name)
            .and(json!({"type": "feedback_change", "feedback_id": first["id"], "revision": revision}))
    };
    let (second, third) = (change(1, "vote"), change(2, "thumbs_down"));
    for order in [[&first, &second, &third], [&first, &third, &second], [&third, &second, &third]] {
        let mut rig = Rig::with(&[&[call(1, &["u:1"]), call(2, &["u:2"]).named("b")], &merge("b", "c")[..]].concat());
        order.into_iter().for_each(|record| rig.feed(std::slice::from_ref(record)));
        let totals = &rig.topic[KEY]["totals"];
        assert_eq!([&totals["feedback"], &totals["positive_feedback"], &totals["negative_feedback"]], [1, 0, 1]);
        assert_eq!(texts(&rig.get("conversations/c")["feedback"], "name"), ["thumbs_down"]);
        assert_eq!([rig.listed("feedback=positive").len(), rig.listed("feedback=negative").len()], [0, 1]);
    }
}

#[test]
fn a_chain_of_merges_costs_the_same_for_each_link_and_sums_up_rightly() {
    let name = |number: u64| format!("c{number:03}");
    let mut rig = Rig::with(&[call(300, &["u:1"]).named(&name(300))]);
    let [_, early, _, late] = [250, 200, 150, 100].map(|first| {
        for number in (first..first + 50).rev() {
            rig.feed(
                &[&[call(number, &["u:1"]).named(&name(number))], &merge(&name(number + 1), &name(number))[..]]
                    .concat(),
            );
        }
        rig.store.traffic.swap(0, Ordering::Relaxed)
    });
    assert!(late < early * 5 / 4, "{early} bytes, and then {late}");

    // A record under the oldest ID, and one after the subtotals are due for renewal.
    rig.feed(&[call(1, &["u:late"]).named(&name(300))]);
    assert_eq!(rig.topic["default/default/c100"]["totals"]["calls"], 202);
    rig.now += 10 * 86_400_000;
    rig.feed(&[call(2, &["u:later"]).named(&name(100))]);
    assert_eq!(rig.topic["default/default/c100"], rig.get("conversations")["conversations"][0]);
    assert_eq!(rig.topic.values().filter(|summary| !summary.is_null()).count(), 1);
}

#[test]
fn a_list_is_filtered_by_dimensions_and_amendments_reach_it_and_the_trace() {
    let amend = record("amend", 1).and(json!({
        "id": id(9), "trace_id": id(1), "span_ids": [span(1)["span_id"]], "agent_name": "late", "user_id": "ann", "dimensions": {"tenant": "acme"},
    }));
    let other = call(2, &["u:2"]).named("b").and(json!({"dimensions": {"tenant": "acme", "plan": "pro"}}));
    let unnamed = |record: Value| record.and(json!({"user_id": null}));
    let rig = Rig::with(&[unnamed(call(1, &["u:1"])), unnamed(span(1)), other, amend]);
    assert_eq!(rig.listed("dimension.tenant=acme"), ["b", "c"]);
    assert_eq!(rig.listed("dimension.tenant=acme&dimension.plan=pro"), ["b"]);
    assert_eq!(rig.listed("dimension.plan=acme"), [""; 0]);
    assert_eq!(rig.listed("user=ann&agent=late"), ["c"]);
    let trace = rig.get(&format!("traces/{}", span(1)["trace_id"].as_str().unwrap()));
    assert_eq!([&trace["spans"][0]["user_id"], &trace["calls"][0]["agent_name"]], ["ann", "late"]);
}
