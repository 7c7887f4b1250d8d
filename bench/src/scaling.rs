//! Whether the cost stays in proportion as the traffic and the number of resolvers grow.

use spanloom_testkit::traffic::{Plan, Workload};

use crate::contender::{self, Backlog, Measurement, Side};
use crate::{Rig, mebibytes, median};

const SPANS: usize = 250_000;
const ROUNDS: usize = 3;

pub fn run(rig: &Rig, resolvers_only: bool) {
    let plan = Plan::new(Workload::Chat, 1);
    // In each case most conversations run to their end, or their spans would be smaller.
    let variations = [
        ("a tenth of the spans", plan, SPANS / 10),
        ("10 times the open conversations", Plan { concurrency: 10 * plan.concurrency, ..plan }, SPANS),
        ("10 times the length", Plan { turns: 10 * plan.turns, concurrency: plan.concurrency / 5, ..plan }, SPANS / 5),
    ];
    let base = Backlog::write(rig, plan, SPANS);
    let wanted = variations.into_iter().filter(|_| !resolvers_only);
    let backlogs = Vec::from_iter(wanted.map(|(name, plan, spans)| (name, Backlog::write(rig, plan, spans))));
    let cases = [("base", &base, 1), ("4 resolvers", &base, 4)];
    let cases = cases.into_iter().chain(backlogs.iter().map(|(name, backlog)| (*name, backlog, 1)));
    let mut cases = Vec::from_iter(cases.map(|case| (case, Vec::new())));
    for _ in 0..ROUNDS {
        for ((_, backlog, resolvers), runs) in &mut cases {
            runs.push(contender::drain(rig, Side::Spanloom(*resolvers), backlog, false));
        }
    }
    println!("{:32} {:>8} {:>8} {:>9}  µs/span by part", "medians", "µs/span", "ns/byte", "peak MiB");
    for ((name, Backlog { truth, .. }, _), runs) in cases {
        let cpu = median(runs.iter().map(Measurement::cpu_seconds));
        let peak = median(runs.iter().map(|run| mebibytes(run.peak_bytes())));
        let for_span = cpu * 1e6 / truth.spans.len() as f64;
        let for_byte = cpu * 1e9 / truth.bytes as f64;
        let parts = ["labeler", "resolver", "metrics", "redis"].map(|part| {
            let cpu = median(runs.iter().map(|run| run.cpu_seconds_of(part)));
            format!("{part} {:.1}", cpu * 1e6 / truth.spans.len() as f64)
        });
        let commands = median(runs.iter().map(|run| run.redis_commands)) / truth.spans.len() as f64;
        let parts = parts.join(", ");
        println!("{name:32} {for_span:>8.1} {for_byte:>8.2} {peak:>9.0}  {parts} in {commands:.1} commands");
    }
}
