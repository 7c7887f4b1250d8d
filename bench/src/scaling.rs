//! Whether the cost stays in proportion as the traffic and the number of resolvers grow.

use spanloom_testkit::traffic::{Plan, Workload};

use crate::contender::{self, Backlog, Measurement, Side};
use crate::{Rig, mebibytes, median};

const SPANS: usize = 250_000;
const ROUNDS: usize = 3;

pub fn run(rig: &Rig) {
    let plan = Plan::new(Workload::Chat, 1);
    // In each case most conversations run to their end, or their spans would be smaller.
    let [base, tenth, wide, long] = [
        (plan, SPANS),
        (plan, SPANS / 10),
        (Plan { concurrency: 10 * plan.concurrency, ..plan }, SPANS),
        (Plan { turns: 10 * plan.turns, concurrency: plan.concurrency / 5, ..plan }, SPANS / 5),
    ]
    .map(|(plan, spans)| Backlog::write(rig, plan, spans));
    let mut cases = [
        ("base", &base, 1),
        ("a tenth of the spans", &tenth, 1),
        ("10 times the open conversations", &wide, 1),
        ("10 times the length", &long, 1),
        ("4 resolvers", &base, 4),
    ]
    .map(|case| (case, Vec::new()));
    for _ in 0..ROUNDS {
        for ((_, backlog, resolvers), runs) in &mut cases {
            runs.push(contender::drain(rig, Side::Spanloom(*resolvers), backlog, false));
        }
    }
    println!("{:32} {:>8} {:>8} {:>9}", "medians", "µs/span", "ns/byte", "peak MiB");
    for ((name, Backlog { truth, .. }, _), runs) in cases {
        let cpu = median(runs.iter().map(Measurement::cpu_seconds));
        let peak = median(runs.iter().map(|run| mebibytes(run.peak_bytes())));
        let (for_span, for_byte) = (cpu * 1e6 / truth.spans.len() as f64, cpu * 1e9 / truth.bytes as f64);
        println!("{name:32} {for_span:>8.1} {for_byte:>8.2} {peak:>9.0}");
    }
}
