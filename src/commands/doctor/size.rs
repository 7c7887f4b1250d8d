//! How large Redis will grow at the current rate, and whether that fits.

use std::sync::Arc;
use std::time::Duration;

use spanloom_config::units::Period;
use spanloom_conversations::{ConversationReader, TranscriptUsage};
use spanloom_model::time;
use spanloom_store::{RedisStore, ServerReport};

use super::Findings;
use super::projection::{Projection, project};
use crate::settings::Settings;

const SAMPLED_KEYS: usize = 20_000;
/// The rest is for Redis' own buffers, and for the least that transcripts keep.
const USABLE_SHARE: f64 = 0.85;

/// What is kept in one Redis.
#[derive(Clone, Copy)]
pub(super) struct Contents {
    /// The keys of the resolver and the feedback service.
    pub pipeline: bool,
    pub transcripts: bool,
}

pub(super) fn check(
    name: &str,
    store: RedisStore,
    servers: &[ServerReport],
    contents: Contents,
    settings: &Settings,
    findings: &Findings,
) -> anyhow::Result<()> {
    let machines: u64 = servers.iter().map(|server| server.machine_bytes).sum();
    let capacity = ServerReport::capacity(servers).map(|bytes| (bytes, "its maxmemory"));
    let capacity = capacity.or((machines > 0).then_some((machines, "its machine's memory")));
    let mut projection = Projection::default();
    if contents.pipeline {
        projection = project(&store.sample(&format!("{}:", settings.namespace), SAMPLED_KEYS)?, settings);
    }
    let mut needed = projection.resolver_bytes + projection.feedback_bytes;
    let room = capacity.map(|(bytes, _)| bytes as f64 * USABLE_SHARE - needed);
    if needed > 0.0 {
        findings.pass(format_args!(
            "{name}: at the rate of the last {}, the resolver will keep {} and feedback {}",
            rounded(projection.window),
            size(projection.resolver_bytes),
            size(projection.feedback_bytes),
        ));
    }
    if contents.transcripts {
        needed += check_transcripts(name, store, servers, projection.age, room, settings, findings)?;
    }
    if let Some((bytes, limit)) = capacity.filter(|(bytes, _)| needed > *bytes as f64 * USABLE_SHARE) {
        findings.warn(format_args!(
            "{name} will grow to {}, which will not fit {limit} of {}; give it {}, or shorten the retentions",
            size(needed),
            size(bytes as f64),
            size(needed / USABLE_SHARE),
        ));
    }
    Ok(())
}

/// Returns what transcripts will take whatever else is there. `age` is how long the pipeline has been writing, and
/// `room` what that will leave.
fn check_transcripts(
    name: &str,
    store: RedisStore,
    servers: &[ServerReport],
    age: Duration,
    room: Option<f64>,
    settings: &Settings,
    findings: &Findings,
) -> anyhow::Result<f64> {
    let conversations = &settings.conversations;
    let budget = conversations.budget(servers);
    if budget.is_none() {
        findings.warn(format_args!(
            "{name} reports no maxmemory and conversations.max_size is not set, so transcripts have no budget"
        ));
    }
    let usage = ConversationReader::new(conversations, Arc::new(store), settings.keyspace()).usage()?;
    let Some(oldest) = usage.oldest else { return Ok(0.0) };
    let retention = conversations.retention.0;
    let reach = Duration::from_millis((time::now() - oldest).max(1_000) as u64);
    // While nothing has been removed, the first conversations may still be active, and so seem younger than they are.
    let is_at_budget = usage.budget.is_some_and(|budget| usage.bytes > budget / 10 * 9);
    let written_for = if is_at_budget { reach } else { reach.max(age) }.min(retention);
    let wanted = usage.bytes as f64 * retention.div_duration_f64(written_for);
    let finding = format!(
        "{name}: transcripts take {}, and need {} for {}",
        size(usage.bytes as f64),
        size(wanted),
        rounded(retention)
    );
    let Some(budget) = budget else {
        findings.pass(finding);
        return Ok(wanted);
    };
    let has_maxmemory = ServerReport::capacity(servers).is_some();
    let allowed = room
        .filter(|_| has_maxmemory)
        .map_or(budget as f64, |room| room.clamp(budget as f64 * TranscriptUsage::LEAST_SHARE, budget as f64));
    if wanted <= allowed {
        findings.pass(finding);
    } else {
        let reach = retention.mul_f64(allowed / wanted);
        findings.warn(format_args!(
            "{finding}; they will have {}, and so reach back {}",
            size(allowed),
            rounded(reach)
        ));
    }
    Ok(if has_maxmemory { 0.0 } else { wanted.min(allowed) })
}

fn size(bytes: f64) -> String {
    if bytes >= 1e9 { format!("{:.1} GB", bytes / 1e9) } else { format!("{:.1} MB", bytes / 1e6) }
}

/// In its largest unit, or its two largest.
fn rounded(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let unit = [(86_400, 3_600), (3_600, 60), (600, 60)]
        .into_iter()
        .find(|(from, _)| seconds >= *from)
        .map_or(1, |(_, unit)| unit);
    Period::seconds(seconds / unit * unit).into()
}
