//! Posts the sample traffic to a gateway.

use std::time::Duration;

use anyhow::Context;
use spanloom_model::{Nanos, time};

use super::{SCENARIOS, Traffic};

/// Every scenario comes at once, and then one after each `pause`, up to `count` or without end.
pub fn send(endpoint: &str, key: Option<&str>, count: Option<usize>, pause: Duration) -> anyhow::Result<()> {
    let agent =
        ureq::Agent::config_builder().proxy(None).timeout_global(Some(Duration::from_secs(15))).build().new_agent();
    let mut traffic = Traffic::new(fastrand::u64(..));
    for sent in 0..count.unwrap_or(usize::MAX) {
        if sent >= SCENARIOS {
            std::thread::sleep(pause);
        }
        for delivery in traffic.next_scenario(Nanos::from_millis(time::now())) {
            let url = format!("{}{}", endpoint.trim_end_matches('/'), delivery.path);
            let request = agent.post(&url).content_type(delivery.content_type);
            let request =
                key.into_iter().fold(request, |request, key| request.header("authorization", format!("Bearer {key}")));
            request.send(&delivery.body[..]).with_context(|| format!("cannot post to {url}"))?;
        }
    }
    Ok(())
}
