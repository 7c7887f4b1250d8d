//! A secret that is planted wherever text can be comes out nowhere, and projects never meet.

use std::io::Read;

use serde_json::{Value, json};
use spanloom_model::{Nanos, Tenant};
use spanloom_model::{SpanId, TraceId};
use spanloom_otlp::build::{LogBuilder, export_request};
use spanloom_otlp::files::read_pieces;
use spanloom_runner::Topic;
use spanloom_testkit::{Deployment, Stack};

use crate::telemetry::{Run, START, chat, request, span};
use crate::{BINARY, ROOT, SHORT_WAITS, records};

/// The last two are known only by the user's own pattern, and by the name of their field.
const SECRETS: [&str; 6] = [
    "wren.quill@mail.example",
    "+44 20 7946 0958",
    "4111 1111 1111 1111",
    "sk-proj-Zx81hTq0Lm4Vb7Nc2Ka9",
    "TICKET-90417",
    "hunter2",
];
/// No pattern knows it, so only `drop` removes it.
const PROSE: &str = "marmalade";

fn planted() -> Vec<Vec<u8>> {
    let text = format!("I like {PROSE}. Use {}", SECRETS[..5].join(" and "));
    let say = |role: &str, more: &str| json!({"role": role, "parts": [{"type": "text", "content": format!("{more} {text}")}]});
    let (plain, arguments) =
        (json!([{"role": "user", "content": text}]).to_string(), json!({"note": text}).to_string());
    let turn = |trace: u8, prompt: Value| {
        let messages = json!({"gen_ai.conversation.id": null, "gen_ai.input.messages": prompt.to_string(), "gen_ai.output.messages": [say("assistant", &format!("Answer {trace}."))]});
        chat(trace, trace, messages)
    };
    let dialects = [
        json!({"gen_ai.operation.name": "chat", "gen_ai.system_instructions": text, "gen_ai.prompt": plain, "gen_ai.completion": text}),
        json!({"openinference.span.kind": "LLM", "llm.input_messages.0.message.role": "user", "llm.input_messages.0.message.content": text, "input.value": arguments, "output.value": text}),
        json!({"openinference.span.kind": "RETRIEVER", "retrieval.documents.0.document.content": text, "embedding.embeddings.0.embedding.text": text}),
        json!({"llm.request.type": "chat", "gen_ai.prompt.0.role": "user", "gen_ai.prompt.0.content": text, "gen_ai.completion.0.tool_calls.0.arguments": arguments}),
        json!({"traceloop.span.kind": "tool", "traceloop.entity.input": arguments, "traceloop.entity.output": text}),
        json!({"ai.operationId": "ai.generateText.doGenerate", "ai.prompt.messages": plain, "ai.response.text": text, "ai.prompt": arguments}),
        json!({"ai.operationId": "ai.toolCall", "ai.toolCall.args": arguments, "ai.toolCall.result": text}),
        json!({"gen_ai.operation.name": "execute_tool", "gen_ai.tool.call.arguments": {"note": [text], "clientSecret": SECRETS[5]}, "gen_ai.tool.call.result": text, "gen_ai.tool.arguments": arguments, "gen_ai.tool.message": text}),
        json!({"langfuse.observation.type": "generation", "langfuse.observation.input": plain, "langfuse.observation.output": text}),
        json!({"mlflow.spanType": "\"CHAT_MODEL\"", "mlflow.spanInputs": arguments, "mlflow.spanOutputs": arguments}),
        json!({"gcp.vertex.agent.llm_request": arguments, "gcp.vertex.agent.tool_call_args": arguments, "request_data": arguments, "pydantic_ai.all_messages": plain}),
        json!({"house.prompt": plain}),
    ];
    let failed = chat(3, 40, json!({})).failed(&text).event(
        "exception",
        Nanos(START),
        &json!({"exception.message": text, "exception.stacktrace": text}),
    );
    let with_events = chat(3, 41, json!({}))
        .event("gen_ai.user.message", Nanos(START), &json!({"content": text}))
        .event("note", Nanos(START), &json!({"said": text}));
    let log = |name: &str, body: Value, attributes: Value| {
        LogBuilder::new(name, Nanos(START)).body(&body).attributes(&attributes)
    };
    let logs = [
        log("gen_ai.user.message", json!({"content": text}), json!({}))
            .context(Some(TraceId([3; 16])), Some(SpanId([41; 8]))),
        log("", json!(text), json!({})),
        log(
            "introspection.feedback",
            json!(null),
            json!({"gen_ai.response.id": "r1-1", "properties.name": "thumbs", "properties.comments": text, "properties.page": text}),
        ),
        log(
            "gen_ai.evaluation.result",
            json!(null),
            json!({"gen_ai.response.id": "r1-1", "gen_ai.evaluation.name": "tone", "gen_ai.evaluation.explanation": text, "gen_ai.evaluation.evidence": text}),
        ),
        log(
            "identify",
            json!(null),
            json!({"event.id": "intro_event_1", "identity.user.id": "u", "identity.anonymous.id": "a", "context.traits.about": text}),
        ),
    ];
    let whole = request([turn(1, json!([say("user", "First.")]))]);
    vec![
        request([turn(2, json!([say("user", "First."), say("assistant", "Answer 1."), say("user", "Second.")]))]),
        request(
            (1..)
                .zip(dialects)
                .map(|(number, attributes)| span(3, number, "work", attributes))
                .chain([failed, with_events]),
        ),
        export_request(&json!({}), "app", &logs.map(LogBuilder::build)),
        json!({"name": "stars", "response_id": "r1-1", "comment": text, "value": text, "properties": {"why": text}})
            .to_string()
            .into(),
        whole[..whole.len() - 9].into(),
        whole,
    ]
}

const CATALOG: &str = "entities:
- name: House
  entityType: model
  matchingAttributeName: house.prompt
  matchingPatternType: regex
  matchingPattern: .
  messageMatching: {type: canonical, canonicalMessageMatchingConfiguration: {inputAttributeKey: house.prompt, outputAttributeKey: house.reply}}
  entityHighlights: [{title: Prompt, key: house.prompt, valueType: string}]
";

fn holds(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

/// All that the services wrote anywhere, by its place.
fn everything_after(mode: &str) -> Vec<(String, Vec<u8>)> {
    let (stack, folder) = (Stack::with_own(&["redis"], &[]), tempfile::tempdir().unwrap());
    let catalog = folder.path().join("entities.yaml");
    std::fs::write(&catalog, CATALOG).unwrap();
    let projects = json!({"private": {"content": {"mode": mode, "patterns": ["TICKET-[0-9]+"]}}}).to_string();
    let settings = [
        ("PROJECTS", &*projects),
        ("HASH_KEY", "pepper"),
        ("LOG_LEVEL", "debug"),
        ("ENTITIES", catalog.to_str().unwrap()),
    ];
    let deployment = Deployment::new(BINARY, &stack, 2, &[&settings[..], &SHORT_WAITS].concat());
    let producer = deployment.producer();
    planted().iter().for_each(|payload| {
        producer.send_with(&deployment.topic(Topic::SpanInput), Some(payload), &[(Tenant::PROJECT_HEADER, "private")])
    });
    producer.flush();
    let all = deployment.start("run");
    deployment.drain(&["labeler", "resolver", "feedback", "metrics", "conversations"]);

    let responses = records(&deployment, "response", 2);
    let second = responses.iter().find(|response| response["response_id"] == "r2-2").unwrap();
    assert_eq!(
        json!([second["resolved_by"], second["linked_response_id"], second["input_tokens"]]),
        json!(["history", "r1-1", 10])
    );
    assert!(records(&deployment, "feedback", 3).iter().all(|signal| signal["joined_by"] == "response"));
    assert_eq!(deployment.read(Topic::DeadLetter).len(), 1);

    let snapshot = folder.path().join("dump.rdb");
    stack.redis(&["config", "set", "rdbcompression", "no"]);
    stack.redis(&["--rdb", snapshot.to_str().unwrap()]);
    let topics = Topic::ALL.into_iter().filter(|topic| !topic.is_input()).map(|topic| {
        let mut bytes = Vec::new();
        deployment.tail(topic).read_to_end(|key, payload| bytes.extend([key, payload].concat()));
        (topic.role().to_owned(), bytes)
    });
    let copies = deployment.read_json(Topic::DeadLetter).into_iter().flat_map(|letter| {
        serde_json::from_value::<spanloom_runner::dead_letter::DeadLetter>(letter).unwrap().record()
    });
    let others = [
        ("Redis", std::fs::read(snapshot).unwrap()),
        ("metrics", all.scrape().0.into()),
        ("the log", all.log().into()),
        ("a copy", copies.flat_map(|(_, payload)| payload).collect()),
    ];
    topics.chain(others.map(|(place, bytes)| (place.to_owned(), bytes))).collect()
}

fn places_with<'a>(everything: &'a [(String, Vec<u8>)], text: &str) -> Vec<&'a str> {
    everything.iter().filter(|(_, bytes)| holds(bytes, text)).map(|(place, _)| place.as_str()).collect()
}

#[test]
fn redact_leaves_no_secret_anywhere() {
    let everything = everything_after("redact");
    SECRETS.iter().for_each(|secret| assert_eq!(places_with(&everything, secret), [""; 0], "{secret}"));
    // The search does see text where there is some.
    assert_eq!(
        places_with(&everything, PROSE),
        ["traces", "signals", "spans", "logs", "records", "conversations", "Redis"]
    );
}

#[test]
fn drop_leaves_no_text_anywhere() {
    let everything = everything_after("drop");
    SECRETS.iter().chain([&PROSE]).for_each(|secret| assert_eq!(places_with(&everything, secret), [""; 0], "{secret}"));
}

/// The libraries' own keys, which nobody here chose.
#[test]
fn drop_leaves_no_message_of_any_recording() {
    let mut checked = 0;
    for path in std::fs::read_dir(format!("{ROOT}/tests/fixtures/corpus")).unwrap().map(|entry| entry.unwrap().path()) {
        if path.extension().is_none_or(|extension| extension != "gz") {
            continue;
        }
        let recording = std::fs::read(&path).unwrap();
        let kept = Run::on(&recording, &["enrich"]).json_lines();
        let messages = kept.iter().filter_map(|record| record["messages"].as_array()).flatten();
        let texts = messages
            .filter_map(|message| message["parts"].as_array())
            .flatten()
            .filter_map(|part| part["content"].as_str());
        // Words alone, which no layer of escaping changes.
        let phrases = texts
            .flat_map(|text| text.split(|letter: char| !letter.is_ascii_alphabetic() && letter != ' '))
            .filter(|phrase| phrase.len() > 24);
        let spans = tempfile::NamedTempFile::new().unwrap();
        let mut dropped =
            Run::on(&recording, &["--set", "content.mode=drop", "enrich", "--spans", spans.path().to_str().unwrap()])
                .out;
        spans.as_file().read_to_string(&mut dropped).unwrap();
        for phrase in phrases {
            let before =
                dropped.find(phrase).map(|at| &dropped[dropped.floor_char_boundary(at.saturating_sub(300))..at]);
            assert_eq!(before, None, "{} keeps {phrase:?}", path.display());
            checked += 1;
        }
        read_pieces(spans.reopen().unwrap(), 1 << 26, |piece| assert!(piece.payload.is_ok())).unwrap();
    }
    assert!(checked > 200);
}

#[test]
fn a_dropped_attribute_reaches_no_record() {
    let spans = tempfile::NamedTempFile::new().unwrap();
    let result = json!({"gen_ai.evaluation.name": "tone", "gen_ai.evaluation.explanation": PROSE});
    let span = chat(1, 1, json!({"user.id": PROSE})).event("gen_ai.evaluation.result", Nanos(START), &result);
    let setting = "content.drop_attributes=user.id,gen_ai.*.expl*";
    let run = Run::on(&request([span]), &["--set", setting, "enrich", "--spans", spans.path().to_str().unwrap()]);
    assert_eq!(run.json_lines().len(), 3);
    assert!(!(run.out + &std::fs::read_to_string(spans).unwrap()).contains(PROSE));
}

#[test]
fn exceptions_lose_their_secrets_by_default() {
    let (failure, spans) =
        (format!("401 for key {}, said {PROSE}", SECRETS[3]), tempfile::NamedTempFile::new().unwrap());
    let span = chat(1, 1, json!({})).failed(&failure).event(
        "exception",
        Nanos(START),
        &json!({"exception.stacktrace": failure}),
    );
    let run = Run::on(&request([span]), &["enrich", "--spans", spans.path().to_str().unwrap()]);
    assert_eq!(run.json_lines()[0]["error_message"], format!("401 for key [secret], said {PROSE}"));
    assert_eq!(std::fs::read_to_string(spans).unwrap().matches("key [secret]").count(), 2);
}

#[test]
fn the_project_comes_from_the_topic_a_header_or_an_attribute_and_equal_ids_never_meet() {
    let (stack, name) = (Stack::shared(), format!("test-{:x}", fastrand::u64(..)));
    let topics = [format!("{name}-shared"), format!("{name}-own")];
    let (listed, by_topic) = (topics.join(","), json!({&topics[1]: "acme/topic"}).to_string());
    let settings = [
        ("SPAN_TOPICS", &*listed),
        ("TENANCY__TOPICS", &by_topic),
        ("TENANCY__PROJECT_HEADER", "team"),
        ("TENANCY__PROJECT_ATTRIBUTE", "team"),
    ];
    let deployment = Deployment::new(BINARY, &stack, 2, &settings);
    let (producer, spans) = (deployment.producer(), |team: Option<&str>| {
        export_request(&json!({"team": team}), "app", &[chat(1, 1, json!({})).build()])
    });
    producer.send_with(&topics[1], Some(&spans(Some("attribute"))), &[("team", "header")]);
    producer.send_with(&topics[0], Some(&spans(Some("attribute"))), &[("team", "header")]);
    producer.send(&topics[0], &[spans(Some("attribute")), spans(None)].concat());
    producer.flush();
    let all = deployment.start("run");
    deployment.drain(&["labeler", "resolver", "metrics", "conversations"]);
    let mut summaries = std::collections::BTreeMap::new();
    deployment.tail(Topic::Conversations).read_to_end(|_, payload| {
        let summary: Value = serde_json::from_slice(payload).unwrap();
        summaries.insert(summary["project"].as_str().unwrap().to_owned(), summary["totals"]["input_tokens"].clone());
    });
    assert_eq!(json!(summaries), json!({"attribute": 10, "default": 10, "header": 10, "topic": 10}));
    for project in summaries.keys() {
        assert_eq!(all.scrape().sum("gen_ai_client_token_usage_sum", &[&format!("project=\"{project}\"")]), 12.0);
    }
}
