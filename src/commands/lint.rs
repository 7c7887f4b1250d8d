//! `spanloom lint`: what an app's telemetry lacks, and what that costs.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use spanloom_catalog::Catalog;
use spanloom_dialects::Reader;

use crate::lint::{Level, Linter, Profile};
use crate::settings::Settings;

/// The exit code for input that could not be read, so that a script can tell it from findings.
const UNREADABLE: u8 = 2;

#[derive(Args)]
pub struct Arguments {
    /// OTLP files; `-` is standard input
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
    /// An entity catalog whose message rules count, in place of the `entities` setting
    #[arg(long, value_name = "FILE")]
    entities: Option<PathBuf>,
}

pub fn run(arguments: Arguments, settings: &Settings) -> anyhow::Result<ExitCode> {
    let reader = Reader::new(&settings.dialects).map_err(anyhow::Error::msg)?;
    let catalog = arguments.entities.as_deref().or(settings.entities.as_deref()).map(Catalog::load).transpose()?;
    let mut linter = Linter::new(reader, catalog.unwrap_or_default(), arguments.profile);
    let mut all_read = true;
    for file in &arguments.files {
        if let Err(error) = linter.read_file(file) {
            eprintln!("error: {}: {error:#}", file.display());
            all_read = false;
        }
    }
    let report = linter.finish(all_read);
    let mut out = BufWriter::new(io::stdout().lock());
    if arguments.json { report.write_json(&mut out) } else { report.write_text(&mut out) }?;
    out.flush()?;
    let failed = report.count(Level::Error) > 0 || (arguments.strict && report.count(Level::Warning) > 0);
    Ok(if all_read { ExitCode::from(u8::from(failed)) } else { ExitCode::from(UNREADABLE) })
}
