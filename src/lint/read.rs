//! From files to spans and log records.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, ensure};
use spanloom_otlp::files::read_pieces;
use spanloom_otlp::{self as otlp, Document, Error, LogRecord, Resource, Scope, Signal, Span, request};

use super::report::Place;
use super::{Linter, Origin, rules};

const MAX_PAYLOAD_BYTES: usize = 256 << 20;

impl Linter {
    /// Reads on past what is broken, and then fails with the first such fault.
    pub fn read_file(&mut self, path: &Path) -> anyhow::Result<()> {
        let file: Box<dyn Read> = if path == "-" { Box::new(io::stdin().lock()) } else { Box::new(File::open(path)?) };
        let (name, mut pieces, mut outcome) = (path.display().to_string(), 0_u64, Ok(()));
        read_pieces(file, MAX_PAYLOAD_BYTES, |piece| {
            pieces += 1;
            let read = piece.payload.and_then(|payload| self.read_payload(&payload, &name));
            if outcome.is_ok() {
                outcome = match piece.line {
                    Some(line) => read.with_context(|| format!("line {line}")),
                    None => read.map_err(anyhow::Error::from),
                };
            }
        })?;
        ensure!(pieces > 0, Error::NotOtlp("it holds no request".into()));
        outcome
    }

    fn read_payload(&mut self, payload: &[u8], file: &str) -> Result<(), Error> {
        let export = match otlp::decode(payload, MAX_PAYLOAD_BYTES)? {
            Document::Otlp(export) => export,
            Document::Json(json) if spanloom_signals::feedback_request(&json, &Default::default(), || None).is_ok() => {
                return Ok(());
            }
            Document::Json(_) => return Err(Error::NotOtlp("it is JSON with no resourceSpans or resourceLogs".into())),
        };
        if let Some(error) = export.refused.first {
            (0..export.refused.count).for_each(|_| self.refuse(&error, file));
        }
        for block in request::resource_blocks(&export.protobuf) {
            if let Err(error) = self.read_resource(export.signal, block, file) {
                self.refuse(&error, file);
            }
        }
        Ok(())
    }

    fn read_resource(&mut self, signal: Signal, block: &[u8], file: &str) -> Result<(), Error> {
        let heading = otlp::repair_resource(&request::heading(block))?;
        let resource = Resource::parse(&heading)?;
        let service = resource.attributes.first_text(&["service.name"]).unwrap_or_default();
        self.resource(&resource, &Place { file, service: &service, ..Place::default() });
        for scope_block in request::members(block) {
            let heading = otlp::repair_scope(&request::heading(scope_block))?;
            let origin = Origin { file, service: &service, resource: &resource, scope: &Scope::parse(&heading)? };
            for item in request::members(scope_block) {
                let read = match self.read_item(signal, item, &origin) {
                    Err(Error::Utf8) => {
                        otlp::repair_item(signal, item).and_then(|item| self.read_item(signal, &item, &origin))
                    }
                    read => read,
                };
                read.unwrap_or_else(|error| self.refuse(&error, file));
            }
        }
        Ok(())
    }

    fn read_item(&mut self, signal: Signal, item: &[u8], origin: &Origin<'_>) -> Result<(), Error> {
        match signal {
            Signal::Traces => Span::parse(item).map(|span| self.span(&span, origin)),
            Signal::Logs => LogRecord::parse(item).map(|log| self.log(&log, origin)),
        }
    }

    fn refuse(&mut self, error: &Error, file: &str) {
        self.report.add(&rules::INVALID_SPAN, &error.to_string(), &Place { file, ..Place::default() });
    }
}
