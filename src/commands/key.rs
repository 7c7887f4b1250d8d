//! `spanloom key new`: a bearer key, and the hash that goes in the settings.

use std::io::Read;
use std::process::ExitCode;

use anyhow::Context;
use clap::{Args, Subcommand};
use spanloom_config::keys::KeyHash;

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Print a new key, and its hash for `gateway.keys` or `conversations.keys`
    New,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let Action::New = arguments.action;
    let mut random = [0; 24];
    std::fs::File::open("/dev/urandom")
        .and_then(|mut source| source.read_exact(&mut random))
        .context("cannot get random bytes")?;
    let key = format!("sl_{}", hex::encode(random));
    println!("key: {key}\nhash: \"{}\"", KeyHash::of(&key));
    Ok(ExitCode::SUCCESS)
}
