//! `spanloom doctor`: what an operator would check by hand when nothing flows.

use std::fmt::Display;
use std::process::ExitCode;
use std::time::Duration;

use spanloom_runner::Topic;
use spanloom_runner::kafka::admin::Admin;
use spanloom_runner::kafka::reader::Reader;
use spanloom_store::{Op, RedisSettings, RedisStore, Store};

use crate::settings::Settings;
use crate::wiring;

const GROUPS: [(&str, &[Topic]); 5] = [
    ("labeler", &[Topic::SpanInput, Topic::LogInput]),
    ("resolver", &[Topic::Traces]),
    ("feedback", &[Topic::Signals, Topic::Records]),
    ("metrics", &[Topic::Records]),
    ("conversations", &[Topic::Records, Topic::Spans]),
];
const HIGH_LAG: i64 = 100_000;

#[derive(Default)]
struct Findings {
    failures: usize,
}

impl Findings {
    fn pass(&self, finding: impl Display) {
        println!("ok    {finding}");
    }

    fn warn(&self, finding: impl Display) {
        println!("warn  {finding}");
    }

    fn require<T>(&mut self, subject: &str, outcome: Result<T, impl Display>) -> Option<T> {
        self.failures += usize::from(outcome.is_err());
        outcome.map_err(|error| println!("FAIL  {subject}: {error}")).ok()
    }
}

pub fn run(settings: &Settings) -> anyhow::Result<ExitCode> {
    let mut findings = Findings::default();
    check_kafka(settings, &mut findings)?;
    check_redis("Redis", &settings.redis, settings, &mut findings);
    settings
        .conversations
        .redis
        .iter()
        .for_each(|redis| check_redis("the conversations' Redis", redis, settings, &mut findings));
    Ok(if findings.failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn check_kafka(settings: &Settings, findings: &mut Findings) -> anyhow::Result<()> {
    let (cluster, runtime) = (settings.cluster(), wiring::runtime(false)?);
    let (admin, reader) = (Admin::new(&cluster)?, Reader::new(&cluster)?);
    let Some(brokers) = findings.require("Kafka", admin.broker_count()) else { return Ok(()) };
    findings.pass(format_args!("Kafka: {brokers} brokers at {}", cluster.brokers));
    if brokers == 1 {
        findings.warn("a lone broker of Kafka 4.3 or 4.4 can leave a transaction hanging when it restarts");
    }
    let failures = findings.failures;
    for (topic, name) in
        Topic::ALL.into_iter().flat_map(|topic| cluster.names.topics(topic).into_iter().map(move |name| (topic, name)))
    {
        let found =
            reader.partitions(&name).map_err(|error| format!("{error}; `spanloom topics create` makes missing topics"));
        let Some(partitions) = findings.require("topic", found) else { continue };
        let config = runtime.block_on(admin.topic_config(&name)).unwrap_or_default();
        let largest = config.get("max.message.bytes").and_then(|bytes| bytes.parse::<usize>().ok());
        let is_compacted = config.get("cleanup.policy").map(|policy| policy.contains("compact"));
        let fault = if largest.is_some_and(|largest| largest < cluster.settings.max_record_bytes.0) && !topic.is_input()
        {
            Err("its max.message.bytes is below kafka.max_record_bytes")
        } else if is_compacted == Some(true) && !topic.is_compacted() {
            Err("it is compacted, which loses records")
        } else if is_compacted == Some(false) && topic == Topic::Checkpoints {
            Err("it is not compacted, so a checkpoint may be deleted while it is needed")
        } else {
            Ok(())
        };
        findings
            .require(&format!("topic {name}"), fault)
            .inspect(|()| findings.pass(format_args!("topic {name}: {} partitions", partitions.len())));
    }
    findings
        .require("transactions", admin.check_transactions())
        .inspect(|()| findings.pass("transactions are allowed"));
    for (service, topics) in GROUPS.into_iter().filter(|_| findings.failures == failures).collect::<Vec<_>>() {
        let group = format!("group {}", cluster.names.group(service));
        match findings.require(&group, admin.lag(service, topics)) {
            Some(None) => findings.warn(format_args!("{group} has committed nothing yet")),
            Some(Some(lag @ HIGH_LAG..)) => findings.warn(format_args!("{group}: lag {lag}")),
            Some(Some(lag)) => findings.pass(format_args!("{group}: lag {lag}")),
            None => {}
        }
    }
    Ok(())
}

fn check_redis(name: &str, redis: &RedisSettings, settings: &Settings, findings: &mut Findings) {
    let Some(store) = findings.require(name, RedisStore::new(redis)) else { return };
    let (key, ttl) = (settings.keyspace().named("doctor", "check"), Duration::from_secs(10));
    let append = |id| Op::Append { key: key.clone(), id, value: Vec::new(), max_bytes: 64, ttl };
    if findings.require(name, store.run(&[append(1), append(2), Op::Delete(key.clone())])).is_none() {
        return;
    }
    findings.pass(format_args!("{name} takes writes and scripts"));
    let reports =
        store.report().inspect_err(|error| findings.warn(format_args!("{name} does not answer INFO: {error}")));
    for report in reports.unwrap_or_default() {
        let server = format!(
            "{name} {}: {} MiB used, eviction policy {}",
            report.version,
            report.used_bytes >> 20,
            report.eviction_policy
        );
        match report.max_bytes {
            most if most > 0 && report.used_bytes > most / 10 * 9 => {
                findings.warn(format_args!("{server}; it is nearly full"))
            }
            _ if report.eviction_policy != "noeviction" => {
                findings.warn(format_args!("{server}; evicted keys split conversations, so prefer noeviction"))
            }
            _ => findings.pass(server),
        }
    }
}
