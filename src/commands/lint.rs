//! `spanloom lint`: what an app's telemetry lacks, and what that costs.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;

use super::reading::ReadingFlags;
use crate::lint::{Level, Linter, Profile};
use crate::otlp_files;
use crate::settings::Settings;

/// The exit code for input that could not be read, so that a script can tell it from findings.
const UNREADABLE: u8 = 2;

#[derive(Args)]
pub struct Arguments {
    /// OTLP, or traces saved from Jaeger, Tempo, Langfuse, CloudWatch or Python's console exporter; `-` is standard
    /// input
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// The conventions to hold spans to
    #[arg(long, value_enum, default_value_t)]
    profile: Profile,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
    /// Write one JSON object for each finding
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reading: ReadingFlags,
}

pub fn run(arguments: Arguments, settings: Settings) -> anyhow::Result<ExitCode> {
    let inspector = arguments.reading.inspector(settings)?;
    let mut linter = Linter::new(arguments.profile);
    let all_read =
        otlp_files::read_all(&arguments.files, |file, request| inspector.inspect(request, linter.in_file(file)));
    let report = linter.finish(all_read);
    let mut out = BufWriter::new(io::stdout().lock());
    if arguments.json { report.write_json(&mut out) } else { report.write_text(&mut out) }?;
    out.flush()?;
    let failed = report.count(Level::Error) > 0 || (arguments.strict && report.count(Level::Warning) > 0);
    Ok(if all_read { ExitCode::from(u8::from(failed)) } else { ExitCode::from(UNREADABLE) })
}
