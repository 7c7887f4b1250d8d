//! Random requests in the official types.

use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue, InstrumentationScope, KeyValue, KeyValueList};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs, ScopeLogs};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::span::{Event, Link};
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span, Status};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

fn text() -> impl Strategy<Value = String> {
    let length = prop_oneof![9 => 0..8_usize, 1 => 100..160_usize];
    length.prop_flat_map(|length| vec(any::<char>(), length)).prop_map(String::from_iter)
}

fn id(length: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(1..=u8::MAX, length)
}

fn entry((key, value): (String, AnyValue)) -> KeyValue {
    KeyValue { key, value: Some(value), ..KeyValue::default() }
}

fn value() -> impl Strategy<Value = AnyValue> {
    let leaf = prop_oneof![
        text().prop_map(Value::StringValue),
        any::<bool>().prop_map(Value::BoolValue),
        any::<i64>().prop_map(Value::IntValue),
        any::<i32>().prop_map(|number| Value::DoubleValue(f64::from(number) / 8.0)),
        vec(any::<u8>(), 0..8).prop_map(Value::BytesValue),
    ];
    option::weighted(0.9, leaf).prop_map(|value| AnyValue { value }).prop_recursive(3, 8, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(|values| Value::ArrayValue(ArrayValue { values })),
            vec((text(), inner).prop_map(entry), 0..3).prop_map(|values| Value::KvlistValue(KeyValueList { values })),
        ]
        .prop_map(|value| AnyValue { value: Some(value) })
    })
}

fn attributes() -> BoxedStrategy<Vec<KeyValue>> {
    vec((text(), value()).prop_map(entry), 0..3).boxed()
}

prop_compose! {
    pub fn span()(
        (trace_id, span_id, parent) in (id(16), id(8), option::of(id(8))),
        (name, kind, flags) in (text(), 0..6, any::<u32>()),
        (start, end) in (any::<u64>(), any::<u64>()),
        attributes in attributes(),
        dropped in 0..1000_u32,
        events in vec((text(), any::<u64>(), attributes()), 0..2),
        links in vec((id(16), id(8), attributes()), 0..2),
        status in option::of((text(), 0..3)),
    ) -> Span {
        let event = |(name, time_unix_nano, attributes)| Event { name, time_unix_nano, attributes, ..Event::default() };
        let link = |(trace_id, span_id, attributes)| Link { trace_id, span_id, attributes, ..Link::default() };
        Span {
            trace_id, span_id, name, kind, flags, attributes,
            parent_span_id: parent.unwrap_or_default(),
            start_time_unix_nano: start,
            end_time_unix_nano: end,
            dropped_attributes_count: dropped,
            events: events.into_iter().map(event).collect(),
            links: links.into_iter().map(link).collect(),
            status: status.map(|(message, code)| Status { message, code }),
            ..Span::default()
        }
    }
}

prop_compose! {
    pub fn log()(
        context in option::of((id(16), id(8))),
        (time_unix_nano, observed_time_unix_nano) in (prop_oneof![Just(0), any::<u64>()], 1..u64::MAX),
        (event_name, severity_number) in (text(), 0..25),
        body in option::of(value()),
        attributes in attributes(),
    ) -> LogRecord {
        let (trace_id, span_id) = context.unwrap_or_default();
        LogRecord {
            trace_id, span_id, time_unix_nano, observed_time_unix_nano, event_name, severity_number, body, attributes,
            ..LogRecord::default()
        }
    }
}

fn resource() -> impl Strategy<Value = Option<Resource>> {
    option::of(attributes().prop_map(|attributes| Resource { attributes, ..Resource::default() }))
}

fn scope() -> impl Strategy<Value = Option<InstrumentationScope>> {
    option::of((text(), text()).prop_map(|(name, version)| InstrumentationScope {
        name,
        version,
        ..Default::default()
    }))
}

pub fn traces() -> impl Strategy<Value = ExportTraceServiceRequest> {
    let scopes = (scope(), vec(span(), 1..3), text()).prop_map(|(scope, spans, schema_url)| ScopeSpans {
        scope,
        spans,
        schema_url,
    });
    let block = (resource(), vec(scopes, 1..3)).prop_map(|(resource, scope_spans)| ResourceSpans {
        resource,
        scope_spans,
        schema_url: String::new(),
    });
    vec(block, 1..3).prop_map(|resource_spans| ExportTraceServiceRequest { resource_spans })
}

pub fn logs() -> impl Strategy<Value = ExportLogsServiceRequest> {
    let scopes = (scope(), vec(log(), 1..3)).prop_map(|(scope, log_records)| ScopeLogs {
        scope,
        log_records,
        schema_url: String::new(),
    });
    let block = (resource(), vec(scopes, 1..3)).prop_map(|(resource, scope_logs)| ResourceLogs {
        resource,
        scope_logs,
        schema_url: String::new(),
    });
    vec(block, 1..3).prop_map(|resource_logs| ExportLogsServiceRequest { resource_logs })
}
