//! Threads that report how full Redis is. They go on while a service is paused, as it is when Redis is full.

use std::sync::Arc;
use std::time::Duration;

use spanloom_conversations::ConversationReader;
use spanloom_runner::warnings;
use spanloom_store::{ServerReport, Store};

const INTERVAL: Duration = Duration::from_secs(5);
/// Of `maxmemory`. From here on a write may be refused.
const NEARLY_FULL: f64 = 0.95;
const WARNING_INTERVAL: Duration = Duration::from_secs(24 * 3_600);

pub(super) fn watch_shared(store: Arc<dyn Store>) -> std::io::Result<()> {
    watch(store, "shared", |servers| {
        // Managed services evict by default.
        if let Some(ServerReport { eviction_policy, .. }) = servers.iter().find(|server| server.evicts())
            && warnings::is_due("eviction", WARNING_INTERVAL)
        {
            tracing::warn!("Redis evicts keys ({eviction_policy}), which splits conversations; prefer noeviction");
        }
    })
}

pub(super) fn watch_transcripts(
    store: Arc<dyn Store>,
    reader: ConversationReader,
    is_own: bool,
) -> std::io::Result<()> {
    watch(store, if is_own { "conversations" } else { "shared" }, move |servers| {
        if servers.iter().any(|server| server.share_used() >= NEARLY_FULL)
            && let Err(error) = reader.make_room()
        {
            tracing::debug!("transcripts cannot make room: {error}");
        }
    })
}

/// The thread ends with the process. Where Redis is away or forbids `INFO`, it reports nothing.
fn watch(
    store: Arc<dyn Store>,
    name: &'static str,
    then: impl Fn(&[ServerReport]) + Send + 'static,
) -> std::io::Result<()> {
    let work = move || {
        loop {
            let servers = store.report().unwrap_or_default();
            let fullest = servers.iter().max_by(|one, other| {
                one.share_used().total_cmp(&other.share_used()).then(one.used_bytes.cmp(&other.used_bytes))
            });
            if let Some(server) = fullest {
                metrics::gauge!("spanloom_redis_used_bytes", "redis" => name).set(server.used_bytes as f64);
                metrics::gauge!("spanloom_redis_max_bytes", "redis" => name).set(server.max_bytes as f64);
            }
            then(&servers);
            std::thread::sleep(INTERVAL);
        }
    };
    std::thread::Builder::new().name("redis".into()).spawn(work).map(drop)
}
