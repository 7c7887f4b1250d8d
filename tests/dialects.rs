//! Formats of a user's own, read through one YAML file. The files are the examples in the manual.

#![cfg(test)]

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use spanloom_dialects::{BUILT_IN_FILES, Dialect};
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::{LogBuilder, SpanBuilder, export_request};
use tempfile::TempDir;

const PRICES: &str = "models: [{model: gpt-4o, input_mtok: 2, output_mtok: 8, cache_read_mtok: 1}]";
const QUESTION: &str = "Where is parcel 4411?";
const ANSWER: &str = "Parcel 4411 left Lyon this morning and arrives on Friday.";

/// The dialects in the manual.
fn examples() -> impl Iterator<Item = &'static str> {
    let blocks = include_str!("../docs/dialects.md").split("```yaml\n").skip(1);
    blocks
        .map(|block| block.split_once("```").unwrap().0)
        .filter(|yaml| yaml.lines().any(|line| line.starts_with("name: ")))
}

fn example(name: &str) -> &'static str {
    examples().find(|yaml| Dialect::parse(yaml).unwrap().name() == name).unwrap()
}

fn seconds(seconds: u8) -> Nanos {
    Nanos::from_millis(1_790_000_000_000 + i64::from(seconds) * 1_000)
}

/// Two turns of one chat, with no conversation ID. The first uses a tool.
fn shop_spans(resource: &Value) -> Vec<u8> {
    let span = |turn: u8, number: u8, name: &str, attributes: Value| {
        let span = SpanBuilder::new(TraceId([turn; 16]), SpanId([number; 8]), name).attributes(&attributes);
        let start = turn * 20 + number;
        match number {
            1 => span.times(seconds(start), seconds(start + 5)).build(),
            _ => span.parent(SpanId([1; 8])).times(seconds(start), seconds(start + 1)).build(),
        }
    };
    let agent = json!({"shop.kind": "agent", "shop.ctx": r#"{"customer": {"id": "c-7", "note": "likes Lyon"}}"#});
    let ask = |history: Value, reply: &str| {
        json!({
            "shop.kind": "llm", "shop.model": "gpt-4o", "shop.usage": r#"{"in": 90, "cached": 10, "out": 20}"#,
            "shop.history": history.to_string(), "shop.reply": reply,
        })
    };
    let question = json!({"from": "customer", "says": QUESTION});
    let history = json!([question, {"from": "clerk", "says": ANSWER}, {"from": "customer", "says": "Thanks"}]);
    let spans = [
        span(1, 1, "agent:support", agent.clone()),
        span(1, 2, "call find_parcel", json!({"shop.kind": "action"})),
        span(1, 3, "ask", ask(json!([question]), ANSWER)),
        span(2, 1, "agent:support", agent),
        span(2, 2, "ask", ask(history, "Any time.")),
    ];
    export_request(resource, "app", &spans)
}

struct Folder(TempDir);

struct Outcome {
    passed: bool,
    out: String,
    errors: String,
}

impl Folder {
    /// With `shop.yaml` and `spans.pb`.
    fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.write("shop.yaml", example("shop"));
        folder.write("spans.pb", shop_spans(&json!({"service.name": "shop"})));
        folder
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    fn run(&self, arguments: &str) -> Outcome {
        let mut command = Command::new(env!("CARGO_BIN_EXE_spanloom"));
        let output = command.env_clear().current_dir(&self.0).args(arguments.split(' ')).output().unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        Outcome { passed: output.status.success(), out, errors }
    }

    fn json_lines(&self, arguments: &str) -> Vec<Value> {
        let outcome = self.run(arguments);
        assert_eq!(outcome.errors.find("error"), None, "{}", outcome.errors);
        outcome.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The only conversation in `conversations.jsonl`, one message a line.
    fn transcript(&self) -> Vec<String> {
        let conversation: Value = serde_json::from_str(&self.read("conversations.jsonl")).unwrap();
        let line = |message: &Value| {
            format!("{}: {}", message["role"].as_str().unwrap(), message["parts"][0]["content"].as_str().unwrap())
        };
        conversation["messages"].as_array().unwrap().iter().map(line).collect()
    }
}

/// Some fields of each record of a type.
fn fields(records: &[Value], record_type: &str, names: &[&str]) -> Value {
    let of_type = records.iter().filter(|record| record["type"] == record_type);
    of_type.map(|record| names.iter().map(|name| record[name].clone()).collect::<Value>()).collect()
}

#[test]
fn one_file_gives_a_house_format_its_tokens_cost_agent_tool_and_transcript() {
    let folder = Folder::new();
    assert_eq!(fields(&folder.json_lines("enrich spans.pb"), "response", &["model"]), json!([]));

    folder.write("prices.yaml", PRICES);
    folder.write("spanloom.yaml", "prices: prices.yaml\ndialects: {files: [shop.yaml]}");
    let records = folder.json_lines("--config spanloom.yaml enrich spans.pb --conversations conversations.jsonl");
    let names = ["provider", "model", "input_tokens", "cache_read_tokens", "output_tokens", "agent_name", "user_id"];
    let call = json!(["openai", "gpt-4o", 100, 10, 20, "support", "c-7"]);
    assert_eq!(fields(&records, "response", &names), json!([call, call]));
    assert_eq!(fields(&records, "response", &["resolved_by"]), json!([["new"], ["history"]]));
    let cost = fields(&records, "response", &["cost_usd"])[0][0].as_f64().unwrap();
    assert!((cost - (90.0 * 2.0 + 10.0 * 1.0 + 20.0 * 8.0) / 1e6).abs() < 1e-12, "{cost}");
    let tool = records.iter().find(|record| record["operation"] == "execute_tool").unwrap();
    assert_eq!([&tool["tool_name"], &tool["agent_name"]], ["find_parcel", "support"]);
    let expected = [
        format!("user: {QUESTION}"),
        format!("assistant: {ANSWER}"),
        "user: Thanks".into(),
        "assistant: Any time.".into(),
    ];
    assert_eq!(folder.transcript(), expected);
}

#[test]
fn dropping_content_keeps_the_facts_of_a_house_format_and_none_of_its_text() {
    let folder = Folder::new();
    let arguments = "--set content.mode=drop enrich --dialects shop.yaml spans.pb --spans spans.jsonl";
    let records = folder.json_lines(arguments);
    let facts = fields(&records, "response", &["input_tokens", "user_id", "resolved_by"]);
    assert_eq!(facts, json!([[100, "c-7", "new"], [100, "c-7", "history"]]));
    let written = json!(records).to_string() + &folder.read("spans.jsonl");
    assert!(written.contains("shop.model"));
    for text in ["4411", "Lyon", "Thanks"] {
        assert!(!written.contains(text), "{text}");
    }
}

#[test]
fn a_projects_file_counts_for_that_project_alone() {
    let folder = Folder::new();
    for project in ["billing", "other"] {
        folder.write(&format!("{project}.pb"), shop_spans(&json!({"service.name": "shop", "team": project})));
    }
    folder.write(
        "spanloom.yaml",
        "tenancy: {project_attribute: team}\nprojects: {billing: {dialects: {files: [shop.yaml]}}}",
    );
    let records = folder.json_lines("--config spanloom.yaml enrich billing.pb other.pb");
    assert_eq!(fields(&records, "response", &["project"]), json!([["billing"], ["billing"]]));

    let first_dialect = |flags: &str| folder.run(&format!("--config spanloom.yaml dialects list{flags}")).out;
    assert!(first_dialect(" --project billing").starts_with("shop\n"));
    assert!(first_dialect("").starts_with("claude_code "));
}

#[test]
fn log_records_with_no_trace_are_tied_together_by_their_key() {
    let folder = Folder::new();
    let log = |name: &str, turn: u8, second: u8, more: Value| {
        let common = json!({"account": "ada", "turn.id": turn, "gen_ai.conversation.id": "chat-1"});
        LogBuilder::new(name, seconds(second)).attributes(&common).attributes(&more)
    };
    let request = |tokens: u8| json!({"model": "gpt-4o", "tokens.in": tokens, "tokens.out": 5});
    let logs = [
        log("assistant.question", 1, 1, json!({"question": QUESTION})),
        log("assistant.question", 2, 11, json!({"question": r#"{"rating": 5}"#})),
        log("assistant.request", 1, 2, request(30)),
        log("assistant.answer", 1, 3, json!({})).body(&json!(ANSWER)),
        log("assistant.request", 2, 12, request(50)),
        log("assistant.answer", 2, 13, json!({})).body(&json!("One moment.")),
        log("assistant.answer", 2, 17, json!({})).body(&json!("Noted.")),
        log("assistant.request", 2, 18, request(50)),
        log("assistant.started", 2, 19, request(70)),
    ];
    folder.write(
        "logs.pb",
        export_request(&json!({"service.name": "cli"}), "acme.assistant", &logs.map(LogBuilder::build)),
    );
    folder.write("assistant.yaml", example("assistant"));
    let records = folder.json_lines("enrich --dialects assistant.yaml logs.pb --conversations conversations.jsonl");
    let calls = fields(&records, "response", &["model", "input_tokens", "user_id", "conversation_id"]);
    assert_eq!(
        calls,
        json!([["gpt-4o", 30, "ada", "chat-1"], ["gpt-4o", 50, "ada", "chat-1"], ["gpt-4o", 50, "ada", "chat-1"]])
    );
    let expected = [
        format!("user: {QUESTION}"),
        format!("assistant: {ANSWER}"),
        r#"user: {"rating": 5}"#.into(),
        "assistant: One moment.".into(),
        "assistant: Noted.".into(),
    ];
    assert_eq!(folder.transcript(), expected);
}

#[test]
fn explain_names_the_dialect_and_key_of_each_fact_and_no_content() {
    let folder = Folder::new();
    let spans = folder.json_lines("dialects explain --json --dialects shop.yaml spans.pb");
    let fact = |span: usize, name: &str| {
        let all = ["facts", "messages"].into_iter().flat_map(|list| spans[span][list].as_array().unwrap());
        let fact = all.into_iter().find(|fact| fact["fact"] == name).unwrap();
        ["value", "dialect", "source"].map(|field| fact[field].as_str().unwrap())
    };
    assert_eq!(fact(0, "user"), ["c-7", "shop", "shop.ctx at customer.id"]);
    assert_eq!(fact(1, "operation"), ["execute_tool", "shop", "shop.kind"]);
    assert_eq!(fact(1, "tool_name"), ["find_parcel", "shop", r#"span name "call (*)""#]);
    assert_eq!(fact(2, "input_tokens"), ["100", "shop", "shop.usage at in, plus what shop says it leaves out"]);
    assert_eq!(fact(4, "input_messages"), ["3", "shop", "shop.history"]);

    let text = folder.run("dialects explain --dialects shop.yaml spans.pb").out;
    assert!(text.contains("shop: shop.model") && text.contains("5 of 5 spans") && !text.contains("4411"), "{text}");
    let unread = folder.run("dialects explain spans.pb").out;
    assert!(
        unread.contains("no dialect\n  its keys: shop.kind, shop.ctx") && unread.contains("0 of 5 spans"),
        "{unread}"
    );
}

#[test]
fn explain_says_how_many_keys_it_leaves_out() {
    let folder = Folder::new();
    let attributes: Value = (0..45).map(|number| (format!("app.key{number}"), number)).collect();
    let span = SpanBuilder::new(TraceId([1; 16]), SpanId([1; 8]), "work").attributes(&attributes).build();
    folder.write("wide.pb", export_request(&json!({}), "app", &[span]));
    assert!(folder.run("dialects explain wide.pb").out.contains(", and 5 more"));
    assert_eq!(folder.json_lines("dialects explain --json wide.pb")[0]["keys"].as_array().unwrap().len(), 45);
}

#[test]
fn a_project_of_another_organization_is_not_taken_for_the_one_asked_for() {
    let folder = Folder::new();
    folder.write("spanloom.yaml", "projects: {acme/billing: {dialects: {files: [shop.yaml]}}}");
    for (project, has_settings) in [("acme/billing", true), ("billing", false), ("other/billing", false)] {
        let outcome = folder.run(&format!("--config spanloom.yaml dialects list --project {project}"));
        assert_eq!(outcome.out.starts_with("shop\n"), has_settings, "{project}");
        assert_eq!(outcome.errors.contains("no settings of its own"), !has_settings, "{project}");
    }
}

#[test]
fn check_names_every_broken_file_and_nothing_starts_on_one() {
    let folder = Folder::new();
    assert!(folder.run("dialects check shop.yaml").passed);

    folder.write("typo.yaml", example("shop").replace("request_model", "model"));
    let outcome = folder.run("dialects check typo.yaml shop.yaml absent.yaml");
    assert!(!outcome.passed && outcome.out.contains("shop.yaml"));
    assert!(
        outcome.errors.contains("typo.yaml: line 11: ") && outcome.errors.contains("absent.yaml: "),
        "{}",
        outcome.errors
    );
    for command in ["enrich --dialects typo.yaml spans.pb", "--set dialects.files=typo.yaml config check"] {
        let outcome = folder.run(command);
        assert!(
            !outcome.passed && outcome.errors.contains("typo.yaml cannot be used: line 11: "),
            "{}",
            outcome.errors
        );
    }

    folder.write("copy.yaml", example("shop").replace("openai", "acme"));
    let tried = folder.run("--set dialects.files=shop.yaml dialects explain --dialects copy.yaml spans.pb");
    assert!(tried.out.contains("acme"), "{}", tried.errors);
    assert!(folder.run("dialects check shop.yaml copy.yaml").errors.contains(r#"are both named "shop""#));
}

#[test]
fn lint_reads_a_house_format_as_the_labeler_does() {
    let folder = Folder::new();
    let rules = |flags: &str| -> Vec<Value> {
        folder.json_lines(&format!("lint --json {flags}")).iter().map(|finding| finding["rule"].clone()).collect()
    };
    assert_eq!(rules("--dialects shop.yaml spans.pb"), ["missing-conversation-id", "missing-response-id"]);

    // A catalog can say that these spans are calls, but not where their model and tokens are.
    let rule = "entityType: model, matchingAttributeName: shop.kind, matchingPatternType: value, matchingValue: llm";
    folder.write("entities.yaml", format!("- {{name: Shop, {rule}}}"));
    let found = rules("--entities entities.yaml spans.pb");
    assert!(found.contains(&json!("missing-model")) && found.contains(&json!("missing-usage")), "{found:?}");

    let span =
        |attributes: Value| SpanBuilder::new(TraceId([1; 16]), SpanId([1; 8]), "ask").attributes(&attributes).build();
    for (key, is_count) in
        [("acme.prompt_tokens", true), ("tokensIn", true), ("bucket.tokens_left", false), ("login_token", false)]
    {
        folder.write("unread.pb", export_request(&json!({"service.name": "shop"}), "app", &[span(json!({key: 12}))]));
        assert_eq!(rules("unread.pb").contains(&json!("unread-tokens")), is_count, "{key}");
    }
}

#[test]
fn the_built_in_files_and_the_examples_fit_the_schema() {
    let schema = serde_json::from_str(include_str!("../schemas/dialect.json")).unwrap();
    let validator = jsonschema::validator_for(&schema).unwrap();
    assert_eq!(examples().count(), 6);
    for yaml in BUILT_IN_FILES.iter().map(|(_, yaml)| *yaml).chain(examples()) {
        let name = Dialect::parse(yaml).unwrap().name().to_owned();
        let options = serde_saphyr::options! { strict_booleans: true };
        let file: Value = serde_saphyr::from_str_with_options(yaml, options).unwrap();
        validator.validate(&file).unwrap_or_else(|error| panic!("{name}: {error}"));
    }
    for wrong in [
        json!({"facts": {}}),
        json!({"name": "a", "facts": {"model": "m"}}),
        json!({"name": "a", "rules": [{"operation": "talk"}]}),
    ] {
        assert!(!validator.is_valid(&wrong), "{wrong}");
    }
}
