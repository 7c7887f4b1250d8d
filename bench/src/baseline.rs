//! What a change costs: this build against another, in turn, on the same backlog.

use spanloom_testkit::traffic::{Plan, Workload};

use crate::contender::{self, Backlog, Measurement, Side};
use crate::{Rig, median};

const WORKLOADS: [(&str, Workload, usize); 2] =
    [("chat", Workload::Chat, 100_000), ("agents", Workload::Agents, 125_000)];

pub fn run(rig: &Rig, resolvers: usize, rounds: usize, only: &str) {
    for (name, workload, spans) in WORKLOADS.into_iter().filter(|(name, ..)| name.starts_with(only)) {
        let backlog = Backlog::write(rig, Plan::new(workload, 1), spans);
        let sides = [Side::Spanloom(resolvers), Side::Baseline(resolvers)];
        let drain = |side| contender::drain(rig, side, &backlog, false);
        // The first of a pair finds the broker's caches colder, so they take turns.
        let pair = |round: usize| {
            let first = round % 2;
            let mut pair = [drain(sides[first]), drain(sides[1 - first])];
            pair.rotate_left(first);
            pair
        };
        let pairs = Vec::from_iter((0..rounds).map(pair));
        let ratio =
            |figure: &dyn Fn(&Measurement) -> f64| median(pairs.iter().map(|[own, other]| figure(own) / figure(other)));
        let parts = ["labeler", "resolver", "redis"]
            .map(|part| format!("{part} {:.2}", ratio(&|run| run.cpu_seconds_of(part))));
        println!("{name}: CPU {:.2} ({})", ratio(&Measurement::cpu_seconds), parts.join(", "));
        let for_trace = |side: usize, figure: fn(&Measurement) -> f64| {
            median(pairs.iter().map(|pair| figure(&pair[side]))) / backlog.truth.traces as f64
        };
        for (index, side) in sides.into_iter().enumerate() {
            let commands = for_trace(index, |run| run.redis_commands);
            let bytes = for_trace(index, |run| run.redis_bytes);
            println!("  {:9} {commands:.1} Redis commands and {bytes:.0} bytes a trace", side.name());
        }
    }
}
