//! The time that the API takes to open a conversation, a trace and a call's prompt.

use std::time::Instant;

use serde_json::Value;
use spanloom_runner::Topic;
use spanloom_testkit::traffic::{Plan, Traffic, Workload};
use spanloom_testkit::{Deployment, http};

use crate::{Rig, median};

const SERVICES: [&str; 3] = ["labeler", "resolver", "conversations"];
const TURNS: usize = 10_000;
const REQUESTS: usize = 200;

type PathOf<'a> = &'a dyn Fn(&Value) -> String;

pub fn run(rig: &Rig) {
    for (workload, turns) in [(Workload::Agents, 6), (Workload::Chat, 200)] {
        let deployment = Deployment::new(&rig.spanloom, &rig.stack, 6, &[]);
        Rig::send(&deployment, &mut Traffic::new(Plan { turns, concurrency: 20, ..Plan::new(workload, 1) }), TURNS);
        let processes = SERVICES.map(|service| deployment.start(service));
        deployment.drain(&SERVICES);
        let api = format!("{}/api/v1", processes[2].logged_after("conversations on "));
        let mut calls = deployment.read_json(Topic::Records);
        calls.retain(|record| record["type"] == "response");
        fastrand::Rng::with_seed(1).shuffle(&mut calls);

        println!("{workload:?}, in conversations of about {turns} turns:");
        let text = |call: &Value, field: &str| call[field].as_str().unwrap().to_owned();
        let views: [(&str, PathOf<'_>); 3] = [
            ("conversation", &|call| format!("conversations/{}", text(call, "conversation_id"))),
            ("trace", &|call| format!("traces/{}", text(call, "trace_id"))),
            ("prompt", &|call| format!("traces/{}/calls/{}", text(call, "trace_id"), text(call, "id"))),
        ];
        for (view, path) in views {
            let time = |call: &Value| {
                let started = Instant::now();
                let mut response = http().get(format!("{api}/{}", path(call))).call().unwrap();
                assert_eq!(response.status(), 200);
                response.body_mut().read_to_vec().unwrap();
                started.elapsed().as_secs_f64() * 1e3
            };
            let millis: Vec<f64> = calls[..REQUESTS].iter().map(time).collect();
            let slowest = millis.iter().copied().fold(0.0, f64::max);
            println!("  {view}: median {:.1} ms, at most {slowest:.1} ms", median(millis));
        }
    }
}
