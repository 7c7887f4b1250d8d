//! `spanloom topics create`.

use std::process::ExitCode;

use clap::{Args, Subcommand};
use spanloom_runner::Topic;
use spanloom_runner::kafka::admin::{Admin, TopicPlan};

use crate::settings::Settings;
use crate::wiring;

/// What a batch takes beyond its one largest record.
const BATCH_OVERHEAD_BYTES: usize = 48 << 10;

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Create the topics that are missing, the input ones too, and wait until they are up. Existing ones stay as they are
    Create {
        /// The most consumers that a service can use
        #[arg(long, value_name = "N", default_value_t = 12, value_parser = clap::value_parser!(i32).range(1..=10_000))]
        partitions: i32,
        /// By default 3, or as many as there are brokers
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(i32).range(1..=100))]
        replication_factor: Option<i32>,
    },
}

pub fn run(arguments: &Arguments, settings: &Settings) -> anyhow::Result<ExitCode> {
    let Action::Create { partitions, replication_factor } = arguments.action;
    let cluster = settings.cluster();
    let admin = Admin::new(&cluster)?;
    let replicas = replication_factor.unwrap_or(admin.broker_count()?.clamp(1, 3) as i32);
    let mut plans: Vec<TopicPlan> = Vec::new();
    for topic in Topic::ALL {
        for name in cluster.names.topics(topic) {
            let partitions = if matches!(topic, Topic::Checkpoints | Topic::DeadLetter) { 1 } else { partitions };
            if plans.iter().all(|plan| plan.name != name) {
                plans.push(TopicPlan {
                    name,
                    partitions,
                    replicas: Some(replicas),
                    config: config(topic, replicas, settings),
                });
            }
        }
    }
    let mut created = Vec::new();
    for (plan, is_new) in plans.iter().zip(wiring::runtime(false)?.block_on(admin.create(&plans))?) {
        println!("{} {}", if is_new { "created" } else { "exists " }, plan.name);
        created.extend(is_new.then_some(plan));
    }
    admin.await_leaders(&created)?;
    Ok(ExitCode::SUCCESS)
}

fn config(topic: Topic, replicas: i32, settings: &Settings) -> Vec<(&'static str, String)> {
    let retention = settings.retention.of(topic);
    let cleanup = match (topic.is_compacted(), retention) {
        (true, Some(_)) => "compact,delete",
        (true, None) => "compact",
        (false, _) => "delete",
    };
    let mut config = vec![
        ("cleanup.policy", cleanup.to_owned()),
        ("max.message.bytes", (settings.kafka.max_record_bytes.0 + BATCH_OVERHEAD_BYTES).to_string()),
        ("min.insync.replicas", (replicas - 1).clamp(1, 2).to_string()),
    ];
    if let Some(retention) = retention {
        // Kafka deletes only segments that are closed, and closes a quiet one after a week by default.
        config.extend([
            ("retention.ms", retention.millis().to_string()),
            ("segment.ms", (retention.millis() / 4).max(600_000).to_string()),
        ]);
    }
    if topic.is_input() {
        // Waits are measured in these times, so they come from the broker's clock and not from the senders'.
        config.push(("message.timestamp.type", "LogAppendTime".into()));
    }
    config
}
