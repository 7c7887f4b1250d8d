//! Tasks across traces.

use serde_json::json;

use crate::rig::{Rig, assert_has};
use crate::turn::{ROOT, Turn, request, span};

#[test]
fn the_outcome_sums_up_every_trace_of_the_task_once() {
    let part =
        |trace, task: &str| Turn::quoting(trace, &[]).on_root(json!({"app.task.id": task, "app.task.type": "refund"}));
    let outcome = request([span(
        4,
        ROOT,
        0,
        json!({"app.task.id": "a", "app.task.type": "refund", "app.task.outcome": "failed"}),
    )]);
    let mut rig = Rig::after(&[part(1, "a"), part(2, "b"), part(1, "a")]);
    // The last part comes just after the outcome, as from another partition.
    rig.send(&outcome);
    rig.pass(&part(3, "a").request());
    rig.pass(&outcome);
    let [task] = &rig.records("task")[..] else { panic!("{:?}", rig.records("task")) };
    let cost = 2.0 * rig.response(1)["cost_usd"].as_f64().unwrap();
    assert_has(
        task,
        json!({
            "task_id": "a", "task_type": "refund", "outcome": "failed", "traces": 3, "responses": 2,
            "input_tokens": 20, "output_tokens": 4, "cost_usd": cost, "duration_ms": 180_900.0,
        }),
    );
    assert!(rig.records("span").iter().all(|span| span["error"] == false));
}
