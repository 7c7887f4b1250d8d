//! Our own log lines, on standard error.

use std::io::IsTerminal;

use tracing::Level;
use tracing_subscriber::EnvFilter;

use crate::settings::Settings;

pub fn start(settings: &Settings) {
    let level = settings.log_level.parse().unwrap_or(Level::INFO);
    // Libraries log headers and bodies at their lower levels, so the setting is for our own crates alone.
    let filter = EnvFilter::new(format!("{},spanloom={level}", level.min(Level::WARN)));
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(std::io::stderr);
    if settings.log_json {
        logger.json().init()
    } else {
        logger.with_ansi(std::io::stderr().is_terminal()).init()
    }
    // The message of a panic may quote the input that caused it.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("a bug: panic at {}", panic.location().map(ToString::to_string).unwrap_or_default())
    }));
}
