//! `spanloom dead-letter`: see what was set aside, and send it again.

use std::io::Write;
use std::ops::ControlFlow;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use clap::{Args, Subcommand};
use spanloom_model::Nanos;
use spanloom_model::version::check_version;
use spanloom_runner::Topic;
use spanloom_runner::dead_letter::{self, DeadLetter};
use spanloom_runner::kafka::reader::{Reader, Record};
use spanloom_runner::kafka::{Cluster, Publisher};

use crate::settings::Settings;
use crate::wiring;

const SHOWN_ID_DIGITS: usize = 12;

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// List dead letters, oldest first
    List {
        #[command(flatten)]
        filter: Filter,
        /// Write one JSON object a line, without the copy of the record
        #[arg(long)]
        json: bool,
    },
    /// Print one dead letter
    Show {
        /// Its ID, or the start of it
        id: String,
        /// Write the bytes of the record itself
        #[arg(long)]
        payload: bool,
    },
    /// Send records to the topics that they came from. Spans that went through the first time are not counted again
    Replay {
        #[command(flatten)]
        filter: Filter,
        /// Replay every dead letter
        #[arg(long)]
        all: bool,
        /// Only say what would be sent
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(Args, Default, PartialEq)]
struct Filter {
    /// IDs, or the starts of them
    ids: Vec<String>,
    /// Only those with this reason
    #[arg(long)]
    reason: Option<String>,
    /// Only those of this service
    #[arg(long)]
    service: Option<String>,
    /// Only those set aside at or after this UTC time
    #[arg(long, value_name = "TIME", value_parser = |text: &str| Nanos::parse(text).ok_or("expected a time such as 2026-01-31T12:00:00Z"))]
    since: Option<Nanos>,
}

impl Filter {
    fn takes(&self, letter: &DeadLetter) -> bool {
        (self.ids.is_empty() || self.ids.iter().any(|id| letter.id.to_string().starts_with(id)))
            && self.reason.as_ref().is_none_or(|reason| *reason == letter.reason)
            && self.service.as_ref().is_none_or(|service| *service == letter.service)
            && self.since.is_none_or(|since| letter.time >= since)
    }
}

pub fn run(arguments: &Arguments, settings: &Settings) -> anyhow::Result<ExitCode> {
    let cluster = settings.cluster()?;
    match &arguments.action {
        Action::List { filter, json } => list(&cluster, filter, *json)?,
        Action::Show { id, payload } => show(&cluster, id, *payload)?,
        Action::Replay { filter, all, dry_run } => {
            ensure!(
                *all || *filter != Filter::default(),
                "name dead letters by ID, --reason, --service or --since, or give --all"
            );
            replay(&cluster, filter, *dry_run)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Letters that come while it reads are left out, so that a replay which fails again does not loop.
fn each_letter(
    cluster: &Cluster,
    filter: &Filter,
    mut each: impl FnMut(DeadLetter) -> anyhow::Result<()>,
) -> anyhow::Result<usize> {
    let reader = Reader::new(cluster)?;
    let topic = cluster.names.topic(Topic::DeadLetter);
    let mut count = 0;
    let ranges =
        reader.partitions(&topic)?.map(|partition| reader.bounds(&topic, partition)).collect::<Result<Vec<_>, _>>()?;
    let mut take = |record: Record| {
        check_version("a dead letter", spanloom_model::record::schema_of(&record.payload), dead_letter::SCHEMA)?;
        match serde_json::from_slice(&record.payload) {
            Ok(letter) if filter.takes(&letter) => each(letter).map(|()| count += 1)?,
            Ok(_) => {}
            Err(_) => {
                eprintln!("warning: offset {} of partition {} is not a dead letter", record.offset, record.partition)
            }
        }
        anyhow::Ok(())
    };
    for (partition, offsets) in (0..).zip(ranges) {
        let mut outcome = Ok(());
        reader.scan(&topic, partition, offsets, |record| {
            outcome = take(record);
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        outcome?;
    }
    Ok(count)
}

fn describe(letter: &DeadLetter) -> String {
    let DeadLetter { id, time, service, reason, topic, partition, offset, detail, .. } = letter;
    let line = format!(
        "{:.SHOWN_ID_DIGITS$}  {time}  {service}  {reason}  {topic}/{partition}/{offset}  {detail}",
        id.to_string()
    );
    line.replace(char::is_control, " ")
}

fn list(cluster: &Cluster, filter: &Filter, json: bool) -> anyhow::Result<()> {
    let count = each_letter(cluster, filter, |letter| {
        let line = if json {
            serde_json::to_string(&DeadLetter { key: None, payload: None, ..letter })?
        } else {
            describe(&letter)
        };
        Ok(writeln!(std::io::stdout(), "{line}")?)
    })?;
    eprintln!("{count} dead letters");
    Ok(())
}

fn show(cluster: &Cluster, id: &str, payload: bool) -> anyhow::Result<()> {
    let mut found: Option<DeadLetter> = None;
    each_letter(cluster, &Filter { ids: vec![id.into()], ..Filter::default() }, |letter| {
        ensure!(
            found.as_ref().is_none_or(|earlier| earlier.id == letter.id),
            "more than one dead letter starts with {id}"
        );
        found = Some(letter);
        Ok(())
    })?;
    let letter = found.with_context(|| format!("no dead letter starts with {id}"))?;
    let bytes = if payload {
        original(&Reader::new(cluster)?, &letter)?.payload
    } else {
        (serde_json::to_string_pretty(&letter)? + "\n").into()
    };
    Ok(std::io::stdout().write_all(&bytes)?)
}

/// From the letter's copy, or else from its topic, while that still has it.
fn original(reader: &Reader, letter: &DeadLetter) -> anyhow::Result<Record> {
    let DeadLetter { topic, partition, offset, headers, .. } = letter;
    let Some((key, payload)) = letter.record() else {
        let is_same_topic = letter.topic_id.map_or(Ok(true), |id| reader.topic_id(topic).map(|now| now == id))?;
        ensure!(is_same_topic, "the letter holds no copy, and {topic} has been made anew since");
        return reader
            .record_at(topic, *partition, *offset)?
            .context("the letter holds no copy, and its topic no longer has the record");
    };
    let headers = headers.iter().map(|(name, value)| (name.clone(), value.clone().into_bytes())).collect();
    Ok(Record { partition: *partition, offset: *offset, time: 0, key, headers, payload })
}

fn replay(cluster: &Cluster, filter: &Filter, dry_run: bool) -> anyhow::Result<()> {
    let reader = Reader::new(cluster)?;
    let publisher = Publisher::new(cluster, Duration::from_secs(30))?;
    let runtime = wiring::runtime(false)?;
    let replayable: Vec<String> =
        [Topic::SpanInput, Topic::LogInput, Topic::Traces, Topic::Signals, Topic::LateSignals]
            .into_iter()
            .flat_map(|topic| cluster.names.topics(topic))
            .collect();
    let mut failed = 0;
    let send = |letter: &DeadLetter| {
        ensure!(replayable.contains(&letter.topic), "others read {} too, and would see the record twice", letter.topic);
        let record = original(&reader, letter)?;
        let headers: Vec<(&str, &[u8])> =
            record.headers.iter().map(|(name, value)| (name.as_str(), value.as_slice())).collect();
        if !dry_run {
            runtime.block_on(publisher.publish(&letter.topic, &record.key, &headers, &record.payload))?;
        }
        Ok(())
    };
    let count = each_letter(cluster, filter, |letter| {
        match send(&letter) {
            Ok(()) => {
                writeln!(std::io::stdout(), "{} {}", if dry_run { "would send" } else { "sent" }, describe(&letter))?
            }
            Err(error) => {
                failed += 1;
                eprintln!("error: {}: {error:#}", letter.id);
            }
        }
        Ok(())
    })?;
    match (count, failed) {
        (0, _) if !filter.ids.is_empty() => bail!("no dead letter has such an ID"),
        (_, 0) => Ok(()),
        _ => bail!("{failed} of {count} dead letters were not sent"),
    }
}
