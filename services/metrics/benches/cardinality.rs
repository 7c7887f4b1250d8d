//! Floods the service with a million distinct values of each label, and prints its memory and the time of a scrape.

use std::time::Instant;

use spanloom_metrics::{Metrics, MetricsSettings, Registry};
use spanloom_runner::{Input, Outbox, Service, Topic};

const RECORDS: usize = 1_000_000;

fn main() {
    let registry = Registry::new(&MetricsSettings::default());
    let mut service = Metrics::new(registry.clone());
    let mut outbox = Outbox::new(1_000);
    let padding = "x".repeat(200);
    println!("records  lines  scrape MB  scrape ms  peak memory");
    for number in 1..=RECORDS {
        let project = number % 60;
        let value = format!("{number}{padding}");
        let payload = format!(
            r#"{{"type":"response","project":"p{project}","service":"{value}","model":"{value}","agent_name":"{value}",
            "duration_ms":5,"input_tokens":9,"output_tokens":3,"cost_usd":0.1}}"#
        );
        let input = Input::new(Topic::Records, payload.as_bytes(), 0);
        assert!(service.accept(&input, &mut outbox).is_ok());
        let is_checkpoint = number % (RECORDS / 5) == 0;
        if service.backlog().full || is_checkpoint {
            service.committed();
        }
        if is_checkpoint {
            let started = Instant::now();
            let text = registry.render();
            let took = started.elapsed().as_millis();
            let lines = text.lines().count();
            let megabytes = text.len() / 1_000_000;
            println!("{number:7} {lines:6} {megabytes:10} {took:10}  {}", peak_memory());
        }
    }
}

fn peak_memory() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("unknown").trim().into()
}
