//! The delay from sending a span to reading it as committed output, under steady traffic.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use spanloom_model::SpanId;
use spanloom_runner::Topic;
use spanloom_testkit::audit::span_ids;
use spanloom_testkit::traffic::{Plan, Traffic, Workload};
use spanloom_testkit::wait_until;

use crate::Rig;
use crate::compare::WORKLOADS;
use crate::contender::{Contender, Side};

const WARM_UP_SECONDS: usize = 4;
const SECONDS: usize = 10;
const EXPORTS_A_SECOND: usize = 10;

pub fn run(rig: &Rig, spans_a_second: usize) {
    for (name, workload, _) in WORKLOADS {
        println!("{name}:");
        report(rig, Side::Spanloom(1), workload, spans_a_second);
    }
}

pub fn report(rig: &Rig, side: Side, workload: Workload, spans_a_second: usize) {
    // Made beforehand, so that making it does not compete with what is measured.
    let mut traffic = Traffic::new(Plan { concurrency: spans_a_second, ..Plan::new(workload, fastrand::u64(..)) });
    let steps = (1..=(WARM_UP_SECONDS + SECONDS) * EXPORTS_A_SECOND).map(|step| {
        let mut exports = Vec::new();
        while traffic.truth.spans.len() < step * spans_a_second / EXPORTS_A_SECOND {
            traffic.add_trace(&mut |export| exports.push(export.payload));
        }
        traffic.flush(&mut |export| exports.push(export.payload));
        exports
    });
    let steps = Vec::from_iter(steps);
    let contender = Contender::start(rig, side, None);
    let deployment = &contender.deployment;
    let mut read = HashMap::<SpanId, Instant>::default();
    let producer = deployment.producer();
    let topic = deployment.topic(Topic::SpanInput);
    let tail = deployment.tail(Topic::Spans);
    let started = Instant::now();
    let due = |step: usize| started + Duration::from_secs(1).mul_f64(step as f64 / EXPORTS_A_SECOND as f64);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for (step, exports) in steps.iter().enumerate() {
                std::thread::sleep(due(step).saturating_duration_since(Instant::now()));
                exports.iter().for_each(|export| producer.send(&topic, export));
            }
            producer.flush();
        });
        wait_until("every span has come out", || {
            while tail.poll(Duration::from_millis(500), |_, payload| {
                read.extend(span_ids(payload).zip(std::iter::repeat(Instant::now())))
            }) {}
            read.len() >= traffic.truth.spans.len()
        });
    });
    let measured = steps.iter().enumerate().skip(WARM_UP_SECONDS * EXPORTS_A_SECOND);
    let sent = measured
        .flat_map(|(step, exports)| exports.iter().flat_map(|export| span_ids(export)).map(move |id| (id, step)));
    let mut delays: Vec<Duration> = sent.map(|(id, step)| read[&id] - due(step)).collect();
    delays.sort_unstable();
    let [p50, p99] = [50, 99].map(|percent| delays[delays.len() * percent / 100].as_secs_f64());
    println!("  {} at {spans_a_second} spans/s: delay p50 {p50:.2} s, p99 {p99:.2} s", side.name());
}
