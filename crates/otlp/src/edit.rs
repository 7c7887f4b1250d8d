//! Rewrites the text of an encoded span or log record, and leaves every other byte as it is.

use std::borrow::Cow;

use crate::wire::{self, Field, Payload};
use crate::{Signal, value};

/// Where a value stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place<'a> {
    /// An attribute of a span, link, log record or resource.
    Attribute(&'a str),
    EventAttribute {
        event: &'a str,
        key: &'a str,
    },
    /// The name of a span or of one of its events.
    Name,
    StatusMessage,
    LogBody,
}

pub trait Editor {
    fn removes(&self, place: Place<'_>) -> bool;
    /// Called for every string at `place`, however deep in arrays and maps.
    fn rewrite<'t>(&self, place: Place<'_>, text: &'t str) -> Cow<'t, str>;
    /// What to write in place of a whole member of a map, whose name shows that it is secret.
    fn mask(&self, _place: Place<'_>, _name: &str) -> Option<&'static str> {
        None
    }
}

/// The item must have been parsed without error, which bounds its depth.
pub fn edit_item(signal: Signal, item: &[u8], editor: &impl Editor) -> Vec<u8> {
    let mut out = Vec::with_capacity(item.len());
    edit_fields(item, &mut out, |number, bytes, out| {
        match (signal, number) {
            (Signal::Traces, 5) => edit_text(number, bytes, Place::Name, editor, out),
            (Signal::Traces, 9) | (Signal::Logs, 6) => edit_attribute(number, bytes, None, editor, out),
            (Signal::Traces, 11) => wire::put_message(out, number, |out| edit_event(bytes, editor, out)),
            (Signal::Traces, 13) => wire::put_message(out, number, |out| edit_attributes(bytes, 4, editor, out)),
            (Signal::Traces, 15) => wire::put_message(out, number, |out| edit_status(bytes, editor, out)),
            (Signal::Logs, 5) if editor.removes(Place::LogBody) => {}
            (Signal::Logs, 5) => wire::put_message(out, number, |out| edit_value(bytes, Place::LogBody, editor, out)),
            _ => return false,
        }
        true
    });
    out
}

/// Edits the attributes in the heading of a resource block.
pub fn edit_resource(heading: &[u8], editor: &impl Editor) -> Vec<u8> {
    let mut out = Vec::with_capacity(heading.len());
    edit_field(heading, 1, &mut out, |resource, out| {
        wire::put_message(out, 1, |out| edit_attributes(resource, 1, editor, out));
    });
    out
}

/// Copies each field for which `edit` returns false.
fn edit_fields(message: &[u8], out: &mut Vec<u8>, mut edit: impl FnMut(u32, &[u8], &mut Vec<u8>) -> bool) {
    for Field { number, payload, encoded } in wire::fields(message).flatten() {
        if !matches!(payload, Payload::Bytes(bytes) if edit(number, bytes, out)) {
            out.extend_from_slice(encoded);
        }
    }
}

fn edit_field(message: &[u8], wanted: u32, out: &mut Vec<u8>, mut edit: impl FnMut(&[u8], &mut Vec<u8>)) {
    edit_fields(message, out, |number, bytes, out| (number == wanted).then(|| edit(bytes, out)).is_some());
}

fn text_field(message: &[u8], number: u32) -> &str {
    wire::children(message, number).last().and_then(|text| value::text(text).ok()).unwrap_or_default()
}

fn edit_attributes(message: &[u8], number: u32, editor: &impl Editor, out: &mut Vec<u8>) {
    edit_field(message, number, out, |attribute, out| edit_attribute(number, attribute, None, editor, out));
}

fn edit_status(status: &[u8], editor: &impl Editor, out: &mut Vec<u8>) {
    edit_field(status, 2, out, |message, out| edit_text(2, message, Place::StatusMessage, editor, out));
}

fn edit_event(event: &[u8], editor: &impl Editor, out: &mut Vec<u8>) {
    let name = text_field(event, 2);
    edit_fields(event, out, |number, bytes, out| {
        match number {
            2 => edit_text(number, bytes, Place::Name, editor, out),
            3 => edit_attribute(number, bytes, Some(name), editor, out),
            _ => return false,
        }
        true
    });
}

fn edit_attribute(number: u32, attribute: &[u8], event: Option<&str>, editor: &impl Editor, out: &mut Vec<u8>) {
    let key = text_field(attribute, 1);
    let place = event.map_or(Place::Attribute(key), |event| Place::EventAttribute { event, key });
    if !editor.removes(place) {
        wire::put_message(out, number, |out| edit_entry(attribute, place, editor, out));
    }
}

fn edit_entry(entry: &[u8], place: Place<'_>, editor: &impl Editor, out: &mut Vec<u8>) {
    edit_field(entry, 2, out, |value, out| wire::put_message(out, 2, |out| edit_value(value, place, editor, out)));
}

fn edit_member(member: &[u8], place: Place<'_>, editor: &impl Editor, out: &mut Vec<u8>) {
    let Some(mask) = editor.mask(place, text_field(member, 1)) else { return edit_entry(member, place, editor, out) };
    edit_field(member, 2, out, |_, out| wire::put_message(out, 2, |out| wire::put_bytes(out, 1, mask.as_bytes())));
}

fn edit_value(value: &[u8], place: Place<'_>, editor: &impl Editor, out: &mut Vec<u8>) {
    edit_fields(value, out, |number, bytes, out| {
        match number {
            1 | 7 => edit_text(number, bytes, place, editor, out),
            5 | 6 => wire::put_message(out, number, |out| {
                edit_field(bytes, 1, out, |member, out| {
                    wire::put_message(out, 1, |out| match number {
                        5 => edit_value(member, place, editor, out),
                        _ => edit_member(member, place, editor, out),
                    });
                });
            }),
            _ => return false,
        }
        true
    });
}

fn edit_text(number: u32, bytes: &[u8], place: Place<'_>, editor: &impl Editor, out: &mut Vec<u8>) {
    match value::text(bytes) {
        _ if place == Place::StatusMessage && editor.removes(place) => {}
        Ok(text) => wire::put_bytes(out, number, editor.rewrite(place, text).as_bytes()),
        Err(_) => wire::put_bytes(out, number, bytes),
    }
}
