//! Findings, counted by rule and service, and written for people or programs.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;
use spanloom_model::text::clip;
use spanloom_model::{SpanId, TraceId};

use super::rules::{Level, Rule};

/// Past this, findings are counted by rule alone.
const MAX_FINDINGS: usize = 1_000;
const MAX_TEXT_BYTES: usize = 200;

#[derive(Clone, Copy, Default)]
pub struct Place<'a> {
    pub file: &'a str,
    pub service: &'a str,
    pub name: &'a str,
    pub trace_id: Option<TraceId>,
    pub span_id: Option<SpanId>,
}

#[derive(Serialize)]
pub struct Example {
    #[serde(skip_serializing_if = "String::is_empty")]
    file: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    service: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace_id: Option<TraceId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    span_id: Option<SpanId>,
}

impl Example {
    pub fn of(place: &Place<'_>) -> Self {
        let [service, name] = [place.service, place.name].map(|text| clip(text, MAX_TEXT_BYTES).to_owned());
        Self { file: place.file.into(), service, name, trace_id: place.trace_id, span_id: place.span_id }
    }

    pub fn place(&self) -> Place<'_> {
        Place {
            file: &self.file,
            service: &self.service,
            name: &self.name,
            trace_id: self.trace_id,
            span_id: self.span_id,
        }
    }
}

#[derive(Serialize)]
struct Finding {
    #[serde(flatten)]
    rule: &'static Rule,
    #[serde(skip_serializing_if = "String::is_empty")]
    detail: String,
    count: u64,
    first: Example,
}

#[derive(Default)]
pub struct Report {
    /// By rule, service and detail.
    findings: BTreeMap<(&'static Rule, String, String), Finding>,
    pub spans: u64,
    pub ai_spans: u64,
    pub logs: u64,
    /// How many traces were judged as a whole, if there were more.
    pub trace_limit: Option<usize>,
}

impl Report {
    pub fn add(&mut self, rule: &'static Rule, detail: &str, place: &Place<'_>) {
        let detail = clip(detail, MAX_TEXT_BYTES);
        let mut key = (rule, clip(place.service, MAX_TEXT_BYTES).to_owned(), detail.to_owned());
        if self.findings.len() >= MAX_FINDINGS && !self.findings.contains_key(&key) {
            key = (rule, String::new(), String::new());
        }
        let first = || Finding { rule, detail: detail.into(), count: 0, first: Example::of(place) };
        self.findings.entry(key).or_insert_with(first).count += 1;
    }

    pub fn count(&self, level: Level) -> usize {
        self.findings.values().filter(|finding| finding.rule.level == level).count()
    }

    pub fn write_json(&self, out: &mut impl Write) -> io::Result<()> {
        self.findings.values().try_for_each(|finding| writeln!(out, "{}", serde_json::to_string(finding)?))
    }

    pub fn write_text(&self, out: &mut impl Write) -> io::Result<()> {
        for Finding { rule, detail, count, first } in self.findings.values() {
            let level = if rule.level == Level::Error { "error" } else { "warning" };
            // A sender's text must not drive the terminal.
            let detail =
                if detail.is_empty() { String::new() } else { format!(": {}", detail.replace(char::is_control, " ")) };
            writeln!(out, "{level}[{}]: {}{detail}", rule.name, rule.problem)?;
            if !first.file.is_empty() {
                write!(out, "  seen: {}", counted(*count, "time"))?;
                if !first.service.is_empty() {
                    write!(out, " in service {:?}", first.service)?;
                }
                write!(out, ", first in {}", first.file)?;
                if let Some(trace_id) = first.trace_id {
                    write!(out, " on {:?} of trace {trace_id}", first.name)?;
                }
                writeln!(out)?;
            }
            writeln!(out, "  cost: {}\n  fix:  {}\n", rule.cost, rule.fix)?;
        }
        if let Some(limit) = self.trace_limit {
            writeln!(out, "Only the first {limit} traces were checked for conversation and user IDs.")?;
        }
        let [errors, warnings] = [(Level::Error, "error"), (Level::Warning, "warning")]
            .map(|(level, noun)| counted(self.count(level) as u64, noun));
        let spans = counted(self.spans, "span");
        let logs = counted(self.logs, "log record");
        writeln!(out, "{errors} and {warnings} in {spans} ({} of them AI) and {logs}", self.ai_spans)
    }
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
