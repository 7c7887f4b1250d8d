//! Whether the cost stays in proportion as the traffic and the number of resolvers grow.

use spanloom_testkit::traffic::{Plan, Workload};

use crate::Rig;
use crate::contender::{self, Backlog, Side};

const SPANS: usize = 50_000;

pub fn run(rig: &Rig) {
    let plan = Plan::new(Workload::Chat, 1);
    let cases = [
        ("warming the broker up", plan, SPANS, 1),
        ("base", plan, SPANS, 1),
        ("10 times the spans", plan, 10 * SPANS, 1),
        ("the same, 4 resolvers", plan, 10 * SPANS, 4),
        ("10 times the open conversations", Plan { concurrency: 10 * plan.concurrency, ..plan }, SPANS, 1),
        (
            "10 times the length",
            Plan { turns: 10 * plan.turns, concurrency: plan.concurrency / 5, ..plan },
            SPANS / 4,
            1,
        ),
    ];
    println!("{:34} {:>8} {:>8} {:>9}", "", "µs/span", "ns/byte", "peak MiB");
    for (name, plan, spans, resolvers) in cases {
        let backlog = Backlog::write(rig, plan, spans);
        let run = contender::drain(rig, Side::Spanloom(resolvers), &backlog, false);
        let (for_span, for_byte) = (
            run.cpu_seconds() * 1e6 / backlog.truth.spans.len() as f64,
            run.cpu_seconds() * 1e9 / backlog.truth.bytes as f64,
        );
        println!("{name:34} {for_span:>8.1} {for_byte:>8.2} {:>9.0}", crate::mebibytes(run.peak_bytes()));
    }
}
