//! The reader and writer, held against prost and the official OTLP types.

#![allow(clippy::unwrap_used)]

mod arbitrary;
mod files;
mod json;
mod properties;
mod protobuf;

use serde_json::json;
use spanloom_model::{SpanId, TraceId};
use spanloom_otlp::build::{SpanBuilder, export_request};
use spanloom_otlp::{Document, Error, Request, Span, decode, request};

const LIMIT: usize = 8 << 20;

fn span(name: &str) -> SpanBuilder {
    SpanBuilder::new(TraceId([1; 16]), SpanId([2; 8]), name)
}

fn traces(names: &[&str]) -> Vec<u8> {
    let spans: Vec<_> = names.iter().map(|name| span(name).build()).collect();
    export_request(&json!({"service.name": "shop"}), "app", &spans)
}

fn otlp(payload: &[u8]) -> Result<Request<'_>, Error> {
    match decode(payload, LIMIT)? {
        Document::Otlp(request) => Ok(request),
        Document::Json(_) => Err(Error::NotOtlp("other JSON".into())),
    }
}

fn names(protobuf: &[u8]) -> Vec<String> {
    request::items(protobuf).filter_map(|item| Some(Span::parse(item).ok()?.name.to_owned())).collect()
}
