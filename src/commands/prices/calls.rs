//! The calls to explain. Each is read from its `response` record, which has all that its cost depends on.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use spanloom_config::units::Size;
use spanloom_model::cost::EstimateReason;
use spanloom_model::facts::{Call, Operation};
use spanloom_model::record::{Record, RecordError, RecordType};
use spanloom_model::{Nanos, Tenant, time};
use spanloom_prices::{BilledCall, CountedFor};
use spanloom_runner::{Output, Pipeline, Submission, Topic};
use spanloom_store::{MemoryStore, Store};

use crate::settings::Settings;

const MAX_DOCUMENT_BYTES: usize = 256 << 20;
/// How every record that Spanloom writes begins.
const RECORD_START: &[u8] = br#"{"type":"#;

#[derive(Default)]
pub(super) struct ExplainedCall {
    /// Empty for a call that flags describe.
    pub record_id: String,
    pub tenant: Tenant,
    pub facts: Call,
    pub at: Nanos,
    pub is_chat: bool,
    pub has_failed: bool,
    /// What its record says.
    pub cost_usd: Option<f64>,
    pub estimate_reasons: Vec<EstimateReason>,
}

impl ExplainedCall {
    fn of(record: &Record<'_>) -> Result<Self, RecordError> {
        let estimate_reasons = record.estimate_reasons.decode_or_default()?;
        let facts = Call {
            provider: record.provider.or_empty().into(),
            request_model: record.request_model.or_empty().into(),
            response_model: record.model.or_empty().into(),
            server_address: record.server_address.or_empty().into(),
            service_tier: record.service_tier.or_empty().into(),
            tier_is_unconfirmed: estimate_reasons.contains(&EstimateReason::TierUnconfirmed),
            usage: record.usage()?,
            usage_is_inferred: estimate_reasons.contains(&EstimateReason::InferredUsage),
            reported_cost: record.reported_cost_usd.decode()?,
            cache_hit: record.cache_hit == Some(true),
            ..Call::default()
        };
        Ok(Self {
            record_id: record.id.or_empty().into(),
            tenant: record.tenant()?,
            facts,
            at: record.time.require("time")?,
            is_chat: Operation::is_chat_response(record.operation.get()),
            has_failed: record.failed(),
            cost_usd: record.cost_usd.decode()?,
            estimate_reasons,
        })
    }

    pub fn billed(&self) -> BilledCall<'_> {
        let is_sum = self.estimate_reasons.contains(&EstimateReason::SummedUsage);
        BilledCall {
            tenant: &self.tenant,
            facts: &self.facts,
            at: self.at,
            is_chat: self.is_chat,
            counted_for: if is_sum { CountedFor::SeveralModels } else { CountedFor::OneCall },
            has_failed: self.has_failed,
        }
    }
}

/// `None` for another type of record, or another call than the one with the `wanted` ID.
fn of_record(json: &[u8], wanted: Option<&str>) -> Result<Option<ExplainedCall>, RecordError> {
    let record = Record::parse(json)?;
    let ids = [record.id.get(), record.response_id.get(), record.span_id.get(), record.trace_id.get()];
    let is_wanted = record.record_type == Some(RecordType::Response) && (wanted.is_none() || ids.contains(&wanted));
    is_wanted.then(|| ExplainedCall::of(&record)).transpose()
}

/// Telemetry goes through a labeler and a resolver, so that each call is counted as it would be.
pub(super) fn in_files(
    files: &[PathBuf],
    wanted: Option<&str>,
    mut settings: Settings,
) -> anyhow::Result<Vec<ExplainedCall>> {
    settings.max_request_bytes = Size(MAX_DOCUMENT_BYTES);
    let store: Arc<dyn Store> = Arc::new(MemoryStore::new(usize::MAX));
    let mut of_telemetry = Vec::new();
    let mut dead_letters = 0;
    let sink = |output: Output<'_>| match output.topic {
        Topic::Records => of_telemetry.extend(of_record(output.payload, wanted).ok().flatten()),
        Topic::DeadLetter => dead_letters += 1,
        _ => {}
    };
    let mut pipeline =
        Pipeline::new(vec![settings.labeler()?, Box::new(settings.resolver(&store)?)], MAX_DOCUMENT_BYTES, sink);
    let mut calls = Vec::new();
    for path in files {
        let mut read = || {
            let file: Box<dyn Read> =
                if path == Path::new("-") { Box::new(io::stdin().lock()) } else { Box::new(File::open(path)?) };
            let mut file = BufReader::new(file);
            if file.fill_buf()?.starts_with(RECORD_START) {
                read_records(file, wanted, &mut calls)
            } else {
                submit(file, &mut pipeline)
            }
        };
        read().with_context(|| path.display().to_string())?;
    }
    pipeline.finish()?;
    drop(pipeline);
    if dead_letters > 0 {
        eprintln!("warning: {dead_letters} parts of the input could not be read; `spanloom enrich` tells why");
    }
    calls.append(&mut of_telemetry);
    Ok(calls)
}

fn read_records(file: impl BufRead, wanted: Option<&str>, calls: &mut Vec<ExplainedCall>) -> anyhow::Result<()> {
    for (number, line) in (1..).zip(file.split(b'\n')) {
        let line = line?;
        if !line.trim_ascii().is_empty() {
            calls.extend(of_record(&line, wanted).with_context(|| format!("line {number}"))?);
        }
    }
    Ok(())
}

fn submit(file: impl Read, pipeline: &mut Pipeline<impl FnMut(Output<'_>)>) -> anyhow::Result<()> {
    let mut first_fault = None;
    spanloom_import::read_file(file, MAX_DOCUMENT_BYTES, |piece| {
        let outcome = piece.payload.map_err(anyhow::Error::from).and_then(|payload| {
            let submission = Submission {
                topic: Topic::SpanInput,
                origin: "",
                offset: 0,
                headers: &[],
                payload: &payload,
                ingested: time::now(),
            };
            Ok(pipeline.submit(&submission)?)
        });
        first_fault = first_fault.take().or(outcome.err());
    })?;
    if let Some(fault) = first_fault {
        bail!(fault);
    }
    Ok(())
}
