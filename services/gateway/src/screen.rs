//! Checks each item of a request, and cuts what passes into records that fit.

use std::borrow::Cow;

use spanloom_otlp::request::{self, heading, members, put_block, resource_blocks};
use spanloom_otlp::{Error, LogRecord, Request, Scope, Signal, Span, wire};

use crate::refusal::Refusal;

/// The part of a request that was left out, as OTLP's partial success reports it.
#[derive(Debug, Default)]
pub(crate) struct Rejected {
    pub count: usize,
    pub first: Option<Refusal>,
}

impl Rejected {
    fn add(&mut self, count: usize, cause: impl FnOnce() -> Refusal) {
        self.count += count;
        self.first = self.first.take().or_else(|| (count > 0).then(cause));
    }

    pub fn message(&self) -> String {
        self.first.as_ref().map(Refusal::to_string).unwrap_or_default()
    }

    /// An `ExportTraceServiceResponse` or `ExportLogsServiceResponse`, which number their fields alike.
    pub fn to_protobuf(&self) -> Vec<u8> {
        let mut response = Vec::new();
        if self.count > 0 {
            wire::put_message(&mut response, 1, |out| {
                wire::put_varint(out, 1, self.count as u64);
                wire::put_bytes(out, 2, self.message().as_bytes());
            });
        }
        response
    }
}

pub(crate) struct Rules {
    pub signals_only: bool,
    pub record_bytes: usize,
    pub request_bytes: usize,
}

/// A request of which nothing passes is refused whole.
pub(crate) fn records(request: Request<'_>, rules: &Rules) -> Result<(Vec<Vec<u8>>, Rejected), Refusal> {
    let Request { signal, mut protobuf, refused } = request;
    let mut rejected = Rejected { count: refused.count, first: refused.first.map(Refusal::from) };
    let all_pass = resource_blocks(&protobuf)
        .flat_map(members)
        .all(|block| members(block).all(|item| check(signal, block, item, rules).is_ok()));
    if !all_pass {
        protobuf = Cow::Owned(passing(signal, &protobuf, rules, &mut rejected)?);
    }
    let records = if request::items(&protobuf).next().is_none() {
        Vec::new()
    } else if protobuf.len() <= rules.record_bytes {
        vec![protobuf.into_owned()]
    } else {
        let split = request::split(&protobuf, rules.record_bytes, 2 * rules.request_bytes)?;
        let cause = || {
            Refusal::TooLarge(format!("a span or log record is larger than the limit of {} bytes", rules.record_bytes))
        };
        rejected.add(split.oversize_items, cause);
        split.requests
    };
    rejected.first.take_if(|_| records.is_empty()).map_or(Ok((records, rejected)), Err)
}

fn check(signal: Signal, scope_block: &[u8], item: &[u8], rules: &Rules) -> Result<(), Refusal> {
    let checked = match signal {
        Signal::Traces if rules.signals_only => return Err(Refusal::SignalsOnly),
        Signal::Logs if rules.signals_only => {
            // The scope is a block's first field; reading the block again for each record would take too long.
            let first = wire::fields(scope_block).flatten().next().filter(|field| field.encoded.len() < 1_024);
            let scope = first.and_then(|field| Scope::parse(field.encoded).ok()).unwrap_or_default();
            return spanloom_signals::read_log(&LogRecord::parse(item)?, &scope).map(drop).ok_or(Refusal::SignalsOnly);
        }
        Signal::Traces => Span::parse(item).map(drop),
        Signal::Logs => LogRecord::parse(item).map(drop),
    };
    match checked {
        // The labeler repairs such text.
        Ok(()) | Err(Error::Utf8) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

fn passing(signal: Signal, protobuf: &[u8], rules: &Rules, rejected: &mut Rejected) -> Result<Vec<u8>, Refusal> {
    let mut kept = Vec::new();
    for resource_block in resource_blocks(protobuf) {
        let resource = heading(resource_block);
        for block in members(resource_block) {
            let passes =
                |item: &&[u8]| check(signal, block, item, rules).map_err(|refusal| rejected.add(1, || refusal)).is_ok();
            let items: Vec<[&[u8]; 1]> = members(block).filter(passes).map(|item| [item]).collect();
            if !items.is_empty() {
                put_block(&mut kept, &resource, &heading(block), items.into_iter());
            }
            if kept.len() > 2 * rules.request_bytes {
                return Err(Refusal::larger_than(rules.request_bytes));
            }
        }
    }
    Ok(kept)
}
