//! Rewrites the text of an encoded span, log record, resource or scope, and leaves every other byte as it is.

use std::borrow::Cow;

use crate::schema::{self, MessageSchema};
use crate::wire::{self, Field, Payload};
use crate::{Attribute, Signal, Value, value};

/// Where a value stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place<'a> {
    /// An attribute of a span, link, log record, resource or scope.
    Attribute(&'a str),
    EventAttribute {
        event: &'a str,
        key: &'a str,
    },
    SpanName,
    /// The name of an event or scope, a scope's version, or a log record's severity.
    Name,
    SchemaUrl,
    TraceState,
    StatusMessage,
    LogBody,
}

pub trait Editor {
    /// Asked about each attribute, status message and log body.
    fn removes(&self, place: Place<'_>, value: Value<'_>) -> bool;
    /// Called for every string at `place`, however deep in arrays and maps.
    fn rewrite<'t>(&self, place: Place<'_>, text: &'t str) -> Cow<'t, str>;
    /// Called for the key of every attribute that stays, and of every member of a map.
    fn rewrite_key<'t>(&self, key: &'t str) -> Cow<'t, str> {
        key.into()
    }
    /// What to write in place of a whole member of a map, whose name shows that it is secret.
    fn mask(&self, _place: Place<'_>, _name: &str) -> Option<&'static str> {
        None
    }
    /// Fields from newer versions of OTLP cannot be edited, and may hold any text.
    fn keeps_unknown_fields(&self) -> bool {
        true
    }
}

/// The item must have been parsed without error, which bounds its depth.
pub fn edit_item(signal: Signal, item: &[u8], editor: &impl Editor) -> Vec<u8> {
    let edit = Edit(editor);
    let mut out = Vec::with_capacity(item.len());
    edit.fields(item, signal.item_schema(), &mut out, |number, bytes, out| {
        match (signal, number) {
            (Signal::Traces, 3) => edit.text(number, bytes, Place::TraceState, out),
            (Signal::Traces, 5) => edit.text(number, bytes, Place::SpanName, out),
            (Signal::Traces, 9) | (Signal::Logs, 6) => edit.attribute(number, bytes, None, out),
            (Signal::Traces, 11) => wire::put_message(out, number, |out| edit.event(bytes, out)),
            (Signal::Traces, 13) => wire::put_message(out, number, |out| edit.link(bytes, out)),
            (Signal::Traces, 15) => wire::put_message(out, number, |out| edit.status(bytes, out)),
            (Signal::Logs, 3 | 12) => edit.text(number, bytes, Place::Name, out),
            (Signal::Logs, 5) if editor.removes(Place::LogBody, Value::parse_shallow(bytes).unwrap_or_default()) => {}
            (Signal::Logs, 5) => wire::put_message(out, number, |out| edit.value(bytes, Place::LogBody, out)),
            _ => return false,
        }
        true
    });
    out
}

/// Edits the heading of a resource block.
pub fn edit_resource(heading: &[u8], editor: &impl Editor) -> Vec<u8> {
    let edit = Edit(editor);
    edit.heading(heading, &schema::RESOURCE_SPANS, |resource, out| edit.resource(resource, out))
}

/// Edits the heading of a scope block.
pub fn edit_scope(heading: &[u8], editor: &impl Editor) -> Vec<u8> {
    let edit = Edit(editor);
    edit.heading(heading, &schema::SCOPE_SPANS, |scope, out| edit.scope(scope, out))
}

/// Has a method for each message of OTLP, which appends the edited message to `out`.
struct Edit<'a, E>(&'a E);

impl<E: Editor> Edit<'_, E> {
    /// Copies each field for which `edit` returns false.
    fn fields(
        &self,
        message: &[u8],
        schema: &MessageSchema,
        out: &mut Vec<u8>,
        mut edit: impl FnMut(u32, &[u8], &mut Vec<u8>) -> bool,
    ) {
        for Field { number, payload, encoded } in wire::fields(message).flatten() {
            let is_edited = matches!(payload, Payload::Bytes(bytes) if edit(number, bytes, out));
            if !is_edited && (self.0.keeps_unknown_fields() || schema.by_number(number).is_some()) {
                out.extend_from_slice(encoded);
            }
        }
    }

    fn field(
        &self,
        message: &[u8],
        schema: &MessageSchema,
        wanted: u32,
        out: &mut Vec<u8>,
        mut edit: impl FnMut(&[u8], &mut Vec<u8>),
    ) {
        self.fields(message, schema, out, |number, bytes, out| (number == wanted).then(|| edit(bytes, out)).is_some());
    }

    fn heading(&self, heading: &[u8], schema: &MessageSchema, edit_subject: impl Fn(&[u8], &mut Vec<u8>)) -> Vec<u8> {
        let mut out = Vec::with_capacity(heading.len());
        self.fields(heading, schema, &mut out, |number, bytes, out| {
            match number {
                1 => wire::put_message(out, number, |out| edit_subject(bytes, out)),
                3 => self.text(number, bytes, Place::SchemaUrl, out),
                _ => return false,
            }
            true
        });
        out
    }

    fn resource(&self, resource: &[u8], out: &mut Vec<u8>) {
        self.field(resource, &schema::RESOURCE, 1, out, |attribute, out| self.attribute(1, attribute, None, out));
    }

    fn scope(&self, scope: &[u8], out: &mut Vec<u8>) {
        self.fields(scope, &schema::SCOPE, out, |number, bytes, out| {
            match number {
                1 | 2 => self.text(number, bytes, Place::Name, out),
                3 => self.attribute(number, bytes, None, out),
                _ => return false,
            }
            true
        });
    }

    fn status(&self, status: &[u8], out: &mut Vec<u8>) {
        self.field(status, &schema::STATUS, 2, out, |message, out| {
            if !self.0.removes(Place::StatusMessage, Value::Text(value::text(message).unwrap_or_default())) {
                self.text(2, message, Place::StatusMessage, out);
            }
        });
    }

    fn event(&self, event: &[u8], out: &mut Vec<u8>) {
        let name = text_field(event, 2);
        self.fields(event, &schema::EVENT, out, |number, bytes, out| {
            match number {
                2 => self.text(number, bytes, Place::Name, out),
                3 => self.attribute(number, bytes, Some(name), out),
                _ => return false,
            }
            true
        });
    }

    fn link(&self, link: &[u8], out: &mut Vec<u8>) {
        self.fields(link, &schema::LINK, out, |number, bytes, out| {
            match number {
                3 => self.text(number, bytes, Place::TraceState, out),
                4 => self.attribute(number, bytes, None, out),
                _ => return false,
            }
            true
        });
    }

    fn attribute(&self, number: u32, attribute: &[u8], event: Option<&str>, out: &mut Vec<u8>) {
        let Ok(Attribute { key, value }) = Attribute::parse_shallow(attribute) else { return };
        let place = event.map_or(Place::Attribute(key), |event| Place::EventAttribute { event, key });
        if !self.0.removes(place, value) {
            wire::put_message(out, number, |out| self.entry(attribute, place, None, out));
        }
    }

    /// A `mask` takes the place of the value.
    fn entry(&self, entry: &[u8], place: Place<'_>, mask: Option<&str>, out: &mut Vec<u8>) {
        self.fields(entry, &schema::KEY_VALUE, out, |number, bytes, out| {
            match (number, mask) {
                (1, _) => {
                    wire::put_bytes(out, 1, self.0.rewrite_key(value::text(bytes).unwrap_or_default()).as_bytes())
                }
                (2, Some(mask)) => wire::put_message(out, 2, |out| wire::put_bytes(out, 1, mask.as_bytes())),
                (2, None) => wire::put_message(out, 2, |out| self.value(bytes, place, out)),
                _ => return false,
            }
            true
        });
    }

    fn value(&self, value: &[u8], place: Place<'_>, out: &mut Vec<u8>) {
        self.fields(value, &schema::ANY_VALUE, out, |number, bytes, out| {
            match number {
                1 | 7 => self.text(number, bytes, place, out),
                5 => wire::put_message(out, number, |out| self.array(bytes, place, out)),
                6 => wire::put_message(out, number, |out| self.map(bytes, place, out)),
                _ => return false,
            }
            true
        });
    }

    fn array(&self, array: &[u8], place: Place<'_>, out: &mut Vec<u8>) {
        self.field(array, &schema::ARRAY, 1, out, |item, out| {
            wire::put_message(out, 1, |out| self.value(item, place, out));
        });
    }

    fn map(&self, map: &[u8], place: Place<'_>, out: &mut Vec<u8>) {
        self.field(map, &schema::MAP, 1, out, |member, out| {
            let mask = self.0.mask(place, text_field(member, 1));
            wire::put_message(out, 1, |out| self.entry(member, place, mask, out));
        });
    }

    fn text(&self, number: u32, bytes: &[u8], place: Place<'_>, out: &mut Vec<u8>) {
        match value::text(bytes) {
            Ok(text) => wire::put_bytes(out, number, self.0.rewrite(place, text).as_bytes()),
            Err(_) => wire::put_bytes(out, number, bytes),
        }
    }
}

fn text_field(message: &[u8], number: u32) -> &str {
    wire::children(message, number).last().and_then(|text| value::text(text).ok()).unwrap_or_default()
}
