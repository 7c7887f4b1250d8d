//! Input as it really comes, through `spanloom enrich`.

#![allow(clippy::unwrap_used)]

mod telemetry;

use std::io::Write;

use serde_json::{Value, json};
use spanloom_model::SpanId;
use spanloom_otlp::build::export_request;
use spanloom_otlp::wire::put_varint;
use spanloom_otlp::{Signal, to_json};
use telemetry::{Run, chat, request, span};

fn responses(run: &Run) -> Vec<Value> {
    let mut responses: Vec<_> = run.json_lines().into_iter().filter(|record| record["type"] == "response").collect();
    responses.sort_by_key(|response| response["response_id"].to_string());
    responses
}

fn enrich(file: &[u8]) -> Vec<Value> {
    let run = Run::on(file, &["enrich"]);
    assert_eq!(run.code, Some(0), "{}", run.errors);
    responses(&run)
}

fn response(changes: Value) -> Value {
    let [response] = enrich(&request([chat(1, 1, changes)])).try_into().unwrap();
    response
}

fn replace(bytes: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let at = bytes.windows(old.len()).position(|window| window == old).unwrap();
    [&bytes[..at], new, &bytes[at + old.len()..]].concat()
}

#[test]
fn every_form_of_a_file_gives_the_same_records() {
    let protobuf = [1, 2].map(|trace| request([chat(trace, trace, json!({}))]));
    let wanted = enrich(&protobuf.concat());
    assert_eq!((wanted.len(), &wanted[0]["user_id"]), (2, &json!("Zoë")));

    let [one, two] = protobuf.each_ref().map(|request| to_json(Signal::Traces, request));
    let (lines, pretty) = (format!("{one}\n{two}\n"), format!("\u{feff}{one:#}\n{two:#}").replace('\n', "\r\n"));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(lines.as_bytes()).unwrap();
    let frame = |message: &[u8]| [&(message.len() as u32).to_be_bytes(), message].concat();
    for (form, file) in [
        ("lines", lines.clone().into_bytes()),
        ("list", json!([one, two]).to_string().into()),
        ("pretty, with a mark and CRLF", pretty.clone().into()),
        ("UTF-16LE", pretty.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", pretty.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("gzip", gzip.finish().unwrap()),
        ("protobuf and JSON, length-prefixed", [frame(&protobuf[0]), frame(two.to_string().as_bytes())].concat()),
    ] {
        assert_eq!(enrich(&file), wanted, "{form}");
    }
}

#[test]
fn broken_text_is_repaired() {
    let protobuf = request([chat(1, 1, json!({"user.id": "caf?"}))]);
    let json = to_json(Signal::Traces, &protobuf).to_string().into_bytes();
    for file in [
        replace(&protobuf, b"caf?", b"caf\xe9"),
        replace(&json, b"caf?", b"caf\xe9"),
        replace(&json, b"caf?", br"caf\ud83d"),
    ] {
        assert_eq!(enrich(&file)[0]["user_id"], "caf\u{fffd}");
    }
}

#[test]
fn numbers_may_be_text_and_what_is_unknown_is_absent() {
    let response =
        response(json!({"gen_ai.usage.input_tokens": "120", "gen_ai.usage.output_tokens": -1, "user.id": 7}));
    assert_eq!(
        [&response["input_tokens"], &response["output_tokens"], &response["user_id"]],
        [&json!(120), &Value::Null, &json!("7")]
    );
}

#[test]
fn cut_json_keeps_its_whole_messages_and_is_flagged() {
    let cut =
        response(json!({"gen_ai.input.messages": r#"[{"role":"user","content":"Hi"},{"role":"user","content":"Wh"#}));
    assert_eq!(cut["messages"], json!([{"role": "user", "parts": [{"type": "text", "content": "Hi"}]}]));
    assert_eq!(cut["truncated"], true);

    let mut dropping = chat(1, 1, json!({})).build();
    put_varint(&mut dropping, 10, 3);
    assert_eq!(enrich(&export_request(&json!({}), "app", &[dropping]))[0]["dropped_attributes"], true);
}

#[test]
fn indices_sort_as_numbers_however_large() {
    let flat = response(
        json!({"gen_ai.prompt.10.content": "b", "gen_ai.prompt.4000000000.content": "c", "gen_ai.prompt.9.content": "a"}),
    );
    let texts = flat["messages"].as_array().unwrap().iter().map(|message| &message["parts"][0]["content"]);
    assert_eq!(Vec::from_iter(texts), ["a", "b", "c"]);
}

#[test]
fn inline_media_is_hashed_not_copied() {
    let image =
        json!({"type": "image_url", "image_url": {"url": format!("data:image/png;base64,{}", "QUJD".repeat(50_000))}});
    let file = request([chat(
        1,
        1,
        json!({"gen_ai.input.messages": json!([{"role": "user", "content": [image]}]).to_string()}),
    )]);
    let run = Run::on(&file, &["enrich"]);
    assert_eq!(responses(&run)[0]["messages"][0]["parts"][0]["bytes"], 150_000);
    assert!(!run.out.contains("QUJD"));
}

#[test]
fn broken_and_cyclic_parents_do_no_harm() {
    let child = |number, parent| {
        chat(1, number, json!({"user.id": null, "gen_ai.usage.input_tokens": number})).parent(SpanId([parent; 8]))
    };
    let named = span(1, 9, "turn", json!({"user.id": "u"})).parent(SpanId([2; 8]));
    let found = enrich(&request([child(1, 1), child(2, 9), named, child(3, 77), child(4, 5), child(5, 4)]));
    assert_eq!(Vec::from_iter(found.iter().map(|response| &response["user_id"])), ["u"; 5]);
}

#[test]
fn one_bad_span_or_line_costs_no_neighbour() {
    let protobuf = request([chat(1, 1, json!({})), chat(0, 2, json!({})), chat(3, 3, json!({}))]);
    let mut json = to_json(Signal::Traces, &protobuf);
    json["resourceSpans"][0]["scopeSpans"][0]["spans"][1]["attributes"] = json!("secret");
    let [one, three] =
        [1, 3].map(|trace| to_json(Signal::Traces, &request([chat(trace, trace, json!({}))])).to_string());
    let lines = format!("{one}\n{}\n{three}", &one[..90]);
    for (file, cause) in
        [(protobuf, "trace ID"), (json.to_string().into(), "expected a list"), (lines.into(), "ends early")]
    {
        let run = Run::on(&file, &["enrich"]);
        assert_eq!(responses(&run).len(), 2, "{cause}");
        assert!(run.errors.contains(cause) && !run.errors.contains("secret"), "{}", run.errors);
    }
}

#[test]
fn a_file_that_is_not_otlp_is_an_error_that_says_so() {
    for file in
        [&b""[..], b"[]", b"name,age\nada,36\n", b"\x89PNG\r\n\x1a\n", br#"{"spans":[]}"#, br#"{"resourceMetrics":[]}"#]
    {
        let run = Run::on(file, &["enrich"]);
        assert!(run.code != Some(0) && run.out.is_empty(), "{file:?}");
        assert!(run.errors.contains("input.dat") && run.errors.contains("not OTLP"), "{}", run.errors);
    }
}

#[test]
fn every_command_reads_saved_traces_among_the_apps_own_lines() {
    let printed = json!({
        "name": "chat gpt-4o", "context": {"trace_id": format!("0x{:032x}", 1), "span_id": format!("0x{:016x}", 2)},
        "parent_id": null, "start_time": "2026-09-21T14:13:20.000000Z", "end_time": "2026-09-21T14:13:21.000000Z",
        "attributes": {"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o"},
    });
    let file = format!("Starting\n{printed:#}\nDone\n");
    for (command, wanted) in [
        (&["enrich", "--strict"][..], "gpt-4o"),
        (&["dialects", "explain"], "gpt-4o"),
        (&["lint"], "gen_ai.provider.name"),
    ] {
        let run = Run::on(file.as_bytes(), command);
        assert!(run.out.contains(wanted) && !run.errors.contains("input.dat"), "{}{}", run.out, run.errors);
    }
}

#[test]
fn a_langfuse_trace_gives_its_call_with_user_usage_and_messages() {
    let trace = json!({"id": "order-7", "userId": "ada", "sessionId": "s1", "observations": [{
        "id": "answer", "traceId": "order-7", "type": "GENERATION", "startTime": "2026-09-21T14:13:20Z",
        "model": "gpt-4o", "usageDetails": {"input": 10, "input_cached_tokens": 5, "output": 2},
        "input": [{"role": "user", "content": "Hi"}], "output": "Hello",
    }]});
    let [response] = enrich(trace.to_string().as_bytes()).try_into().unwrap();
    assert_eq!([&response["model"], &response["user_id"], &response["conversation_id"]], ["gpt-4o", "ada", "s1"]);
    assert_eq!([&response["input_tokens"], &response["output_tokens"]], [15, 2]);
    assert!(response.to_string().contains("Hello"), "{response}");
}
