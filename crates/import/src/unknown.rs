//! Says what a file that is not read seems to be, and what to do about it.

use spanloom_model::text::clip;

use crate::formats::cloudwatch;
use crate::json::Object;
use crate::reader::WRAPPERS;

pub(crate) const EMPTY: &str = "it is empty";
const WHAT_IS_READ: &str =
    "Give OTLP, or traces as JSON from Jaeger, Tempo, Langfuse, CloudWatch or Python's console exporter";
const USE_OTLP: &str =
    "Point the app's OTLP exporter at `spanloom dev`, or save its spans with the Collector's `file` exporter";
const UNPACK: &str = "Unpack it, and give the files in it; only gzip and zstd are unpacked for you";
const MAX_KEYS_SHOWN: usize = 8;
const MAX_KEY_BYTES: usize = 40;

fn seems(what: &str, advice: &str) -> String {
    format!("it seems to be {what}. {advice}")
}

/// `None` for what may be OTLP: protobuf, or a message of the Collector's length-prefixed output.
pub(crate) fn binary(payload: &[u8]) -> Option<String> {
    const TAR_MAGIC_OFFSET: usize = 257;
    Some(match payload {
        [] => EMPTY.into(),
        [b'\n' | b'{', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x1f, 0x8b, ..] => return None,
        [b'P', b'K', 3 | 5, ..] => seems("a zip archive, or a spreadsheet", UNPACK),
        [b'B', b'Z', b'h', ..] | [0xfd, b'7', b'z', ..] | [b'7', b'z', 0xbc, ..] | [4, 0x22, 0x4d, 0x18, ..] => {
            seems("compressed with bzip2, xz, 7-Zip or LZ4", UNPACK)
        }
        _ if payload.get(TAR_MAGIC_OFFSET..).is_some_and(|rest| rest.starts_with(b"ustar")) => {
            seems("a tar archive", UNPACK)
        }
        _ if payload.starts_with(b"PAR1") => seems("a Parquet file", "Export the traces as JSON instead"),
        _ if payload.starts_with(b"SQLite format") => seems("an SQLite database", "Export the traces as JSON instead"),
        _ if payload.starts_with(b"%PDF") => seems("a PDF document", WHAT_IS_READ),
        [0x89, b'P', b'N', b'G', ..] | [0xff, 0xd8, 0xff, ..] | [b'G', b'I', b'F', b'8', ..] => {
            seems("an image", WHAT_IS_READ)
        }
        _ => seems("binary data, but not an OTLP export request", WHAT_IS_READ),
    })
}

/// Text that a fixed phrase gives away.
pub(crate) fn marked_text(sample: &str) -> Option<String> {
    let has = |marks: &[&str]| marks.iter().any(|mark| sample.contains(mark));
    let start = clip(sample, 200).to_ascii_lowercase();
    Some(if start.starts_with("%pdf") {
        seems("a PDF document", WHAT_IS_READ)
    } else if start.starts_with('<') && (start.contains("html") || start.contains("<head")) {
        seems(
            "an HTML page, such as a login page or a tool's UI",
            "Use the tool's JSON download, or its API with a key",
        )
    } else if start.starts_with("<?xml") {
        seems("XML", WHAT_IS_READ)
    } else if start.starts_with("version https://git-lfs") {
        seems("a Git LFS pointer", "Fetch the file itself with `git lfs pull`")
    } else if has(&["ResourceSpans #", "ResourceLog #", "ScopeSpans #", "\"resource spans\": "]) {
        seems("the text of the Collector's `debug` exporter", "Use its `file` exporter instead")
    } else if has(&["traceId: '", "traceId: \u{1b}["]) {
        seems("the output of JavaScript's console exporter, which is not JSON and leaves values out", USE_OTLP)
    } else if has(&["Activity.TraceId:"]) {
        seems("the output of .NET's console exporter", USE_OTLP)
    } else if has(&["LoggingSpanExporter"]) {
        seems("the output of Java's logging exporter", "Use the `logging-otlp` exporter instead")
    } else if start.starts_with("resource_spans {") || start.starts_with("resource_logs {") {
        seems("OTLP in protobuf's text format", "Save the request as binary protobuf or as JSON")
    } else if start.starts_with("# help ") || start.starts_with("# type ") {
        seems("Prometheus metrics", "Only traces and logs are read")
    } else if start.starts_with("{'") {
        seems("a printed Python dictionary, which is not JSON", "Write it with `json.dump`")
    } else {
        return None;
    })
}

/// Text that only its layout tells of.
pub(crate) fn other_text(sample: &str) -> String {
    let lines: Vec<&str> = sample.lines().filter(|line| !line.starts_with('#')).take(20).collect();
    if is_yaml(&lines) {
        seems("YAML", "Settings go after `--config`, and rules after `--dialects` or `--entities`")
    } else if is_table(&lines) {
        seems("a CSV or TSV table", "Export the traces as JSON; from Logs Insights, CSV does if it has `@message`")
    } else {
        seems("text with no span or log record in it", WHAT_IS_READ)
    }
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|letter| letter.is_alphanumeric() || "_-.@".contains(letter))
}

/// Log lines such as `INFO: started` have the look of a key too, but in capitals.
fn is_yaml(lines: &[&str]) -> bool {
    let is_key = |key: &str| is_name(key) && key.starts_with(char::is_lowercase);
    let is_entry = |line: &str| {
        let entry = line.trim_start_matches(['-', ' ']);
        entry.is_empty() || entry.split_once(": ").map(|(key, _)| key).or(entry.strip_suffix(':')).is_some_and(is_key)
    };
    lines.first().is_some_and(|line| is_entry(line))
        && 2 * lines.iter().filter(|line| is_entry(line)).count() > lines.len()
}

/// Its first line is a row of names.
fn is_table(lines: &[&str]) -> bool {
    let header = lines.first().copied().unwrap_or_default();
    let is_column = |cell: &str| !cell.starts_with(' ') && cell.trim_matches('"').split(' ').all(is_name);
    [',', ';', '\t'].into_iter().any(|separator| header.contains(separator) && header.split(separator).all(is_column))
}

/// Whether a mistake in it is better told as one in feedback.
pub(crate) fn resembles_feedback(object: &Object<'_>) -> bool {
    const TARGETS: [&str; 6] = ["response", "trace", "conversation", "user", "anonymous", "session"];
    let has_target = TARGETS.iter().any(|target| object.has_any(&[&format!("{target}_id"), &format!("{target}Id")]));
    let has_value = object.has_any(&["value", "kind"]);
    let is_span = object.has_any(&["start_time", "startTime", "duration", "attributes", "observations"]);
    let signs = [object.has("name"), has_target || object.has("links"), has_value];
    signs.iter().filter(|sign| **sign).count() >= 2 && !is_span && known_json(object).is_none()
}

pub(crate) fn json(object: &Object<'_>) -> String {
    if let Some(description) = known_json(object) {
        return description;
    }
    for key in WRAPPERS.into_iter().chain(["runs", "observations", "batches"]) {
        let Some(entries) = object.list(key) else { continue };
        let Some(first) = entries.first() else {
            return format!("its list `{key}` is empty. Check the ID and the time range of the query");
        };
        if let Ok(first) = Object::parse(first) {
            let unknown = || format!("it is JSON with a list `{key}` of objects with {}. {WHAT_IS_READ}", keys(&first));
            return known_json(&first).unwrap_or_else(unknown);
        }
    }
    format!("it is JSON with {}. {WHAT_IS_READ}", keys(object))
}

fn known_json(object: &Object<'_>) -> Option<String> {
    let has = |key: &str| object.has(key);
    let is_set = |key: &str| object.get(key).is_some_and(|value| !matches!(value, "null" | "[]"));
    Some(if object.has_any(&["resourceMetrics", "resource_metrics"]) {
        seems("OTLP metrics", "Only traces and logs are read")
    } else if object.has_any(&["resourceProfiles", "resource_profiles"]) {
        seems("OTLP profiles", "Only traces and logs are read")
    } else if has("traceId") && has("id") && object.has_any(&["localEndpoint", "binaryAnnotations", "duration"]) {
        seems("Zipkin spans", "Send them through a Collector with the `zipkin` receiver and the `file` exporter")
    } else if object.has_any(&["run_type", "dotted_order"]) {
        seems("a LangSmith export", "Turn on LangSmith's OpenTelemetry export, and point it at `spanloom dev`")
    } else if has("rootServiceName") || has("rootTraceName") {
        seems("the result of a Tempo search, which has no whole spans", "Fetch each trace from /api/traces/ID")
    } else if has("htmlPath") || (has("bookmarked") && has("timestamp")) {
        seems("Langfuse traces without their observations", "Download each trace, or fetch /api/public/traces/ID")
    } else if has("dataType") && has("source") {
        seems("Langfuse scores", "Only its traces and observations are read; scores can be sent as feedback")
    } else if object.has_any(&["Segments", "Traces", "TraceSummaries", "subsegments"]) {
        seems("X-Ray segments", "Turn on Transaction Search, and export the log group aws/spans")
    } else if is_cloudwatch_export(object) {
        let advice = "Export the log group aws/spans, and in Logs Insights ask for `@message`";
        seems("an export of logs with no span or OpenTelemetry log record in it", advice)
    } else if has("SpanContext") && has("StartTime") {
        seems("the output of Go's stdout exporter", USE_OTLP)
    } else if has("context.span_id") || (has("span_kind") && has("context")) {
        seems("an export of Arize Phoenix", USE_OTLP)
    } else if has("schema") && object.object("schema").is_some_and(|schema| schema.has("fields")) {
        seems("a Grafana data frame", "Download the trace itself, from the trace view or the inspector's Data tab")
    } else if object.object("log").is_some_and(|log| log.has("entries")) {
        seems("a browser's HAR recording", "Save the body of the one response that has the trace")
    } else if has("schema") && has("type") && has("project") {
        seems("Spanloom's own records", "Give the telemetry that they were made from")
    } else if (is_set("errors") || is_set("error")) && object.keys().len() <= 5 {
        seems("an API's error in place of a trace", "Read it for the cause, and fetch the trace again")
    } else {
        return None;
    })
}

fn is_cloudwatch_export(object: &Object<'_>) -> bool {
    cloudwatch::message(object).is_some()
        || object.has_any(&["logEvents", "nextForwardToken", "searchedLogStreams", "@timestamp", "@ptr"])
        || (object.has("results") && object.has("statistics"))
        || (object.has("events") && object.keys().all(|key| matches!(key, "events" | "nextToken")))
}

fn keys(object: &Object<'_>) -> String {
    let count = object.keys().len();
    let shown = object.keys().take(MAX_KEYS_SHOWN).map(|key| format!("`{}`", clip(key, MAX_KEY_BYTES).escape_debug()));
    let shown = shown.collect::<Vec<_>>().join(", ");
    match count {
        0 => "no keys".into(),
        1 => format!("the key {shown}"),
        2..=MAX_KEYS_SHOWN => format!("the keys {shown}"),
        _ => format!("the keys {shown} and {} more", count - MAX_KEYS_SHOWN),
    }
}
