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
    let mut has_checked_budget = false;
    watch(store, if is_own { "conversations" } else { "shared" }, move |servers| {
        if !has_checked_budget && let Ok(usage) = reader.usage() {
            has_checked_budget = true;
            if usage.budget.is_none() {
                tracing::warn!(
                    "transcripts have no size budget: Redis reports no maxmemory, and conversations.max_size is not set"
                );
            }
        }
        if servers.iter().any(|server| server.share_used() >= NEARLY_FULL) {
            make_room(&reader);
        }
    })
}

fn make_room(reader: &ConversationReader) {
    let mut before = u64::MAX;
    loop {
        match reader.make_room() {
            Ok(usage) if usage.is_over_budget() && usage.bytes < before => before = usage.bytes,
            Ok(_) => return,
            Err(error) => return tracing::warn!("transcripts cannot make room: {error}"),
        }
    }
}

/// The thread ends with the process. Where Redis is away or forbids `INFO`, it reports nothing.
fn watch(
    store: Arc<dyn Store>,
    name: &'static str,
    mut then: impl FnMut(&[ServerReport]) + Send + 'static,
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
