use serde_json::json;

use crate::{TRACE, read, read_bytes, tempo};

#[test]
fn any_other_file_is_one_error_that_says_what_it_is() {
    let tar = [&b"spans.json"[..], &[0; 247], b"ustar"].concat();
    let cases: &[(&[u8], &str)] = &[
        (b"", "it is empty"),
        (b"[]", "it is empty"),
        (b"PK\x03\x04\x14\0", "a zip archive"),
        (&tar, "a tar archive"),
        (b"PAR1\x15\x04", "Parquet"),
        (b"\x89PNG\r\n\x1a\n\0\0", "an image"),
        (b"\x01\x02\x03", "binary data"),
        (b"id,name\n1,secret\n2,\"{\"\"a\"\":1}\"\n", "CSV"),
        (b"# Settings\nbrokers: secret\nresolver:\n  grace: 1s\n", "YAML"),
        (b"<!DOCTYPE html>\n<style>\nbody\n{\n}</style>", "HTML"),
        (b"INFO: started\nINFO: secret, and more\n", "text with no span"),
        (b"2026-09-21T14:13:20Z\tinfo\tResourceSpans #0\nSpan #0\n", "`debug` exporter"),
        (b"Listening\n{\n  traceId: 'ab',\n  name: 'secret'\n}\n", "JavaScript's console exporter"),
        (b"Activity.TraceId:   ab\n", ".NET"),
        (b"{'name': 'secret'}", "Python dictionary"),
        (br#"{"resourceMetrics": []}"#, "OTLP metrics"),
        (br#"[{"traceId": "a", "id": "b", "name": "secret", "kind": "CLIENT", "localEndpoint": {}}]"#, "Zipkin"),
        (br#"{"name": "secret", "trace_id": "a", "run_type": "llm"}"#, "LangSmith"),
        (br#"{"runs": [{"run_type": "llm"}]}"#, "LangSmith"),
        (br#"{"traces": [{"traceID": "a", "rootServiceName": "secret"}]}"#, "a Tempo search"),
        (br#"{"data": [{"id": "a", "htmlPath": "/", "observations": ["b"]}]}"#, "without their observations"),
        (br#"{"Traces": [{"Segments": []}]}"#, "X-Ray"),
        (br#"{"events": [{"timestamp": 1, "message": "secret"}], "nextForwardToken": "f"}"#, "aws/spans"),
        (br#"{"data": null, "total": 0, "errors": [{"code": 404, "msg": "secret"}]}"#, "an API's error"),
        (br#"{"data": [], "total": 0, "errors": null}"#, "its list `data` is empty"),
        (br#"{"data": [{"spans": [{"spanID": "secret"#, "broken JSON: it ends early"),
        (b"{\"a\": \"secret\", \"b\": 2}\n{\"c\": 3}", "JSON with the keys `a`, `b`. Give OTLP"),
        (br#"{"name": "thumb", "trace_id": null, "value": "secret"}"#, "not feedback either: a signal needs one of"),
    ];
    for (file, wanted) in cases {
        let errors = read_bytes(file).errors;
        assert!(
            matches!(&errors[..], [only] if only.contains(wanted) && !only.contains("secret")),
            "{wanted}: {errors:?}"
        );
    }
}

#[test]
fn other_lines_among_otlp_and_feedback_are_reported() {
    let request = json!({"resourceSpans": [tempo::batch("a")]});
    let feedback = json!({"name": "thumb", "trace_id": TRACE});
    let read =
        read(format!("banner\n{request}\n{feedback}\n{{\"name\": \"thumb\", \"valeu\": 1, \"user_id\": \"u\"}}\n"));
    assert_eq!((read.names(), read.feedback, read.errors.len()), (vec!["a"], 1, 2));
    assert!(
        read.errors[0].starts_with("1: ") && read.errors[1].starts_with("4: not OTLP, and not feedback"),
        "{read:?}"
    );
}

#[test]
fn a_long_run_of_other_lines_is_counted_and_not_kept() {
    let read = read(format!("{}{}", "x\n".repeat(1_500), json!({"resourceSpans": [tempo::batch("a")]})));
    assert_eq!(read.errors.len(), 1_001);
    assert!(read.errors[1_000].ends_with("500 more lines and objects are not telemetry"));
}
