//! Spanloom against the Collector: the same backlog on the same broker, in turn.

use spanloom_testkit::Usage;
use spanloom_testkit::traffic::{Plan, Truth, Workload};

use crate::contender::{self, Backlog, Measurement, Side};
use crate::{Rig, delay, mebibytes, median};

/// With the number of spans, which gives each about the same number of bytes.
pub const WORKLOADS: [(&str, Workload, usize); 3] = [
    ("chat", Workload::Chat, 100_000),
    ("agents", Workload::Agents, 125_000),
    ("mostly plain", Workload::MostlyPlain, 300_000),
];
const SIDES: [Side; 4] = [Side::Spanloom(1), Side::Collector, Side::CollectorCopy, Side::OwnCopy];

pub fn run(rig: &Rig, is_quick: bool, chosen: &str) {
    let (sides, rounds) = if is_quick { (&SIDES[..2], 2) } else { (&SIDES[..], 3) };
    let mut ratios = Vec::new();
    for (name, workload, spans) in WORKLOADS.into_iter().filter(|(name, ..)| name.starts_with(chosen)) {
        let backlog = Backlog::write(rig, Plan::new(workload, 1), spans);
        let mut runs: Vec<Vec<Measurement>> = sides.iter().map(|_| Vec::new()).collect();
        for round in 0..rounds {
            for (side, runs) in sides.iter().zip(&mut runs) {
                runs.push(contender::drain(rig, *side, &backlog, !is_quick && round == 0));
            }
        }
        report(name, sides, &runs, &backlog.truth);
        let of = |side: usize, figure: fn(&Measurement) -> f64| median(runs[side].iter().map(figure));
        let ratio = of(1, Measurement::cpu_seconds) / of(0, Measurement::cpu_seconds);
        let memory = |run: &Measurement| mebibytes(run.peak_bytes());
        println!(
            "  Spanloom: {ratio:.2} times the spans per CPU-second, in {:.2} times the memory",
            of(0, memory) / of(1, memory)
        );
        if !is_quick {
            let half_load =
                backlog.truth.spans.len() as f64 / of(0, |run| run.seconds).max(of(1, |run| run.seconds)) / 2.0;
            sides[..2].iter().for_each(|side| delay::report(rig, *side, workload, half_load as usize));
        }
        ratios.push(ratio);
    }
    println!("\nratio {:.2}", ratios.iter().product::<f64>().powf(1.0 / ratios.len() as f64));
}

fn report(workload: &str, sides: &[Side], runs: &[Vec<Measurement>], truth: &Truth) {
    let spans = truth.spans.len() as f64;
    let megabytes = truth.bytes as f64 / 1e6;
    println!(
        "\n{workload}: {spans} spans in {} traces, {megabytes:.0} MB; medians of {} runs",
        truth.traces,
        runs[0].len()
    );
    println!(
        "  {:16} {:>12} {:>9} {:>9} {:>8} {:>13}",
        "", "spans/CPU-s", "MB/CPU-s", "peak MiB", "seconds", "broker CPU-s"
    );
    for (side, runs) in sides.iter().zip(runs) {
        let of = |figure: fn(&Measurement) -> f64| median(runs.iter().map(figure));
        let cpu = of(Measurement::cpu_seconds);
        let peak = of(|run| mebibytes(run.peak_bytes()));
        let seconds = of(|run| run.seconds);
        let broker = of(|run| run.broker_cpu_seconds);
        println!(
            "  {:16} {:>12.0} {:>9.1} {peak:>9.0} {seconds:>8.1} {broker:>13.1}",
            side.name(),
            spans / cpu,
            megabytes / cpu
        );
    }
    let ours = &runs[0];
    let describe = |name: &str, usages: Vec<Usage>| {
        let cpu = median(usages.iter().map(|usage| usage.cpu_seconds));
        let peak = median(usages.iter().map(|usage| mebibytes(usage.peak_bytes)));
        format!("{name} {:.1} µs/span {peak:.0} MiB", cpu * 1e6 / spans)
    };
    let parts = ours[0]
        .parts
        .iter()
        .enumerate()
        .map(|(index, (name, _))| describe(name, ours.iter().map(|run| run.parts[index].1).collect()));
    println!("  Counted: {}", parts.collect::<Vec<_>>().join(", "));
    if !ours[0].others.is_empty() {
        println!(
            "  Beside: {}",
            ours[0].others.iter().map(|(name, usage)| describe(name, vec![*usage])).collect::<Vec<_>>().join(", ")
        );
    }
    let commands = median(ours.iter().map(|run| run.redis_commands));
    let bytes = median(ours.iter().map(|run| run.redis_bytes));
    println!(
        "  Redis: {:.1} commands and {:.0} bytes a trace",
        commands / truth.traces as f64,
        bytes / truth.traces as f64
    );
}
