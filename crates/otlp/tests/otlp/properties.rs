use std::borrow::Cow;

use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::any_value::Value as Official;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::trace::v1::Span as OfficialSpan;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use prost::Message;
use spanloom_otlp::build::put_text_attribute;
use spanloom_otlp::edit::{Editor, Place, edit_item};
use spanloom_otlp::files::read_pieces;
use spanloom_otlp::{Attribute, Error, LogRecord, Signal, Span, Value, repair_item, request, to_json};

use crate::{LIMIT, arbitrary, otlp};

fn official(value: Value<'_>) -> AnyValue {
    let value = match value {
        Value::Empty => return AnyValue::default(),
        Value::Text(text) => Official::StringValue(text.into()),
        Value::Bool(flag) => Official::BoolValue(flag),
        Value::Int(number) => Official::IntValue(number),
        Value::Double(number) => Official::DoubleValue(number),
        Value::Bytes(bytes) => Official::BytesValue(bytes.into()),
        Value::Array(_) => Official::ArrayValue(opentelemetry_proto::tonic::common::v1::ArrayValue {
            values: value.items().map(official).collect(),
        }),
        Value::Map(_) => Official::KvlistValue(opentelemetry_proto::tonic::common::v1::KeyValueList {
            values: entries(&value.entries().collect::<Vec<_>>()),
        }),
    };
    AnyValue { value: Some(value) }
}

fn entries(attributes: &[Attribute<'_>]) -> Vec<KeyValue> {
    let entry = |found: &Attribute<'_>| KeyValue {
        key: found.key.into(),
        value: Some(official(found.value)),
        ..KeyValue::default()
    };
    attributes.iter().map(entry).collect()
}

struct Unchanged;

impl Editor for Unchanged {
    fn removes(&self, _: Place<'_>, _: Value<'_>) -> bool {
        false
    }

    fn rewrite<'t>(&self, _: Place<'_>, text: &'t str) -> Cow<'t, str> {
        text.into()
    }
}

fn damaged(mut bytes: Vec<u8>, changes: &[(Index, u8)]) -> Vec<u8> {
    for (at, byte) in changes {
        *at.get_mut(&mut bytes) = *byte;
    }
    bytes
}

fn changes() -> impl Strategy<Value = Vec<(Index, u8)>> {
    vec(any::<(Index, u8)>(), 1..4)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_span_reads_as_prost_wrote_it(written in arbitrary::span()) {
        let encoded = written.encode_to_vec();
        let span = Span::parse(&encoded)?;
        prop_assert_eq!((&span.trace_id.0[..], &span.span_id.0[..]), (&written.trace_id[..], &written.span_id[..]));
        prop_assert_eq!(span.parent_span_id.map(|id| id.0.to_vec()).unwrap_or_default(), written.parent_span_id);
        prop_assert_eq!((span.name, span.kind), (written.name.as_str(), written.kind as u64));
        prop_assert_eq!((span.start.0, span.end.0), (written.start_time_unix_nano, written.end_time_unix_nano));
        prop_assert_eq!(span.dropped_attributes, u64::from(written.dropped_attributes_count));
        prop_assert_eq!(span.failed, written.status.is_some_and(|status| status.code == 2));
        prop_assert_eq!(entries(&span.attributes), written.attributes);
        prop_assert_eq!(span.links.len(), written.links.len());
        let events: Vec<_> = span.events.iter().map(|event| (event.name.to_owned(), entries(&event.attributes))).collect();
        prop_assert_eq!(events, written.events.into_iter().map(|event| (event.name, event.attributes)).collect::<Vec<_>>());
    }

    #[test]
    fn a_log_record_reads_as_prost_wrote_it(written in arbitrary::log()) {
        let encoded = written.encode_to_vec();
        let log = LogRecord::parse(&encoded)?;
        let time = if written.time_unix_nano == 0 { written.observed_time_unix_nano } else { written.time_unix_nano };
        prop_assert_eq!((log.time.0, log.event_name), (time, written.event_name.as_str()));
        prop_assert_eq!(log.trace_id.map(|id| id.0.to_vec()).unwrap_or_default(), written.trace_id);
        prop_assert_eq!(official(log.body), written.body.unwrap_or_default());
        prop_assert_eq!(entries(&log.attributes), written.attributes);
    }

    #[test]
    fn traces_survive_json(written in arbitrary::traces()) {
        let encoded = written.encode_to_vec();
        prop_assert_eq!(otlp(&encoded)?.signal, Signal::Traces);
        let json = to_json(Signal::Traces, &encoded).to_string();
        let read = otlp(json.as_bytes())?;
        prop_assert_eq!((read.signal, read.refused.count), (Signal::Traces, 0));
        prop_assert_eq!(ExportTraceServiceRequest::decode(&*read.protobuf)?, written);
    }

    #[test]
    fn logs_survive_json(written in arbitrary::logs()) {
        let encoded = written.encode_to_vec();
        prop_assert_eq!(otlp(&encoded)?.signal, Signal::Logs);
        let json = format!("{:#}", to_json(Signal::Logs, &encoded));
        let read = otlp(json.as_bytes())?;
        prop_assert_eq!(read.signal, Signal::Logs);
        prop_assert_eq!(ExportLogsServiceRequest::decode(&*read.protobuf)?, written);
    }

    #[test]
    fn a_file_of_one_request_is_that_request(written in arbitrary::traces()) {
        let (encoded, mut read) = (written.encode_to_vec(), Vec::new());
        read_pieces(&encoded[..], LIMIT, |piece| read.extend(piece.payload.into_iter().flatten()))?;
        prop_assert_eq!(read, encoded);
    }

    #[test]
    fn splitting_keeps_every_item_that_fits(written in arbitrary::traces(), limit in 200..4000_usize) {
        let encoded = written.encode_to_vec();
        let mut parts = Vec::new();
        let collect = |part: &[u8]| {
            parts.push(part.to_vec());
            Ok::<_, std::convert::Infallible>(())
        };
        let oversize_items = request::split(&encoded, limit, |_, _| true, collect)?;
        let mut original = request::items(&encoded);
        let mut kept = 0;
        for part in &parts {
            prop_assert!(!part.is_empty() && part.len() <= limit);
            ExportTraceServiceRequest::decode(&part[..])?;
            for item in request::items(part) {
                prop_assert!(original.any(|next| next == item));
                kept += 1;
            }
        }
        prop_assert_eq!(kept + oversize_items, request::items(&encoded).count());
    }

    #[test]
    fn an_idle_edit_and_a_needless_repair_change_nothing(span in arbitrary::span(), log in arbitrary::log()) {
        for (signal, encoded) in [(Signal::Traces, span.encode_to_vec()), (Signal::Logs, log.encode_to_vec())] {
            prop_assert_eq!(&edit_item(signal, &encoded, &Unchanged), &encoded);
            prop_assert_eq!(&repair_item(signal, &encoded)?, &encoded);
        }
    }

    #[test]
    fn an_appended_attribute_is_the_last_one(mut span in arbitrary::span(), text in ".{0,200}") {
        let mut encoded = span.encode_to_vec();
        put_text_attribute(&mut encoded, Signal::Traces.attributes_field(), "added", &text);
        span.attributes.extend(entries(&[Attribute { key: "added", value: Value::Text(&text) }]));
        prop_assert_eq!(OfficialSpan::decode(&encoded[..])?, span);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..ProptestConfig::default() })]

    /// What is accepted is passed on, so a strict backend must be able to read it, or it loses the whole request.
    #[test]
    fn a_damaged_span_that_is_accepted_is_valid_for_prost(span in arbitrary::span(), changes in changes()) {
        let mut encoded = damaged(span.encode_to_vec(), &changes);
        if Span::parse(&encoded).is_err_and(|error| error == Error::Utf8) {
            encoded = repair_item(Signal::Traces, &encoded).unwrap_or_default();
        }
        if Span::parse(&encoded).is_ok() {
            OfficialSpan::decode(&encoded[..])?;
        }
    }

    #[test]
    fn a_damaged_log_record_that_is_accepted_is_valid_for_prost(log in arbitrary::log(), changes in changes()) {
        let encoded = damaged(log.encode_to_vec(), &changes);
        if LogRecord::parse(&encoded).is_ok() {
            opentelemetry_proto::tonic::logs::v1::LogRecord::decode(&encoded[..])?;
        }
    }
}
