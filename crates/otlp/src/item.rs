//! Spans, log records, resources and scopes, borrowed from encoded OTLP.

use spanloom_model::record::Link;
use spanloom_model::{Nanos, SpanId, TraceId};

use crate::value::text;
use crate::wire::{self, Payload, WRONG_TYPE};
use crate::{Attribute, Attributes, Error, MAX_ITEM_PARTS, Value};

const STATUS_ERROR: u64 = 2;

#[derive(Clone, Debug)]
pub struct Span<'a> {
    pub trace_id: TraceId,
    pub span_id: SpanId,
    pub parent_span_id: Option<SpanId>,
    pub trace_state: &'a str,
    pub name: &'a str,
    /// OTLP's `SpanKind`: 1 internal, 2 server, 3 client, 4 producer, 5 consumer.
    pub kind: u64,
    pub start: Nanos,
    pub end: Nanos,
    pub attributes: Attributes<'a>,
    pub dropped_attributes: u64,
    pub events: Vec<Event<'a>>,
    pub links: Vec<Link>,
    /// The status is `ERROR`.
    pub failed: bool,
    pub status_message: &'a str,
}

#[derive(Clone, Debug, Default)]
pub struct Event<'a> {
    pub name: &'a str,
    pub time: Nanos,
    pub attributes: Attributes<'a>,
}

#[derive(Clone, Debug, Default)]
pub struct LogRecord<'a> {
    pub trace_id: Option<TraceId>,
    pub span_id: Option<SpanId>,
    /// Its own time, or else the time it was observed.
    pub time: Nanos,
    /// The `event_name` field, or else the attribute `event.name`.
    pub event_name: &'a str,
    pub body: Value<'a>,
    pub attributes: Attributes<'a>,
    pub dropped_attributes: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Resource<'a> {
    pub attributes: Attributes<'a>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Scope<'a> {
    pub name: &'a str,
    pub version: &'a str,
}

/// Counts the parts of one item, because an empty one takes far more memory decoded than encoded.
#[derive(Default)]
struct PartCount(usize);

impl PartCount {
    #[inline]
    fn count(&mut self) -> Result<(), Error> {
        self.0 += 1;
        if self.0 > MAX_ITEM_PARTS { Err(Error::TooManyParts) } else { Ok(()) }
    }

    #[inline]
    fn add<'a>(&mut self, attributes: &mut Attributes<'a>, encoded: &'a [u8]) -> Result<(), Error> {
        self.count()?;
        attributes.0.push(Attribute::parse(encoded)?);
        Ok(())
    }
}

impl<'a> Span<'a> {
    pub fn parse(encoded: &'a [u8]) -> Result<Self, Error> {
        let mut trace_id = None;
        let mut span_id = None;
        let mut parts = PartCount::default();
        let mut span = Self {
            trace_id: TraceId([0; 16]),
            span_id: SpanId([0; 8]),
            parent_span_id: None,
            trace_state: "",
            name: "",
            kind: 0,
            start: Nanos(0),
            end: Nanos(0),
            attributes: Attributes(Vec::with_capacity(20)),
            dropped_attributes: 0,
            events: Vec::new(),
            links: Vec::new(),
            failed: false,
            status_message: "",
        };
        for field in wire::fields(encoded) {
            let field = field?;
            match (field.number, field.payload) {
                (9, Payload::Bytes(attribute)) => parts.add(&mut span.attributes, attribute)?,
                (1, Payload::Bytes(id)) => trace_id = TraceId::from_bytes(id),
                (2, Payload::Bytes(id)) => span_id = SpanId::from_bytes(id),
                (3, Payload::Bytes(state)) => span.trace_state = text(state)?,
                (4, Payload::Bytes(id)) => span.parent_span_id = SpanId::from_bytes(id),
                (5, Payload::Bytes(name)) => span.name = text(name)?,
                (6, Payload::Varint(kind)) => span.kind = kind,
                (7, Payload::Fixed64(time)) => span.start = Nanos(time),
                (8, Payload::Fixed64(time)) => span.end = Nanos(time),
                (10, Payload::Varint(count)) => span.dropped_attributes = count,
                (11, Payload::Bytes(event)) => span.events.push(Event::parse(event, &mut parts)?),
                (13, Payload::Bytes(link)) => {
                    check_link(link, &mut parts)?;
                    span.links.extend(link_target(link));
                }
                (15, Payload::Bytes(status)) => span.read_status(status)?,
                (12 | 14, Payload::Varint(_)) | (16, Payload::Fixed32(_)) => {}
                (..=16, _) => return Err(WRONG_TYPE),
                _ => {}
            }
        }
        span.trace_id = trace_id.ok_or(Error::Id("trace ID"))?;
        span.span_id = span_id.ok_or(Error::Id("span ID"))?;
        span.parent_span_id.take_if(|parent| *parent == span.span_id);
        Ok(span)
    }

    fn read_status(&mut self, encoded: &'a [u8]) -> Result<(), Error> {
        for field in wire::fields(encoded) {
            let field = field?;
            match (field.number, field.payload) {
                (2, Payload::Bytes(message)) => self.status_message = text(message)?,
                (3, Payload::Varint(code)) => self.failed = code == STATUS_ERROR,
                (2 | 3, _) => return Err(WRONG_TYPE),
                _ => {}
            }
        }
        Ok(())
    }
}

/// The name, kind and links of a span that is known to be valid, read without its attributes.
#[derive(Debug, Default)]
pub struct SpanOutline<'a> {
    pub name: &'a str,
    pub kind: u64,
    pub links: Vec<Link>,
}

impl<'a> SpanOutline<'a> {
    pub fn read(encoded: &'a [u8]) -> Self {
        let mut outline = Self::default();
        for field in wire::fields(encoded).flatten() {
            match (field.number, field.payload) {
                (5, Payload::Bytes(name)) => outline.name = text(name).unwrap_or_default(),
                (6, Payload::Varint(kind)) => outline.kind = kind,
                (13, Payload::Bytes(link)) => outline.links.extend(link_target(link)),
                _ => {}
            }
        }
        outline
    }

    pub fn kind_name(&self) -> &'static str {
        match self.kind {
            1 => "internal",
            2 => "server",
            3 => "client",
            4 => "producer",
            5 => "consumer",
            _ => "unspecified",
        }
    }
}

fn link_target(encoded: &[u8]) -> Option<Link> {
    Some(Link {
        trace_id: TraceId::from_bytes(wire::children(encoded, 1).last()?)?,
        span_id: SpanId::from_bytes(wire::children(encoded, 2).last()?)?,
    })
}

fn check_link(encoded: &[u8], parts: &mut PartCount) -> Result<(), Error> {
    parts.count()?;
    for field in wire::fields(encoded) {
        let field = field?;
        match (field.number, field.payload) {
            (3, Payload::Bytes(state)) => drop(text(state)?),
            (4, Payload::Bytes(attribute)) => parts.count().and_then(|()| Attribute::parse(attribute).map(drop))?,
            (1 | 2, Payload::Bytes(_)) | (5, Payload::Varint(_)) | (6, Payload::Fixed32(_)) => {}
            (..=6, _) => return Err(WRONG_TYPE),
            _ => {}
        }
    }
    Ok(())
}

impl<'a> Event<'a> {
    fn parse(encoded: &'a [u8], parts: &mut PartCount) -> Result<Self, Error> {
        parts.count()?;
        let mut event = Self::default();
        for field in wire::fields(encoded) {
            let field = field?;
            match (field.number, field.payload) {
                (1, Payload::Fixed64(time)) => event.time = Nanos(time),
                (2, Payload::Bytes(name)) => event.name = text(name)?,
                (3, Payload::Bytes(attribute)) => parts.add(&mut event.attributes, attribute)?,
                (4, Payload::Varint(_)) => {}
                (..=4, _) => return Err(WRONG_TYPE),
                _ => {}
            }
        }
        Ok(event)
    }
}

impl<'a> LogRecord<'a> {
    pub fn parse(encoded: &'a [u8]) -> Result<Self, Error> {
        let mut log = Self::default();
        let mut observed = 0;
        let mut parts = PartCount::default();
        for field in wire::fields(encoded) {
            let field = field?;
            match (field.number, field.payload) {
                (1, Payload::Fixed64(time)) => log.time = Nanos(time),
                (3, Payload::Bytes(severity)) => drop(text(severity)?),
                (5, Payload::Bytes(body)) => log.body = Value::parse(body)?,
                (6, Payload::Bytes(attribute)) => parts.add(&mut log.attributes, attribute)?,
                (7, Payload::Varint(count)) => log.dropped_attributes = count,
                (9, Payload::Bytes(id)) => log.trace_id = TraceId::from_bytes(id),
                (10, Payload::Bytes(id)) => log.span_id = SpanId::from_bytes(id),
                (11, Payload::Fixed64(time)) => observed = time,
                (12, Payload::Bytes(name)) => log.event_name = text(name)?,
                (2, Payload::Varint(_)) | (8, Payload::Fixed32(_)) => {}
                (..=3 | 5..=12, _) => return Err(WRONG_TYPE),
                _ => {}
            }
        }
        if log.time == Nanos(0) {
            log.time = Nanos(observed);
        }
        if log.event_name.is_empty() {
            log.event_name = log.attributes.get("event.name").and_then(Value::as_str).unwrap_or_default();
        }
        Ok(log)
    }
}

impl<'a> Resource<'a> {
    /// Reads the resource among the fields of a `ResourceSpans` or `ResourceLogs`.
    pub fn parse(block: &'a [u8]) -> Result<Self, Error> {
        let mut resource = Self::default();
        let mut parts = PartCount::default();
        wire::children(block, 3).try_for_each(|schema_url| text(schema_url).map(drop))?;
        for field in wire::children(block, 1).flat_map(wire::fields) {
            let field = field?;
            match (field.number, field.payload) {
                (1, Payload::Bytes(attribute)) => parts.add(&mut resource.attributes, attribute)?,
                (2, Payload::Varint(_)) | (3, Payload::Bytes(_)) => {}
                (..=3, _) => return Err(WRONG_TYPE),
                _ => {}
            }
        }
        Ok(resource)
    }
}

impl<'a> Scope<'a> {
    /// Reads the scope among the fields of a `ScopeSpans` or `ScopeLogs`.
    pub fn parse(block: &'a [u8]) -> Result<Self, Error> {
        let mut scope = Self::default();
        wire::children(block, 3).try_for_each(|schema_url| text(schema_url).map(drop))?;
        for field in wire::children(block, 1).flat_map(wire::fields) {
            let field = field?;
            match (field.number, field.payload) {
                (1, Payload::Bytes(name)) => scope.name = text(name)?,
                (2, Payload::Bytes(version)) => scope.version = text(version)?,
                (3, Payload::Bytes(attribute)) => drop(Attribute::parse(attribute)?),
                (4, Payload::Varint(_)) => {}
                (..=4, _) => return Err(WRONG_TYPE),
                _ => {}
            }
        }
        Ok(scope)
    }
}
