//! `spanloom prices explain`: how the cost of a call comes about.

mod calls;
mod report;

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};
use spanloom_model::facts::{Call, tier_name};
use spanloom_model::usage::{Usage, UsageKind};
use spanloom_model::{Nanos, Tenant, time};

use self::calls::ExplainedCall;
use super::reading::{PriceFlags, ReadingFlags};
use crate::settings::Settings;

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Show the rates and the sum for the calls in some files, or for a call that the flags describe
    Explain(Explain),
}

#[derive(Args)]
struct Explain {
    /// Telemetry as `enrich` takes it, or records as JSON lines; `-` is standard input
    #[arg(required_unless_present = "model", conflicts_with = "Described")]
    files: Vec<PathBuf>,
    /// Only the call with this record ID, response ID, span ID or trace ID
    #[arg(long, value_name = "ID", conflicts_with = "Described")]
    call: Option<String>,
    #[command(flatten)]
    described: Described,
    #[command(flatten)]
    price_files: PriceFlags,
    #[command(flatten)]
    reading: ReadingFlags,
}

#[derive(Args)]
struct Described {
    /// In place of files: the model that answered
    #[arg(long)]
    model: Option<String>,
    /// Its provider, such as `openai` or `aws.bedrock`
    #[arg(long)]
    provider: Option<String>,
    /// The host that served it, such as `api.groq.com`
    #[arg(long)]
    host: Option<String>,
    /// Its service tier, such as `flex`, `priority` or `batch`
    #[arg(long)]
    tier: Option<String>,
    /// What it used, such as `input_tokens=1200,cache_read_tokens=1000,output_tokens=80` [default: 1000 tokens each way]
    #[arg(long, value_name = "KIND=COUNT", value_delimiter = ',', value_parser = count_of_kind)]
    usage: Vec<(UsageKind, u64)>,
    /// Its UTC time, such as 2026-01-31T12:00:00Z [default: now]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| Nanos::parse(text).ok_or("not an RFC 3339 time"))]
    at: Option<Nanos>,
}

fn count_of_kind(text: &str) -> Result<(UsageKind, u64), String> {
    let (name, count) = text.split_once('=').ok_or("write it as KIND=COUNT")?;
    let kind = UsageKind::ALL.iter().find(|kind| kind.record_name() == name).ok_or_else(|| {
        let names: Vec<&str> = UsageKind::ALL.iter().map(|kind| kind.record_name()).collect();
        format!("the kinds are {}", names.join(", "))
    })?;
    Ok((*kind, count.parse().map_err(|_| format!("{count:?} is not a whole number"))?))
}

impl Described {
    fn call(&self, settings: &Settings) -> Option<ExplainedCall> {
        let mut usage = Usage::default();
        self.usage.iter().for_each(|(kind, count)| usage.set(*kind, Some(*count)));
        if usage.is_empty() {
            usage = Usage { input: Some(1_000), output: Some(1_000), ..usage };
        }
        let facts = Call {
            response_model: self.model.clone()?,
            provider: self.provider.clone().unwrap_or_default(),
            server_address: self.host.as_deref().map(spanloom_dialects::host_of).unwrap_or_default(),
            service_tier: self.tier.as_deref().map(tier_name).unwrap_or_default(),
            usage,
            ..Call::default()
        };
        let tenant = Tenant::new(&settings.tenancy.organization, &settings.tenancy.project);
        Some(ExplainedCall {
            tenant,
            facts,
            at: self.at.unwrap_or(Nanos::from_millis(time::now())),
            ..ExplainedCall::default()
        })
    }
}

pub fn run(arguments: &Arguments, settings: Settings) -> anyhow::Result<ExitCode> {
    let Action::Explain(Explain { files, call, described, price_files, reading }) = &arguments.action;
    let mut settings = reading.apply(settings);
    price_files.apply(&mut settings);
    let mut prices = settings.load_prices()?;
    let calls = match described.call(&settings) {
        Some(call) => vec![call],
        None => calls::in_files(files, call.as_deref(), settings)?,
    };
    ensure!(
        !calls.is_empty(),
        "the files have no {}",
        if call.is_some() { "call with that ID" } else { "call to a model" }
    );
    let out = &mut BufWriter::new(io::stdout().lock());
    for (number, call) in calls.iter().enumerate() {
        if number > 0 {
            writeln!(out)?;
        }
        report::write(call, &prices.explain(call.billed()), out)?;
    }
    out.flush().context("cannot write the explanation")?;
    Ok(ExitCode::SUCCESS)
}
