//! Any bytes as a file: framing, decompression, protobuf, JSON, repair and the dialects.

#![no_main]

use std::sync::LazyLock;

use opentelemetry_proto::tonic::{logs, trace};
use prost::Message;
use spanloom_dialects::{DialectSettings, Reader};
use spanloom_otlp::files::read_pieces;
use spanloom_otlp::{Document, LogRecord, Resource, Scope, Signal, Span, decode, repair_item, request, to_json};

const LIMIT: usize = 1 << 20;
static READER: LazyLock<Reader> = LazyLock::new(|| Reader::new(&DialectSettings::default(), &[]).unwrap());

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let _ = read_pieces(file, LIMIT, |piece| {
        let Ok(payload) = piece.payload else { return };
        let Ok(Document::Otlp(export)) = decode(&payload, LIMIT) else { return };
        to_json(export.signal, &export.protobuf);
        for block in request::resource_blocks(&export.protobuf) {
            let resource = Resource::parse(block).unwrap_or_default();
            for block in request::members(block) {
                let scope = Scope::parse(block).unwrap_or_default();
                for item in request::members(block) {
                    let repaired = repair_item(export.signal, item);
                    read(export.signal, repaired.as_deref().unwrap_or(item), &resource, &scope);
                }
            }
        }
    });
});

/// What is accepted is passed on, so the official types must accept it too.
fn read(signal: Signal, item: &[u8], resource: &Resource<'_>, scope: &Scope<'_>) {
    if let (Signal::Traces, Ok(span)) = (signal, Span::parse(item)) {
        trace::v1::Span::decode(item).unwrap();
        let reading = READER.span(&span, resource, scope);
        reading.facts();
        assert!(reading.messages(None).exchange.input.iter().all(|message| !message.parts.is_empty()));
    } else if let (Signal::Logs, Ok(log)) = (signal, LogRecord::parse(item)) {
        logs::v1::LogRecord::decode(item).unwrap();
        READER.log(&log, resource, scope);
    }
}
