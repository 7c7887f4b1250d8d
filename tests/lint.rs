//! `spanloom lint`.

#![allow(clippy::unwrap_used)]

mod telemetry;

use std::fs;

use serde_json::json;
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::{LogBuilder, export_request};
use spanloom_otlp::wire::put_varint;
use telemetry::{Run, START, chat, request, span};

const NONE: [&str; 0] = [];

fn rules(file: &[u8], flags: &[&str]) -> Vec<String> {
    let findings = Run::on(file, &[&["lint", "--json"], flags].concat()).json_lines();
    findings.iter().map(|finding| finding["rule"].as_str().unwrap().into()).collect()
}

#[test]
fn complete_telemetry_passes_even_when_strict() {
    let tool = json!({"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "look", "gen_ai.tool.call.id": "1"});
    let file = request([
        chat(1, 1, json!({"user.id": null})),
        span(1, 2, "execute_tool look", tool),
        span(1, 3, "workflow trip", json!({"gen_ai.workflow.name": "trip"})),
        span(1, 4, "POST /chat", json!({"user.id": "u"})),
    ]);
    let run = Run::on(&file, &["lint", "--strict"]);
    assert_eq!(
        (run.code, run.out.trim()),
        (Some(0), "0 errors and 0 warnings in 4 spans (3 of them AI) and 0 log records")
    );
}

#[test]
fn each_gap_in_a_chat_span_has_its_rule() {
    let messages = r#"[{"role":"user","content":"Hi"},{"role":"assis"#;
    for (changes, wanted) in [
        (json!({"gen_ai.operation.name": null}), &["missing-operation"][..]),
        (json!({"gen_ai.request.model": null}), &["missing-model"]),
        (json!({"gen_ai.provider.name": null}), &["missing-provider"]),
        (json!({"gen_ai.usage.output_tokens": "many"}), &["missing-usage"]),
        (json!({"gen_ai.response.id": null}), &["missing-response-id"]),
        (json!({"gen_ai.response.finish_reasons": null}), &["missing-response-detail"]),
        (json!({"gen_ai.request.model": "o3"}), &["span-name"]),
        (json!({"gen_ai.input.messages": "[{'role': 'user'}]"}), &["malformed-messages"]),
        (json!({"gen_ai.input.messages": messages}), &["truncated-messages"]),
        (json!({"user.id": null}), &["missing-user"]),
        (json!({"gen_ai.conversation.id": null, "session.id": "s"}), &["nothing-to-group-by"]),
        (json!({"gen_ai.conversation.id": "intro_conv_1"}), &["nothing-to-group-by"]),
        (
            json!({"gen_ai.conversation.id": null, "gen_ai.request.previous_response_id": "r"}),
            &["missing-conversation-id"],
        ),
        (json!({"error.type": "429", "gen_ai.usage.input_tokens": null, "gen_ai.response.id": null}), &[]),
    ] {
        assert_eq!(rules(&request([chat(1, 1, changes.clone())]), &[]), wanted, "{changes}");
    }
}

#[test]
fn tools_agents_and_failures_are_checked() {
    let bare = |operation| request([span(1, 1, operation, json!({"gen_ai.operation.name": operation}))]);
    assert_eq!(rules(&bare("execute_tool"), &[]), ["missing-tool-name", "missing-tool-call-id"]);
    assert_eq!(rules(&bare("invoke_agent"), &[]), ["missing-agent-name"]);
    assert_eq!(rules(&request([chat(1, 1, json!({})).failed("no")]), &[]), ["missing-error-type"]);
    assert_eq!(rules(&request([span(1, 1, "GET", json!({}))]), &[]), ["no-ai-spans"]);
}

#[test]
fn the_resource_and_broken_spans_are_checked() {
    let mut dropping = chat(1, 1, json!({})).build();
    put_varint(&mut dropping, 10, 3);
    let file = export_request(&json!({"user.id": "u"}), "app", &[dropping, chat(0, 2, json!({})).build()]);
    assert_eq!(
        rules(&file, &[]),
        ["invalid-span", "dropped-attributes", "missing-service-name", "request-value-on-resource"]
    );
}

#[test]
fn messages_in_log_records_count_for_their_trace() {
    let with_log = |trace_id, span_id| {
        let log = LogBuilder::new("gen_ai.user.message", Nanos(START))
            .context(trace_id, span_id)
            .body(&json!({"content": "Hi"}));
        let logs = export_request(&json!({"service.name": "shop"}), "app", &[log.build()]);
        let spans = request([chat(1, 1, json!({"gen_ai.conversation.id": null}))]);
        let [logs, spans] = [(spanloom_otlp::Signal::Logs, logs), (spanloom_otlp::Signal::Traces, spans)]
            .map(|(signal, request)| spanloom_otlp::to_json(signal, &request));
        rules(format!("{spans}\n{logs}").as_bytes(), &[])
    };
    assert_eq!(with_log(Some(TraceId([1; 16])), Some(SpanId([1; 8]))), ["missing-conversation-id"]);
    assert_eq!(with_log(None, None), ["message-without-span", "nothing-to-group-by"]);
}

#[test]
fn the_axiom_profile_requires_capability_and_step() {
    let profile = ["--profile", "axiom"];
    assert_eq!(rules(&request([chat(1, 1, json!({}))]), &profile), ["missing-capability", "missing-step"]);
    let labelled = chat(1, 1, json!({"gen_ai.capability.name": "a", "gen_ai.step.name": "b"}));
    assert_eq!(rules(&request([labelled]), &profile), NONE);
}

#[test]
fn errors_fail_and_warnings_fail_only_when_strict() {
    let code = |changes, flags: &[&str]| Run::on(&request([chat(1, 1, changes)]), flags).code;
    assert_eq!(code(json!({"gen_ai.provider.name": null}), &["lint"]), Some(1));
    assert_eq!(code(json!({"user.id": null}), &["lint"]), Some(0));
    assert_eq!(code(json!({"user.id": null}), &["lint", "--strict"]), Some(1));
    for file in [&b"name,age\n"[..], b"", b"[]", br#"{"a":1}"#] {
        let run = Run::on(file, &["lint"]);
        assert!(run.code == Some(2) && run.errors.contains("not OTLP"), "{}", run.errors);
    }
}

#[test]
fn findings_are_counted_and_quote_no_content() {
    let changes = json!({"gen_ai.input.messages": "my secret", "gen_ai.request.model": "\u{1b}[2J"});
    let out = Run::on(&request((1..=3).map(|trace| chat(trace, 1, changes.clone()))), &["lint"]).out;
    assert_eq!(out.matches("error[malformed-messages]").count(), 1);
    assert!(out.contains("seen: 3 times in service \"shop\"") && out.contains("cost: "), "{out}");
    assert!(!out.contains("secret") && !out.contains('\u{1b}'), "{out}");
}

#[test]
fn recorded_libraries_have_no_errors_but_real_ones() {
    let files = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/corpus")).unwrap();
    let recordings: Vec<_> = files
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|end| end == "gz"))
        .collect();
    assert!(!recordings.is_empty());
    for path in recordings {
        let run = Run::on(&fs::read(&path).unwrap(), &["lint"]);
        // Where messages belong, OpenLIT writes plain text, and Gemini CLI a tool's request.
        let wanted =
            i32::from(path.ends_with("py-openlit-history.otlp.gz") || path.ends_with("cli-gemini-traces.otlp.gz"));
        assert_eq!(run.code, Some(wanted), "{}: {}{}", path.display(), run.out, run.errors);
    }
}

#[test]
fn every_rule_is_documented() {
    let names = include_str!("../src/lint/rules.rs").lines().filter_map(|line| line.trim().strip_prefix("name: \""));
    let names: Vec<_> = names.map(|name| format!("| `{}`", name.trim_end_matches("\","))).collect();
    assert!(!names.is_empty());
    assert_eq!(Vec::from_iter(names.iter().filter(|name| !include_str!("../docs/lint.md").contains(*name))), NONE);
}

#[test]
fn an_mcp_span_is_named_after_its_method() {
    let tool = json!({"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "forecast"});
    let named = span(1, 1, "tools/call forecast", tool);
    assert!(Run::on(&request([named.clone()]), &["lint"]).out.contains("span-name"));
    let of_mcp = named.attributes(&json!({"mcp.method.name": "tools/call"}));
    assert!(!Run::on(&request([of_mcp]), &["lint"]).out.contains("span-name"));
}

#[test]
fn lint_and_enrich_name_the_scope_and_keys_that_were_not_understood() {
    let unknown =
        |number| span(1, number, "ask", json!({"acme.model": "gpt-4o", "acme.prompt": "secret", "llm.a secret": 1}));
    let file = request([unknown(1), unknown(2)]);
    let named = r#"scope "app", with the keys acme.model, acme.prompt"#;
    let lint = Run::on(&file, &["lint"]).out;
    assert!(lint.contains("warning[not-understood]") && lint.contains(named), "{lint}");
    let summary = Run::on(&file, &["enrich"]).errors;
    assert!(summary.contains(&format!("not understood: 2 spans or log records of {named}")), "{summary}");
    assert!(!(lint + &summary).contains("secret"));
}

/// Recorded from OpenTelemetry's instrumentations, on an app whose routes, headers and queries name models and tokens.
#[test]
fn ordinary_spans_are_not_taken_for_calls() {
    let summary = Run::on(include_bytes!("fixtures/ordinary.jsonl.gz"), &["enrich"]).errors;
    assert!(summary.starts_with("301 spans, 0 log records: 0 conversations, 0 responses"), "{summary}");
    assert!(!summary.contains("not understood"), "{summary}");
}
