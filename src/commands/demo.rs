//! `spanloom demo`: sample traffic for a gateway that runs elsewhere.

use std::process::ExitCode;
use std::time::Duration;

use clap::Args;

#[derive(Args)]
pub struct Arguments {
    /// The gateway's OTLP/HTTP address, without TLS
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:4318")]
    endpoint: String,
    /// A bearer key, if the gateway wants one
    #[arg(long)]
    key: Option<String>,
    /// Send this many conversations at once and stop, in place of one every few seconds
    #[arg(long, value_name = "N")]
    count: Option<usize>,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let pause = Duration::from_secs(if arguments.count.is_some() { 0 } else { 3 });
    crate::demo::send(&arguments.endpoint, arguments.key.as_deref(), arguments.count, pause)?;
    Ok(ExitCode::SUCCESS)
}
