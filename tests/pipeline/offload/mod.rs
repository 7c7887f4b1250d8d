//! State that has moved from the store to Kafka gives the same results as state that has not.

mod formats;
mod late_input;
mod moving;
mod repeats;
mod topics;

use std::collections::BTreeMap;

use serde_json::{Value, json};
use spanloom_config::units::Period;
use spanloom_runner::Topic;

use crate::rig::Rig;
use crate::turn::{CALL, ROOT, Turn, request, span, span_id, trace_id};

use self::moving::Moving;

const TOOL: u64 = 3;

fn first_turn() -> Vec<u8> {
    let turn = Turn::quoting(1, &[]).on_root(json!({"user.id": "ann", "gen_ai.conversation.id": "chat"}));
    let tool = span(1, TOOL, ROOT, json!({"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "search"}));
    request([turn.call(CALL, ROOT), tool, turn.root()])
}

fn signals() -> Vec<Value> {
    let targets = [
        json!({"response_id": "r1-2"}),
        json!({"response_id": "r1-2", "trace_id": trace_id(9)}),
        json!({"trace_id": trace_id(1)}),
        json!({"trace_id": trace_id(1), "span_id": span_id(CALL)}),
        json!({"trace_id": trace_id(1), "span_id": span_id(ROOT)}),
        json!({"trace_id": trace_id(1), "span_id": span_id(TOOL)}),
        json!({"trace_id": trace_id(1), "span_id": span_id(99)}),
        json!({"trace_id": trace_id(1), "response_id": "never"}),
        json!({"conversation_id": "chat"}),
        json!({"conversation_id": "chat", "response_id": "never"}),
        json!({"response_id": "never"}),
    ];
    let signal = |(number, mut target): (usize, Value)| {
        let fields = json!({"id": number.to_string(), "name": "up", "value": 1, "time": "2026-09-21T15:00:00Z"});
        target.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        target
    };
    let changes =
        [json!({"id": "0", "name": "up", "value": -1, "response_id": "r1-2", "time": "2026-09-21T15:01:00Z"})];
    targets.into_iter().enumerate().map(signal).chain(changes).collect()
}

fn by_id(rig: &Rig, kinds: &[&str]) -> BTreeMap<String, Value> {
    kinds.iter().flat_map(|kind| rig.records(kind)).map(|record| (record["id"].to_string(), record)).collect()
}

/// Each step is sent two hours after the one before. Returns the rig in which state has moved.
#[track_caller]
fn assert_same_as_in_the_store(steps: &[Vec<Vec<u8>>]) -> Moving {
    let (mut moving, mut staying) = (Moving::new(), Rig::new());
    for (number, step) in steps.iter().enumerate() {
        for rig in [&mut moving.rig, &mut staying] {
            step.iter().for_each(|payload| rig.pass(payload));
        }
        assert!(moving.let_two_hours_pass() > 0 || number > 0);
        staying.wait(Period::hours(2));
    }
    let kinds = ["span", "response", "amend", "merge", "feedback", "feedback_change"];
    assert_eq!(by_id(&moving.rig, &kinds), by_id(&staying, &kinds));
    assert_eq!(moving.rig.written(Topic::Records).len(), staying.written(Topic::Records).len());
    moving
}

fn encoded(signals: &[Value]) -> Vec<Vec<u8>> {
    signals.iter().map(|signal| signal.to_string().into()).collect()
}
