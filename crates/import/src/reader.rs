//! Decides what each piece of a file is, and what to say of those that are not telemetry.

use spanloom_otlp::files;
use spanloom_otlp::json_text::{describe, quote_non_finite, repair_surrogates};

use crate::formats::{self, cloudwatch, tempo};
use crate::json::{self, Object};
use crate::lines::{Embedded, Joined, Joiner, find_embedded};
use crate::output::Output;
use crate::{Error, Piece, unknown};

const REQUEST_KEYS: [&str; 4] = ["resourceSpans", "resourceLogs", "resource_spans", "resource_logs"];
/// The keys under which an API's answer has its trace, or its list of traces or spans.
pub(crate) const WRAPPERS: [&str; 5] = ["data", "result", "trace", "traces", "spans"];
/// Broken JSON with one of these was telemetry, and not a line of the app's own.
const TELEMETRY_MARKS: [&str; 6] =
    ["\"resourceSpans\"", "\"batches\"", "\"traceID\"", "\"traceId\"", "\"trace_id\": \"", "\"severity_number\""];
/// An answer of Logs Insights needs the most: its list of rows, a row, a cell, and the message in that.
const MAX_WRAPPER_DEPTH: usize = 6;
const MAX_UNREAD: usize = 1_000;
const MAX_SAMPLE_BYTES: usize = 256 << 10;

pub(crate) struct Reader<'a> {
    out: Output<'a>,
    joiner: Joiner,
    unread: Unread,
}

/// What is not telemetry waits for the end of the file, which tells whether it is the app's own output, damage, or all
/// that the file holds.
#[derive(Default)]
struct Unread {
    first: Vec<Fault>,
    more: u64,
    /// The start of what was not JSON.
    sample: String,
}

struct Fault {
    line: Option<u64>,
    error: Error,
}

impl<'a> Reader<'a> {
    pub fn new(each: &'a mut dyn FnMut(Piece)) -> Self {
        Self { out: Output::new(each), joiner: Joiner::default(), unread: Unread::default() }
    }

    pub fn take(&mut self, files::Piece { line, payload }: files::Piece) {
        self.out.line = line;
        match payload {
            Err(error) => self.out.put(Err(error.into())),
            Ok(payload) if line.is_none() => match unknown::binary(&payload) {
                Some(description) => self.out.put(Err(Error::Unknown(description))),
                None => self.out.put(Ok(payload)),
            },
            Ok(payload) if starts_as_request(&payload) => self.out.put(Ok(payload)),
            Ok(payload) => self.take_text(&String::from_utf8_lossy(&payload)),
        }
    }

    fn take_text(&mut self, text: &str) {
        let pieces_before = self.out.pieces;
        let cause = if text.starts_with('{') {
            self.parse(text, Self::read_document).unwrap_or_else(|error| {
                self.unread.add_to_sample(text);
                Some(error)
            })
        } else {
            self.read_line(text, 0);
            self.unread.add_to_sample(text);
            Some(not_json())
        };
        if let Some(error) = cause.filter(|_| self.out.pieces == pieces_before) {
            self.unread.add(Fault { line: self.out.line, error });
        }
    }

    /// Gives `read` the object. If it is broken and was telemetry, that is reported here.
    fn parse<T>(&mut self, text: &str, read: impl FnOnce(&mut Self, &Object<'_>) -> T) -> Result<T, Error> {
        let text = repair_surrogates(text);
        let cause = match Object::parse(&text) {
            Ok(object) => return Ok(read(self, &object)),
            Err(cause) => cause,
        };
        if let Some(quoted) = quote_non_finite(&text)
            && let Ok(object) = Object::parse(&quoted)
        {
            return Ok(read(self, &object));
        }
        let error = Error::from(spanloom_otlp::Error::Json(describe(&cause)));
        if TELEMETRY_MARKS.iter().any(|mark| text.contains(mark)) {
            self.out.put(Err(error.clone()));
        }
        Err(error)
    }

    /// Reads an object at the top of the file. If it gives nothing, returns what it is.
    fn read_document(&mut self, object: &Object<'_>) -> Option<Error> {
        let pieces_before = self.out.pieces;
        if tempo::is_batch(object) {
            tempo::put_batch(object.source, &mut self.out);
        } else {
            self.read_object(object, 0);
        }
        if self.out.pieces > pieces_before {
            return None;
        }
        match spanloom_signals::feedback_request(object.source, &Default::default(), || None) {
            Ok(_) => {
                self.out.put(Ok(object.source.into()));
                None
            }
            Err(cause) if unknown::resembles_feedback(object) => Some(Error::Feedback(cause.to_string())),
            Err(_) => Some(Error::Unknown(unknown::json(object))),
        }
    }

    fn read_object(&mut self, object: &Object<'_>, depth: usize) {
        if object.has_any(&REQUEST_KEYS) {
            return self.out.put(Ok(object.source.into()));
        }
        if formats::read(object, &mut self.out) || depth >= MAX_WRAPPER_DEPTH {
            return;
        }
        if let Some(message) = cloudwatch::message(object) {
            return self.read_log_events(message, depth + 1);
        }
        for events in cloudwatch::EVENT_LISTS.iter().filter_map(|key| object.get(key)) {
            self.read_log_events(events, depth + 1);
        }
        for key in WRAPPERS {
            if let Some(inner) = object.object(key) {
                self.read_object(&inner, depth + 1);
            } else if let Some(entries) = object.list(key) {
                self.read_entries(key, &entries, depth + 1);
            }
        }
    }

    /// Where some entries are telemetry, all should be.
    fn read_entries(&mut self, key: &str, entries: &[&str], depth: usize) {
        let mut unread = 0;
        for entry in entries {
            let pieces_before = self.out.pieces;
            if let Ok(object) = Object::parse(entry) {
                self.read_object(&object, depth);
            }
            unread += usize::from(self.out.pieces == pieces_before);
        }
        if unread > 0 && unread < entries.len() {
            let description = format!("{unread} of the {} entries of `{key}` hold no span", entries.len());
            self.out.put(Err(Error::Unknown(description)));
        }
    }

    /// Reads a list of log events, one event, or its message. Most of a log group may be the app's own lines.
    fn read_log_events(&mut self, text: &str, depth: usize) {
        if let Ok(object) = Object::parse(text) {
            self.read_object(&object, depth);
        } else if let Ok(message) = serde_json::from_str::<String>(text) {
            message.lines().for_each(|line| self.read_line(line, depth));
        } else if depth < MAX_WRAPPER_DEPTH {
            json::list(text).into_iter().flatten().for_each(|entry| self.read_log_events(entry, depth + 1));
        }
    }

    fn read_line(&mut self, line: &str, depth: usize) {
        if self.joiner.continues(line) {
            return;
        }
        let pieces_before = self.out.pieces;
        if let Some(joined) = self.joiner.opens_or_closes(line, self.out.line) {
            self.read_joined(joined, depth);
        }
        let mut unsearched = line;
        while let Some(Embedded { json, rest }) = find_embedded(unsearched) {
            self.read_within_text(&json, depth);
            unsearched = rest;
        }
        if self.out.pieces == pieces_before && line.contains("\"span_id\": \"0x") {
            let cause = "its start is missing, or other output is mixed into it".into();
            self.out.put(Err(Error::Item { item: "a span of Python's console exporter", cause }));
        }
    }

    fn read_joined(&mut self, Joined { line, json }: Joined, depth: usize) {
        let current_line = std::mem::replace(&mut self.out.line, line);
        self.read_within_text(&json, depth);
        self.out.line = current_line;
    }

    fn read_within_text(&mut self, json: &str, depth: usize) {
        // Broken JSON that is not reported is the app's own text.
        let _ = self.parse(json, |reader, object| reader.read_object(object, depth + 1));
    }

    /// `is_whole` says that the file was read to its end.
    pub fn finish(mut self, is_whole: bool) {
        if let Some(joined) = self.joiner.finish() {
            self.read_joined(joined, 0);
        }
        self.out.line = None;
        if self.out.pieces == 0 {
            if is_whole {
                self.out.put(Err(self.unread.describe_file()));
            }
        } else if !self.out.has_app_lines {
            self.unread.report(&mut self.out);
        }
    }
}

impl Unread {
    fn add(&mut self, fault: Fault) {
        if self.first.len() < MAX_UNREAD {
            self.first.push(fault);
        } else {
            self.more += 1;
        }
    }

    fn add_to_sample(&mut self, text: &str) {
        let room = MAX_SAMPLE_BYTES.saturating_sub(self.sample.len());
        if room > 0 {
            self.sample.extend([text[..text.floor_char_boundary(room)].trim_end(), "\n"]);
        }
    }

    fn describe_file(&self) -> Error {
        let Some(first) = self.first.first() else { return Error::Unknown(unknown::EMPTY.into()) };
        if let Some(description) = unknown::marked_text(&self.sample) {
            return Error::Unknown(description);
        }
        let starts_with_text = first.error == not_json();
        if starts_with_text { Error::Unknown(unknown::other_text(&self.sample)) } else { first.error.clone() }
    }

    fn report(self, out: &mut Output<'_>) {
        for Fault { line, error } in self.first {
            out.line = line;
            out.put(Err(error));
        }
        if self.more > 0 {
            out.line = None;
            out.put(Err(Error::Unknown(format!("{} more lines and objects are not telemetry", self.more))));
        }
    }
}

fn not_json() -> Error {
    Error::Unknown("this line is not JSON".into())
}

/// Nearly every OTLP request starts with its one key, and so is passed on without being parsed twice.
fn starts_as_request(payload: &[u8]) -> bool {
    let first_key = payload.strip_prefix(b"{").and_then(|rest| rest.trim_ascii_start().strip_prefix(b"\""));
    first_key.is_some_and(|first_key| REQUEST_KEYS.iter().any(|key| first_key.starts_with(key.as_bytes())))
}
