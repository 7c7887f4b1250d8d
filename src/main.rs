//! The `spanloom` command: settings and wiring. The work is done in `services/` and `crates/`.

mod admin;
mod allocator;
mod cli;
mod commands;
mod demo;
mod lint;
mod logging;
mod otlp_files;
mod settings;
mod shutdown;
mod wiring;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    allocator::keep_freed_memory_briefly();
    cli::Cli::parse().run().unwrap_or_else(|error| {
        // A reader such as `head` has seen enough.
        if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            return ExitCode::SUCCESS;
        }
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
