//! A run that outlasts `max_hold`, whose root says whose it is.

use serde_json::{Value, json};
use spanloom_config::units::Period;
use spanloom_otlp::build::export_request;
use spanloom_testkit::Scrape;

use crate::rig::{Rig, Whole, assert_has};
use crate::turn::{ROOT, Turn, request, span, span_id, time};

const CATALOG: &str = "- {name: Researcher, entityType: agent, matchingAttributeName: gen_ai.agent.name, matchingPatternType: value, matchingValue: researcher}";
const STEP: u64 = 5;

/// Twelve calls, a minute apart, beneath a step and the root. Those two come last, each after a pause.
fn long_run(on_root: Value) -> Whole {
    let mut whole = Whole::new("{tenant: {attributes: [app.tenant], metric_label: true}}", CATALOG);
    let rig = &mut whole.rig;
    for number in 10..22 {
        rig.send(&request([Turn::new(
            1,
            [json!({"role": "assistant", "parts": [{"type": "text", "content": format!("Step {number}.")}]})],
        )
        .call(number, STEP)]));
        (0..3).for_each(|_| rig.wait(Period::seconds(20)));
    }
    rig.pass(&request([span(1, STEP, ROOT, json!({"app.task.id": "job", "gen_ai.operation.name": "plan"}))]));
    let last = Turn::quoting(1, &[]).call(22, ROOT);
    rig.pass(&request([last, span(1, ROOT, 0, on_root).times(time(1, 0), time(1, 900_000))]));
    whole
}

fn root_of_researcher() -> Value {
    json!({
        "user.id": "ann", "app.tenant": "acme", "gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": "researcher",
        "gen_ai.conversation.id": "chat", "app.task.id": "job", "app.task.outcome": "done",
    })
}

/// A field of each response, as a reader who applies the amendments has it.
fn amended(rig: &Rig, pointer: &str) -> Vec<Value> {
    let amends = rig.records("amend");
    let of = |response: &Value| {
        let covering =
            amends.iter().filter(|amend| amend["span_ids"].as_array().unwrap().contains(&response["span_id"]));
        [response].into_iter().chain(covering).find_map(|record| record.pointer(pointer)).cloned().unwrap_or_default()
    };
    rig.records("response").iter().map(of).collect()
}

#[test]
fn all_of_its_spend_belongs_to_the_roots_user_agent_tenant_task_and_entity() {
    let whole = long_run(root_of_researcher());
    let rig = &whole.rig;
    assert_has(&rig.records("response")[0], json!({"user_id": null, "agent_name": null, "task_id": null}));
    for (pointer, wanted) in
        [("/user_id", "ann"), ("/agent_name", "researcher"), ("/dimensions/tenant", "acme"), ("/task_id", "job")]
    {
        assert_eq!(amended(rig, pointer), vec![json!(wanted); 13], "{pointer}");
    }
    assert_has(
        &rig.records("task")[0],
        json!({"responses": 13, "input_tokens": 130, "dimensions": {"tenant": "acme"}}),
    );
    let labels = [r#"entity="Researcher""#, r#"tenant="acme""#];
    assert_eq!(Scrape(whole.metrics.render()).sum("spanloom_entity_input_tokens_total", &labels), 130.0);
}

#[test]
fn it_is_one_turn_of_its_user_in_the_api() {
    let [document] = &long_run(root_of_researcher()).documents()[..] else { panic!("one conversation") };
    assert_has(
        document,
        json!({"id": "chat", "user_id": "ann", "agents": ["researcher"], "dimensions": {"tenant": "acme"}}),
    );
    assert_has(&document["totals"], json!({"turns": 1, "calls": 13}));
    let text = document.to_string();
    assert_eq!(
        (text.matches(r#""agent_name":"researcher""#).count(), text.matches(r#""agent_name":null"#).count()),
        (13, 0)
    );
}

#[test]
fn nothing_is_amended_twice_and_a_later_span_has_it_all() {
    let mut whole = long_run(root_of_researcher());
    let rig = &mut whole.rig;
    let before = rig.records("amend");
    rig.pass(&request([span(1, ROOT, 0, root_of_researcher())]));
    rig.pass(&request([span(1, 30, 10, json!({}))]));
    assert_eq!(rig.records("amend"), before);
    assert_has(rig.records("span").last().unwrap(), json!({"span_id": span_id(30), "agent_name": "researcher"}));
}

#[test]
fn the_roots_user_and_tenant_replace_a_keys_owner_and_the_resources_default() {
    let mut whole = Whole::new("{tenant: {attributes: [app.tenant]}}", CATALOG);
    let with_owner = json!({"litellm.call_id": "c", "metadata.user_api_key_user_id": "owner"});
    let call = Turn::quoting(1, &[]).on_call(with_owner).call(10, ROOT);
    for span in [call, span(1, ROOT, 0, root_of_researcher()).times(time(1, 0), time(1, 900_000))] {
        whole.rig.pass(&export_request(&json!({"app.tenant": "shared"}), "app", &[span.build()]));
    }
    assert_has(&whole.rig.response(1), json!({"user_id": "owner", "dimensions": {"tenant": "shared"}}));
    assert_has(
        &whole.rig.records("amend")[0],
        json!({"user_id": "ann", "dimensions": {"tenant": "acme"}, "replaces": ["user_id", "dimensions.tenant"]}),
    );
    let [document] = &whole.documents()[..] else { panic!("one conversation") };
    assert_has(document, json!({"id": "chat", "user_id": "ann", "dimensions": {"tenant": "acme"}}));
}

#[test]
fn a_root_that_says_nothing_amends_nothing() {
    let rig = long_run(json!({})).rig;
    // The step has brought the task.
    assert!(rig.records("amend").iter().all(|amend| amend["task_id"] == "job" && amend["totals"]["responses"] == 1));
    assert_eq!(rig.records("amend").len(), 12);
}

#[test]
fn an_agent_goes_only_to_its_own_descendants_and_replaces_no_other() {
    let call = |number, parent, agent: Option<&str>| {
        request([Turn::quoting(1, &[]).on_call(json!({"gen_ai.agent.name": agent})).call(number, parent)])
    };
    let mut rig = Rig::new();
    [call(10, 2, None), call(11, 2, Some("inner")), call(12, 3, None)].iter().for_each(|call| rig.pass(call));
    rig.pass(&request([span(1, 2, ROOT, json!({"gen_ai.agent.name": "outer", "user.id": "ann"}))]));
    assert_eq!(amended(&rig, "/agent_name"), [json!("outer"), json!("inner"), Value::Null]);
    assert_eq!(amended(&rig, "/user_id"), ["ann"; 3]);
}
