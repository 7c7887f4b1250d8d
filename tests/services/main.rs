//! The real binary on real Kafka and Redis.
#![cfg(test)]

mod collector;
mod end_to_end;
mod faults;
mod first_batch;
mod gateway;
mod operations;
mod privacy;
mod prometheus;
mod replicas;
#[expect(dead_code, reason = "other test programs use the rest")]
#[path = "../telemetry/mod.rs"]
mod telemetry;

use std::net::TcpListener;

use serde_json::Value;
use spanloom_runner::Topic;
use spanloom_testkit::{Deployment, wait_for};

const BINARY: &str = env!("CARGO_BIN_EXE_spanloom");
const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const SHORT_WAITS: [(&str, &str); 3] =
    [("RESOLVER__LINK_SLACK", "1s"), ("RESOLVER__LOG_WAIT", "2s"), ("FEEDBACK__EXACT_WAIT", "4s")];

/// For a program that cannot be given port 0.
fn free_address() -> String {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

/// Waits until there are at least `count` records of a type.
fn records(deployment: &Deployment, kind: &str, count: usize) -> Vec<Value> {
    let (tail, mut found) = (deployment.tail(Topic::Records), Vec::new());
    wait_for(&format!("there are {count} {kind} records"), || {
        tail.read_to_end(|_, payload| {
            found.extend(serde_json::from_slice(payload).ok().filter(|record: &Value| record["type"] == kind))
        });
        (found.len() >= count).then(|| found.clone())
    })
}
