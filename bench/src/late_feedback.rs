//! Whether a flood of feedback on answers that have moved to Kafka holds up feedback on fresh ones.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use spanloom_runner::Topic;
use spanloom_testkit::traffic::{Plan, Traffic, Workload};
use spanloom_testkit::{Deployment, Usage, wait_until};

use crate::redis_size::await_offloading;
use crate::{Rig, mebibytes, median};

const SERVICES: [&str; 3] = ["labeler", "resolver", "feedback"];
const OLD_ANSWERS: usize = 200_000;
const QUIET_SIGNALS: usize = 30;

pub fn run(rig: &Rig) {
    let deployment = Deployment::new(&rig.spanloom, &rig.stack, 6, &[]);
    let answers = |deployment: &Deployment, seed, count| {
        let mut traffic = Traffic::new(Plan::new(Workload::Chat, seed));
        Rig::send(deployment, &mut traffic, count);
        let processes = SERVICES.map(|service| deployment.start(service));
        deployment.drain(&SERVICES);
        await_offloading(&processes);
        let by_response = traffic.truth.responses.iter().map(|id| json!({"response_id": id}));
        let by_trace = traffic.truth.conversations.keys().map(|id| json!({"trace_id": id}));
        (Vec::from_iter(by_response.step_by(2).chain(by_trace.step_by(2))), processes)
    };
    let (mut old, mut processes) = answers(
        &deployment.with(&[("FEEDBACK__OFFLOAD_AFTER", "1s"), ("RESOLVER__OFFLOAD_AFTER", "1s")]),
        1,
        OLD_ANSWERS,
    );
    processes.iter_mut().for_each(|process| process.stop());
    let (fresh, [_labeler, _resolver, feedback]) = answers(&deployment, 2, 100);
    fastrand::Rng::with_seed(1).shuffle(&mut old);

    let signal = |id: &str, target: &Value| {
        let mut signal = target.clone();
        signal["id"] = id.into();
        signal["name"] = "up".into();
        signal.to_string()
    };
    let tail = deployment.tail(Topic::Records);
    tail.read_to_end(|_, _| ());
    let producer = deployment.producer();
    let mut joined = 0;
    let mut delay_of_fresh = || {
        let id = format!("fresh-{}", fastrand::u64(..));
        let sent = Instant::now();
        producer.send(&deployment.topic(Topic::LogInput), signal(&id, &fresh[0]).as_bytes());
        producer.flush();
        let mut has_come = false;
        while !has_come {
            tail.poll(Duration::from_millis(10), |_, payload| {
                let record: Value = serde_json::from_slice(payload).unwrap();
                assert!(record["response_record_id"].is_string(), "{record}");
                has_come |= record["signal_id"] == id;
                joined += usize::from(record["signal_id"] != id);
            });
        }
        (sent.elapsed().as_secs_f64(), joined)
    };
    let quiet: Vec<f64> = (0..QUIET_SIGNALS).map(|_| delay_of_fresh().0).collect();

    let started = Instant::now();
    let mut flooded = Vec::new();
    let mut most_behind = 0.0_f64;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // An evaluation job's pace, and more than can be fetched.
            for second in old.chunks(10_000) {
                let due = Instant::now() + Duration::from_secs(1);
                deployment
                    .send(Topic::LogInput, second.iter().map(|target| signal(&fastrand::u64(..).to_string(), target)));
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
            }
        });
        let mut joined = 0;
        while joined < old.len() {
            wait_until("more old signals are joined", || {
                let (delay, count) = delay_of_fresh();
                flooded.push(delay);
                most_behind =
                    most_behind.max(feedback.scrape().sum("spanloom_consumer_lag_records", &["late-feedback"]));
                std::mem::replace(&mut joined, count) < count
            });
        }
    });
    let slowest = |delays: &[f64]| delays.iter().copied().fold(0.0, f64::max);
    let rate = old.len() as f64 / started.elapsed().as_secs_f64();
    println!(
        "{} signals on old answers, half by response ID and half by trace ID, in random order: {rate:.0} a second, at most {most_behind} waiting",
        old.len()
    );
    for (name, delays) in [("quiet", &quiet), ("in the flood", &flooded)] {
        println!(
            "fresh signals, {name}: median {:.2} s, at most {:.2} s",
            median(delays.iter().copied()),
            slowest(delays)
        );
    }
    println!("ratio of the medians: {:.2}", median(flooded) / median(quiet));
    println!("the feedback service's peak memory: {:.0} MiB", mebibytes(Usage::of(feedback.pid()).peak_bytes));
}
