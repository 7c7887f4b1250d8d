//! Starts one side on an input topic, and measures it until all of a backlog has come out.

use std::net::TcpListener;
use std::process::Command;
use std::time::{Duration, Instant};

use spanloom_runner::Topic;
use spanloom_testkit::audit::{Audit, span_ids};
use spanloom_testkit::traffic::{Plan, Traffic, Truth};
use spanloom_testkit::{Deployment, Process, Scrape, Usage, wait_until};

use crate::Rig;

pub const PARTITIONS: u32 = 6;
const COLLECTOR_FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/collector");

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// A labeler, this many resolvers, and metrics.
    Spanloom(usize),
    /// The same of the binary that `bench/run against` names.
    Baseline(usize),
    Collector,
    CollectorCopy,
    OwnCopy,
}

impl Side {
    pub fn name(self) -> &'static str {
        match self {
            Self::Spanloom(_) => "Spanloom",
            Self::Baseline(_) => "Baseline",
            Self::Collector => "Collector",
            Self::CollectorCopy => "Collector, copy",
            Self::OwnCopy => "Own copy",
        }
    }
}

pub struct Backlog {
    pub topic: String,
    pub truth: Truth,
}

impl Backlog {
    pub fn write(rig: &Rig, plan: Plan, spans: usize) -> Self {
        let deployment = Deployment::new(&rig.spanloom, &rig.stack, PARTITIONS, &[]);
        let topic = deployment.topic(Topic::SpanInput);
        let producer = deployment.producer();
        let truth = Traffic::generate(plan, spans, |export| producer.send_in_step(&topic, &export.payload));
        producer.flush();
        Self { topic, truth }
    }
}

pub struct Contender {
    pub deployment: Deployment,
    pub processes: Vec<Process>,
    metrics_address: String,
}

impl Contender {
    /// With no `input`, it reads a new topic of its own.
    pub fn start(rig: &Rig, side: Side, input: Option<&str>) -> Self {
        let settings = Vec::from_iter(input.map(|topic| ("SPAN_TOPICS", topic)));
        let binary = rig.baseline.as_ref().filter(|_| matches!(side, Side::Baseline(_))).unwrap_or(&rig.spanloom);
        let deployment = Deployment::new(binary, &rig.stack, PARTITIONS, &settings);
        let namespace = &deployment.cluster.names.namespace;
        let input = deployment.topic(Topic::SpanInput);
        let metrics_address =
            TcpListener::bind("127.0.0.1:0").and_then(|listener| listener.local_addr()).unwrap().to_string();
        let collector = |config: &str| {
            let built = Command::new(format!("{COLLECTOR_FOLDER}/build")).output().unwrap();
            assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
            let mut command = Command::new(String::from_utf8_lossy(&built.stdout).trim());
            command
                .args(["--config", &format!("{COLLECTOR_FOLDER}/{config}.yaml")])
                .env("BROKERS", rig.stack.brokers());
            command.env("GROUP", namespace).env("IN_TOPIC", &input).env("OUT_TOPIC", deployment.topic(Topic::Spans));
            vec![Process::start("collector", command.env("COMPRESSION", "lz4").env("METRICS_ADDR", &metrics_address))]
        };
        let processes = match side {
            Side::Spanloom(resolvers) | Side::Baseline(resolvers) => {
                let services =
                    ["metrics"].into_iter().chain(std::iter::repeat_n("resolver", resolvers)).chain(["labeler"]);
                services.map(|service| deployment.start(service).wait_ready()).collect()
            }
            Side::Collector => collector("full"),
            Side::CollectorCopy => collector("copy"),
            Side::OwnCopy => vec![Process::start(
                "copy",
                Command::new(std::env::current_exe().unwrap()).args(["copy", rig.stack.brokers(), namespace, &input]),
            )],
        };
        Self { deployment, processes, metrics_address }
    }
}

#[derive(Default)]
pub struct Measurement {
    /// Each process, and for Spanloom Redis too.
    pub parts: Vec<(String, Usage)>,
    pub seconds: f64,
    pub broker_cpu_seconds: f64,
    pub redis_commands: f64,
    pub redis_bytes: f64,
    /// The services that are no part of the comparison.
    pub others: Vec<(String, Usage)>,
}

impl Measurement {
    pub fn cpu_seconds(&self) -> f64 {
        self.parts.iter().map(|(_, usage)| usage.cpu_seconds).sum()
    }

    pub fn cpu_seconds_of(&self, part: &str) -> f64 {
        self.parts.iter().filter(|(name, _)| name == part).map(|(_, usage)| usage.cpu_seconds).sum()
    }

    pub fn peak_bytes(&self) -> u64 {
        self.parts.iter().map(|(_, usage)| usage.peak_bytes).sum()
    }
}

/// The time of a process counts from its start, so starting up is part of its cost.
pub fn drain(rig: &Rig, side: Side, backlog: &Backlog, with_others: bool) -> Measurement {
    restart_redis(rig);
    let redis = rig.stack.pid("redis-1");
    let broker = rig.stack.pid("kafka-1");
    let truth = &backlog.truth;
    let broker_before = Usage::of(broker).cpu_seconds;
    let redis_bytes_before = rig.redis_figure("used_memory");
    let contender = Contender::start(rig, side, Some(&backlog.topic));
    let started = Instant::now();
    let deployment = &contender.deployment;
    let is_ours = matches!(side, Side::Spanloom(_) | Side::Baseline(_));
    let tail = deployment.tail(Topic::Spans);
    let mut spans = 0;
    wait_until("every span has come out", || {
        while spans < truth.spans.len()
            && tail.poll(Duration::from_millis(200), |_, payload| spans += span_ids(payload).count())
        {}
        spans >= truth.spans.len()
    });
    if is_ours {
        let tokens = || contender.processes[0].scrape().sum("gen_ai_client_token_usage_sum", &[]);
        wait_until("every token is counted", || tokens() == (truth.input_tokens + truth.output_tokens) as f64);
    }
    let usages = contender.processes.iter().map(|process| (process.name.clone(), Usage::of(process.pid())));
    let mut measurement = Measurement {
        parts: usages.chain(is_ours.then(|| ("redis".into(), Usage::of(redis)))).collect(),
        seconds: started.elapsed().as_secs_f64(),
        broker_cpu_seconds: Usage::of(broker).cpu_seconds - broker_before,
        redis_commands: rig.redis_figure("total_commands_processed"),
        redis_bytes: rig.redis_figure("used_memory") - redis_bytes_before,
        others: Vec::new(),
    };
    check(side, &contender, truth);
    for service in ["feedback", "conversations"].into_iter().filter(|_| is_ours && with_others) {
        let process = deployment.start(service);
        deployment.drain(&[service]);
        measurement.others.push((service.into(), Usage::of(process.pid())));
    }
    measurement
}

/// A new process, so that its peak memory and its counters are this run's.
fn restart_redis(rig: &Rig) {
    rig.stack.run(&["kill", "redis-1"]);
    rig.stack.run(&["start", "redis-1"]);
    rig.stack.redis(&["flushall"]);
    // Redis' own default. The stack turns the log on, so that a restart loses nothing.
    rig.stack.redis(&["config", "set", "appendonly", "no"]);
}

/// Neither side may win by dropping work.
fn check(side: Side, contender: &Contender, truth: &Truth) {
    let audit = Audit::of(&contender.deployment);
    let mut faults = audit.faults(truth);
    if let Side::Spanloom(_) | Side::Baseline(_) = side {
        assert!(audit.grouping(truth, true).exact >= 0.999, "conversations came out wrong");
    } else {
        faults.retain(|fault| fault.contains(" spans "));
    }
    assert_eq!(faults, Vec::<String>::new(), "{}", side.name());
    if side == Side::Collector {
        let calls = |labels: &[&str]| {
            Scrape::of(&format!("http://{}/metrics", contender.metrics_address))
                .sum("traces_span_metrics_calls_total", labels)
        };
        let wanted = (truth.spans.len() as f64, truth.responses.len() as f64);
        wait_until("the Collector has labelled and counted every span", || {
            (calls(&[]), calls(&[r#"entity_type="model""#])) == wanted
        });
    }
}
