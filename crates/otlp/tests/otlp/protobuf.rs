use std::borrow::Cow;
use std::io::Write;

use serde_json::json;
use spanloom_model::{Nanos, SpanId};
use spanloom_otlp::edit::{Editor, Place, edit_item};
use spanloom_otlp::wire::{put_bytes, put_message, put_varint};
use spanloom_otlp::{Error, MAX_ITEM_PARTS, MAX_VALUE_DEPTH, Signal, Span, Value, decode, repair_item, request};

use crate::{names, otlp, span, traces};

#[test]
fn invalid_utf8_is_refused_and_then_repaired() {
    let mut encoded = span("fine").build();
    put_bytes(&mut encoded, 5, b"caf\xe9");
    assert_eq!(Span::parse(&encoded).unwrap_err(), Error::Utf8);
    assert_eq!(Span::parse(&repair_item(Signal::Traces, &encoded).unwrap()).unwrap().name, "caf\u{fffd}");
}

#[test]
fn a_span_needs_both_ids_and_is_never_its_own_parent() {
    let mut encoded = span("a").parent(SpanId([2; 8])).build();
    assert_eq!(Span::parse(&encoded).unwrap().parent_span_id, None);
    put_bytes(&mut encoded, 1, &[0; 16]);
    assert_eq!(Span::parse(&encoded).unwrap_err(), Error::Id("trace ID"));
}

#[test]
fn fields_of_later_versions_are_skipped() {
    let mut encoded = span("a").build();
    put_varint(&mut encoded, 900, 7);
    put_bytes(&mut encoded, 901, b"\xff");
    assert_eq!(Span::parse(&encoded).unwrap().name, "a");
}

#[test]
fn a_broken_array_cannot_hide_behind_a_later_value() {
    let (array, flag) = (b"\x2a\x01\x00", b"\x10\x01");
    for values in [&[&[&array[..], flag].concat()[..]][..], &[array, flag]] {
        let mut encoded = span("a").build();
        put_message(&mut encoded, 9, |attribute| values.iter().for_each(|value| put_bytes(attribute, 2, value)));
        assert!(matches!(Span::parse(&encoded), Err(Error::Protobuf(_))));
    }
}

#[test]
fn nesting_and_parts_are_bounded() {
    let nested = |depth| {
        let mut value = Vec::new();
        for _ in 0..depth {
            let inner = std::mem::take(&mut value);
            put_message(&mut value, 5, |array| put_bytes(array, 1, &inner));
        }
        let mut encoded = span("a").build();
        put_message(&mut encoded, 9, |attribute| put_bytes(attribute, 2, &value));
        encoded
    };
    assert!(Span::parse(&nested(MAX_VALUE_DEPTH)).is_ok());
    assert_eq!(Span::parse(&nested(2000)).unwrap_err(), Error::TooDeep);

    let mut crowded = span("a").build();
    (0..=MAX_ITEM_PARTS).for_each(|_| put_bytes(&mut crowded, 9, b""));
    assert_eq!(Span::parse(&crowded).unwrap_err(), Error::TooManyParts);
}

#[test]
fn a_request_that_starts_like_json_is_protobuf() {
    let request =
        (0..200).map(|length| traces(&[&"x".repeat(length)])).find(|request| request.starts_with(b"\n{")).unwrap();
    assert_eq!(request::items(&otlp(&request).unwrap().protobuf).count(), 1);
}

#[test]
fn compressed_payloads_are_bounded_after_unpacking() {
    let plain = traces(&[&"a".repeat(5000)]);
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&plain).unwrap();
    for packed in [gzip.finish().unwrap(), zstd::encode_all(&plain[..], 1).unwrap()] {
        assert_eq!(names(&otlp(&packed).unwrap().protobuf).len(), 1);
        assert_eq!(decode(&packed, 1000).unwrap_err(), Error::TooLarge(1000));
        assert!(matches!(otlp(&packed[..packed.len() - 6]), Err(Error::Unreadable(_))));
    }
}

#[test]
fn what_is_not_otlp_says_so() {
    let request = traces(&["a"]);
    assert!(matches!(otlp(&request[..request.len() - 1]), Err(Error::Protobuf(_))));
    for payload in [&b""[..], b"name,age\n", b"\x89PNG\r\n"] {
        assert!(matches!(otlp(payload), Err(Error::NotOtlp(_))));
    }
    let mut metric = Vec::new();
    put_bytes(&mut metric, 1, b"http.server.duration");
    put_bytes(&mut metric, 3, b"s");
    put_bytes(&mut metric, 9, b"\x0a\x00");
    let metrics = spanloom_otlp::build::export_request(&json!({}), "app", &[metric]);
    assert!(otlp(&metrics).unwrap_err().to_string().contains("metrics"));
}

struct Shouting;

impl Editor for Shouting {
    fn removes(&self, place: Place<'_>, _: Value<'_>) -> bool {
        matches!(place, Place::Attribute("secret") | Place::EventAttribute { event: "said", key: "secret" })
    }

    fn rewrite<'t>(&self, _: Place<'_>, text: &'t str) -> Cow<'t, str> {
        text.to_uppercase().into()
    }
}

#[test]
fn an_editor_reaches_every_string() {
    let attributes = json!({"secret": "a", "nested": {"list": ["b", 1]}});
    let encoded = span("name").attributes(&attributes).event("said", Nanos(1), &attributes).failed("why").build();
    let edited = edit_item(Signal::Traces, &encoded, &Shouting);
    let span = Span::parse(&edited).unwrap();
    assert_eq!((span.name, span.status_message), ("NAME", "WHY"));
    for attributes in [&span.attributes, &span.events[0].attributes] {
        assert_eq!(attributes.get("secret"), None);
        assert_eq!(attributes.get("nested").map(Value::to_json), Some(json!({"list": ["B", 1]})));
    }
}
