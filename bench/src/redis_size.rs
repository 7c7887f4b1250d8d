//! What Redis keeps for each turn, and what that comes to when every key lives out its time.

use std::collections::BTreeMap;

use spanloom_config::units::Secret;
use spanloom_runner::Topic;
use spanloom_store::{RedisSettings, RedisStore};
use spanloom_testkit::traffic::{Plan, Traffic, Workload};
use spanloom_testkit::{Deployment, Process, wait_until};

use crate::Rig;

const SERVICES: [&str; 4] = ["labeler", "resolver", "feedback", "conversations"];
const STATE_TOPICS: [Topic; 2] = [Topic::ResolverState, Topic::FeedbackState];
const TURNS_A_SECOND: f64 = 100.0;

#[derive(Default)]
struct Size {
    bytes: f64,
    byte_seconds: f64,
}

pub fn run(rig: &Rig, turns: usize) {
    let settings = RedisSettings { url: Secret::new(rig.stack.redis_url()), ..RedisSettings::default() };
    let store = RedisStore::new(&settings).unwrap();
    for (name, workload) in [("chat", Workload::Chat), ("agents", Workload::Agents)] {
        for (mode, is_offloading) in [("", true), (", with no state topics", false)] {
            rig.stack.redis(&["flushall"]);
            let empty = rig.redis_figure("used_memory");
            let deployment = Deployment::new(&rig.spanloom, &rig.stack, 6, &[]);
            if !is_offloading {
                let operator = deployment.operator();
                STATE_TOPICS.iter().for_each(|topic| operator.delete_topic(&deployment.topic(*topic)));
            }
            let mut traffic = Traffic::new(Plan::new(workload, 1));
            Rig::send(&deployment, &mut traffic, turns);
            let mut processes = SERVICES.map(|service| deployment.start(service));
            deployment.drain(&SERVICES);
            await_offloading(&processes[1..3]);
            let estimate = processes[3].scrape().sum("spanloom_transcripts_bytes", &[]);
            processes.iter_mut().for_each(Process::stop);

            let sizes = sizes_by_owner(&store, &deployment.cluster.names.namespace);
            let used = rig.redis_figure("used_memory") - empty;
            let share = sizes.values().map(|size| size.bytes).sum::<f64>() / used;
            let spans = traffic.truth.spans.len() as f64 / turns as f64;
            println!("{name}{mode}: {turns} turns of {spans:.1} spans; the keys add up to {share:.2} of used_memory");
            for (owner, Size { bytes, byte_seconds }) in &sizes {
                let steady = byte_seconds / turns as f64 * TURNS_A_SECOND / 1e9;
                println!(
                    "  {owner}: {:.0} bytes a turn, {steady:.1} GB at {TURNS_A_SECOND} turns/s",
                    bytes / turns as f64
                );
            }
            println!(
                "  the service's estimate of transcripts: {:.2} of their size",
                estimate / sizes["transcripts"].bytes
            );
            if is_offloading {
                for topic in STATE_TOPICS {
                    let bytes = bytes_on_disk(rig, &deployment.topic(topic));
                    println!("  {}: {:.0} bytes a turn in Kafka", topic.role(), bytes as f64 / turns as f64);
                }
            }
        }
    }
}

/// Until the counts have stood still for longer than a service waits between two writes.
pub fn await_offloading(processes: &[Process]) {
    let moved =
        || processes.iter().map(|process| process.scrape().sum("spanloom_offloaded_keys_total", &[])).sum::<f64>();
    wait_until("all state has moved", || {
        let before = moved();
        std::thread::sleep(std::time::Duration::from_secs(3));
        moved() == before
    });
}

fn sizes_by_owner(store: &RedisStore, namespace: &str) -> BTreeMap<&'static str, Size> {
    /// The resolver's pointers live for less, and the feedback service's for longer.
    const WEEK: f64 = 7.0 * 86_400.0;
    let mut sizes = BTreeMap::<_, Size>::new();
    let sample = store.sample(namespace, usize::MAX).unwrap();
    for sampled in sample.keys {
        let life = sampled.ttl.as_secs_f64();
        let owner = match sampled.key.as_str().split(':').nth(1).unwrap() {
            "first-partitions" => continue,
            kind if kind.starts_with("view") => "transcripts",
            kind if kind.starts_with("fb-") || (kind == "pointers" && life > WEEK) => "feedback",
            _ => "resolver",
        };
        let size = sizes.entry(owner).or_default();
        size.bytes += sample.weight * sampled.bytes as f64;
        size.byte_seconds += sample.weight * sampled.bytes as f64 * life;
    }
    sizes
}

fn bytes_on_disk(rig: &Rig, topic: &str) -> u64 {
    let entries = |folder| std::fs::read_dir(folder).unwrap().map(Result::unwrap);
    let partitions = entries(rig.stack.data_folder("kafka-1"))
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(topic));
    let files = partitions.flat_map(|partition| entries(partition.path()));
    files
        .filter(|file| file.path().extension().is_some_and(|it| it == "log"))
        .map(|file| file.metadata().unwrap().len())
        .sum()
}
