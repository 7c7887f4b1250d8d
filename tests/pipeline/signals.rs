//! Feedback, events and evaluations, joined to their targets.

use serde_json::{Value, json};
use spanloom_config::units::Period;
use spanloom_model::record::Link;
use spanloom_otlp::build::{LogBuilder, export_request};
use spanloom_runner::{Tally, Topic};

use crate::rig::{Rig, Whole, assert_has};
use crate::turn::{CALL, ROOT, Turn, event, request, span, span_id, time, trace_id};

fn thumbs(mut fields: Value) -> Vec<u8> {
    fields["name"] = json!("thumbs");
    fields.to_string().into()
}

fn with_two_conversations() -> Rig {
    let turn = |trace, id: &str| {
        Turn::quoting(trace, &[])
            .on_root(json!({"user.id": "ann", "gen_ai.conversation.id": id, "gen_ai.agent.name": id}))
    };
    Rig::after(&[turn(1, "one"), turn(2, "two")])
}

fn only_signal(rig: &Rig) -> Value {
    let [signal] = &rig.records("feedback")[..] else { panic!("{:?}", rig.records("feedback")) };
    signal.clone()
}

#[test]
fn the_most_exact_target_wins() {
    let cases = [
        (json!({"response_id": "r1-2", "trace_id": trace_id(2), "conversation_id": "two"}), "response", Some("r1-2")),
        (json!({"trace_id": trace_id(1), "span_id": span_id(CALL), "conversation_id": "two"}), "span", Some("r1-2")),
        (json!({"trace_id": trace_id(1), "span_id": span_id(ROOT)}), "span", Some("r1-2")),
        (json!({"trace_id": trace_id(1), "conversation_id": "two"}), "trace", Some("r1-2")),
        (json!({"conversation_id": "one"}), "conversation", None),
    ];
    for (target, joined_by, response) in cases {
        let mut rig = with_two_conversations();
        rig.pass(&thumbs(target));
        let agent = response.map(|_| "one");
        assert_has(
            &only_signal(&rig),
            json!({"joined_by": joined_by, "conversation_id": "one", "response_id": response, "user_id": "ann", "agent_name": agent}),
        );
    }
}

#[test]
fn a_signal_that_names_only_a_user_has_no_conversation() {
    let mut rig = with_two_conversations();
    rig.pass(&event("checkout", 3, json!({"identity.user.id": "ann", "properties.total": 12})));
    assert_has(
        &only_signal(&rig),
        json!({"kind": "event", "name": "checkout", "joined_by": "user", "conversation_id": null, "properties": {"total": 12}}),
    );
}

#[test]
fn an_early_signal_waits_without_blocking_and_is_never_dropped() {
    let mut rig = with_two_conversations();
    ["never", "r3-2", "r1-2"].iter().for_each(|id| rig.pass(&thumbs(json!({"response_id": id}))));
    assert_has(&only_signal(&rig), json!({"response_id": "r1-2"}));
    rig.pass(&Turn::quoting(3, &[]).request());
    assert_has(
        &rig.records("feedback")[1],
        json!({"joined_by": "response", "response_record_id": rig.response(3)["id"]}),
    );
    rig.wait(Period::hours(1));
    assert_has(
        &rig.records("feedback")[2],
        json!({"joined_by": "unmatched", "response_id": "never", "conversation_id": null}),
    );
}

#[test]
fn a_repeat_is_known_by_its_id_within_its_project() {
    let mut rig = with_two_conversations();
    let signal = |value| thumbs(json!({"id": "same", "value": value, "response_id": "r1-2"}));
    rig.send_to("other", &signal(3));
    [1, 1].into_iter().for_each(|value| rig.pass(&signal(value)));
    rig.pipeline.finish().unwrap();
    let signals = rig.records("feedback");
    assert_eq!((signals.len(), rig.pipeline.total("feedback", Tally::duplicates("signal"))), (2, 1));
    assert_has(&signals[0], json!({"project": "default", "value": 1, "conversation_id": "one"}));
    assert_has(&signals[1], json!({"project": "other", "joined_by": "unmatched", "user_id": null}));
}

#[test]
fn the_trace_decides_between_answers_with_one_id() {
    let mut rig =
        Rig::after(&[1, 2].map(|trace| Turn::quoting(trace, &[]).on_call(json!({"gen_ai.response.id": "cached"}))));
    rig.pass(&thumbs(json!({"response_id": "cached", "trace_id": trace_id(1)})));
    assert_has(&only_signal(&rig), json!({"joined_by": "response", "response_record_id": rig.response(1)["id"]}));
}

#[test]
fn merges_are_followed_days_later() {
    let mut rig = Rig::after(&[Turn::quoting(2, &[1]), Turn::quoting(1, &[])]);
    rig.wait(Period::days(3));
    rig.pass(&thumbs(json!({"response_id": "r2-2"})));
    assert_ne!(rig.response(1)["conversation_id"], rig.response(2)["conversation_id"]);
    assert_has(&only_signal(&rig), json!({"conversation_id": rig.response(1)["conversation_id"]}));
}

#[test]
fn an_evaluation_keeps_its_evidence_in_every_form_and_fails_no_span() {
    let result = json!({
        "gen_ai.evaluation.name": "grounded", "gen_ai.evaluation.score.value": 0.25, "gen_ai.evaluation.score.label": "fail",
        "gen_ai.evaluation.explanation": "No source says so.", "app.evaluator.name": "judge", "app.evaluator.version": "3",
        "app.rubric.version": "7", "app.evidence.refs": ["doc-1", "doc-2"],
    });
    let (name, turn) = ("gen_ai.evaluation.result", Turn::quoting(1, &[]));
    let log = LogBuilder::new(name, time(2, 0)).context(Some(trace_id(1)), Some(span_id(CALL))).attributes(&result);
    let forms = [
        [turn.request(), export_request(&json!({}), "judge", &[log.build()])],
        [request([turn.call(CALL, ROOT).event(name, time(1, 0), &result)]), request([turn.root()])],
        [
            request([span(2, ROOT, 0, result).link(Link { trace_id: trace_id(1), span_id: span_id(CALL) })]),
            turn.request(),
        ],
    ];
    for form in forms {
        let mut rig = Rig::new();
        form.iter().for_each(|payload| rig.pass(payload));
        assert_has(
            &only_signal(&rig),
            json!({
                "kind": "evaluation", "response_id": "r1-2", "criterion": "grounded", "score": 0.25, "label": "fail",
                "explanation": "No source says so.", "evaluator": "judge", "evaluator_version": "3", "rubric_version": "7",
                "evidence_refs": ["doc-1", "doc-2"],
            }),
        );
        assert!(rig.records("span").iter().all(|span| span["error"] == false));
    }
}

#[test]
fn an_ordinary_log_is_no_signal_and_passes_through() {
    let log =
        LogBuilder::new("cart.updated", time(1, 0)).body(&json!("thumbs up")).attributes(&json!({"user.id": "ann"}));
    let (mut rig, logs) = (Rig::new(), export_request(&json!({}), "app", &[log.build()]));
    rig.pass(&logs);
    assert_eq!(rig.written(Topic::Logs)[0].payload, logs);
    assert!(rig.written(Topic::Records).is_empty());
}

#[test]
fn a_change_of_mind_is_a_record_of_its_own_and_totals_hold_the_last() {
    let mut whole = Whole::new("{}", "[]");
    whole.rig.pass(&Turn::quoting(1, &[]).request());
    let mut totals_after = |signal: Value| {
        whole.rig.pass(signal.to_string().as_bytes());
        let document = &whole.documents()[0];
        let totals = &document["totals"];
        assert_eq!(totals["feedback"], document["feedback"].as_array().unwrap().len());
        json!([totals["feedback"], totals["positive_feedback"], totals["negative_feedback"]])
    };
    let vote = |value| json!({"id": "vote", "name": "thumbs", "value": value, "response_id": "r1-2"});
    assert_eq!(totals_after(vote("1")), json!([1, 1, 0]));
    assert_eq!(totals_after(vote("-1")), json!([1, 0, 1]));
    assert_eq!(totals_after(vote("-1")), json!([1, 0, 1]));
    assert_eq!(totals_after(json!({"id": "vote", "withdrawn": true})), json!([0, 0, 0]));

    let rig = &whole.rig;
    let ([first], [changed, withdrawn]) = (&rig.records("feedback")[..], &rig.records("feedback_change")[..]) else {
        panic!("one signal and two changes")
    };
    assert_has(
        changed,
        json!({"feedback_id": first["id"], "revision": 1, "value": -1, "previous_value": 1, "withdrawn": null}),
    );
    assert_has(
        withdrawn,
        json!({"revision": 2, "name": "thumbs", "withdrawn": true, "response_id": "r1-2", "user_id": "ann"}),
    );
    let scrape = spanloom_testkit::Scrape(whole.metrics.render());
    assert_eq!(scrape.sum("spanloom_feedback_total", &[]), 1.0);
    assert_eq!(scrape.sum("spanloom_feedback_changes_total", &[r#"value="withdrawn""#, r#"previous_value="-1""#]), 1.0);
}
