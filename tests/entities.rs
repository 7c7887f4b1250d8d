//! `spanloom entities`, and what a catalog does to records.

#![cfg(test)]

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use spanloom_model::{Nanos, SpanId, TraceId};
use spanloom_otlp::build::{SpanBuilder, export_request};
use tempfile::TempDir;

const HOUSE: &str = r"version: '1.0'
entities:
  - name: Modèle maison
    externalId: shop.model
    entityType: model
    matchingAttributeName: app.kind
    matchingPatternType: regex
    matchingPattern: ^llm-\d+$
    entityHighlights:
      - {title: Queue, key: app.queue, valueType: number}
    messageMatching:
      type: flat
      canonicalMessageMatchingConfiguration: null
      flatMessageMatchingConfiguration:
        flatInputMessageMatchingKeys:
          rolePattern: ^app\.in\.\d+\.who$
          contentPattern: ^app\.in\.\d+\.text$
          namePattern: ''
        flatOutputMessageMatchingKeys:
          contentPattern: ^app\.out\.\d+\.text$
";

struct Folder(TempDir);

impl Folder {
    /// With `house.yaml`, and in `spans.pb` two turns of a chat in that format and a span that no rule takes.
    fn new() -> Self {
        let (question, answer) = ("Where is parcel 4411?", "Parcel 4411 left Lyon this morning and arrives on Friday.");
        let turns = [
            json!({"app.kind": "llm-1", "app.queue": "3", "user.id": "u", "app.in.0.text": question, "app.out.0.text": answer}),
            json!({"app.kind": "llm-1", "user.id": "u", "app.in.0.text": question, "app.in.1.who": "ai",
                "app.in.1.text": answer, "app.in.2.text": "Thanks", "app.out.0.text": "Any time."}),
            json!({"app.kind": "cache"}),
        ];
        let span = |(attributes, number): (&Value, u8)| {
            let start = Nanos::from_millis(1_790_000_000_000 + i64::from(number) * 10_000);
            let span = SpanBuilder::new(TraceId([number; 16]), SpanId([number; 8]), "step");
            span.times(start, Nanos(start.0 + 1_000_000)).attributes(attributes).build()
        };
        let spans: Vec<_> = turns.iter().zip(1..).map(span).collect();
        let folder = Self(TempDir::new().unwrap());
        folder.write("spans.pb", export_request(&json!({"service.name": "shop"}), "app", &spans));
        folder.write("house.yaml", HOUSE);
        folder
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    /// Standard output, or on failure all that was printed.
    fn run(&self, arguments: &str) -> Result<String, String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_spanloom"));
        let output = command.env_clear().current_dir(&self.0).args(arguments.split(' ')).output().unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        if output.status.success() { Ok(out) } else { Err(out + &errors) }
    }

    fn responses(&self, flags: &str) -> Vec<Value> {
        self.records(flags).into_iter().filter(|record| record["type"] == "response").collect()
    }

    fn records(&self, flags: &str) -> Vec<Value> {
        let out = self.run(&format!("enrich spans.pb {flags}")).unwrap();
        out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

#[test]
fn imports_update_in_place_and_a_bad_one_changes_nothing() {
    let folder = Folder::new();
    let entities = |arguments: &str| folder.run(&format!("entities {arguments} --entities catalog.yaml"));
    assert!(entities("import house.yaml").unwrap().starts_with("1 added, 0 updated, 0 unchanged"));
    assert!(entities("import --template OpenInference").unwrap().starts_with("10 added"));
    folder.write("house.yaml", HOUSE.replace("Modèle maison", "Renamed"));
    assert!(entities("import house.yaml").unwrap().starts_with("0 added, 1 updated"));
    let exported = entities("export").unwrap();
    assert!(exported.find("Renamed").unwrap() < exported.find("openinference.llm").unwrap());

    folder.write("house.yaml", HOUSE.replace("^llm", "(llm"));
    assert!(entities("import house.yaml").unwrap_err().contains(r#"line 8: entity "Modèle maison": cannot run"#));
    folder.write("exported.yaml", &exported);
    assert!(entities("import exported.yaml").unwrap().starts_with("0 added, 0 updated, 11 unchanged"));
    assert_eq!(entities("export").unwrap(), exported);
    assert!(folder.run("entities import exported.yaml").unwrap_err().contains("--entities"));
}

#[test]
fn check_warns_of_a_hidden_rule_and_fails_on_it_only_when_strict() {
    let folder = Folder::new();
    let rule = "matchingAttributeName: app.kind, matchingPatternType: value, matchingValue: llm-7";
    folder.write("house.yaml", format!("{HOUSE}  - {{name: Late, entityType: model, {rule}}}\n"));
    let warning = r#"line 21: entity "Late": never matches, because "Modèle maison" on line 3 hides it"#;
    assert!(folder.run("entities check house.yaml").unwrap().contains(warning));
    assert!(folder.run("entities check house.yaml --strict").unwrap_err().contains(warning));
    assert!(folder.run("entities check absent.yaml").unwrap_err().contains("absent.yaml"));
}

#[test]
fn test_shows_each_span_with_its_rule_and_refuses_what_is_not_otlp() {
    let folder = Folder::new();
    let out = folder.run("entities test spans.pb --entities house.yaml").unwrap();
    assert!(out.contains(r#"0101010101010101  "step" -> "Modèle maison" (model), rule 1: app.kind ~ /^llm-\d+$/"#));
    assert!(out.contains(r#"0303030303030303  "step" -> unlabelled"#) && out.contains("2 labelled, 1 unlabelled"));
    let failed = folder.run("entities test house.yaml spans.pb").unwrap_err();
    assert!(failed.contains("house.yaml: not OTLP") && failed.contains("0 labelled, 3 unlabelled"), "{failed}");
}

#[test]
fn test_reports_a_files_bad_spans_on_one_line() {
    let folder = Folder::new();
    let request = json!({"resourceSpans": [{"scopeSpans": [{"spans": [{"traceId": "bad", "name": "step"}]}]}]});
    folder.write("bad.jsonl", format!("{request}\n").repeat(3));
    let failed = folder.run("entities test bad.jsonl spans.pb").unwrap_err();
    assert!(failed.matches("error: bad.jsonl").count() == 1 && failed.contains("and 2 more"), "{failed}");
}

#[test]
fn a_catalog_saved_on_windows_reads_the_same() {
    let folder = Folder::new();
    let text = format!("\u{feff}{}", HOUSE.replace('\n', "\r\n"));
    folder.write("utf16.yaml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let export = |name: &str| folder.run(&format!("entities export --entities {name}")).unwrap();
    assert_eq!(export("utf16.yaml"), export("house.yaml"));
}

#[test]
fn a_house_format_is_labelled_and_followed_by_its_history() {
    let folder = Folder::new();
    let span = folder.records("--entities house.yaml").into_iter().find(|record| record["highlights"]["Queue"] == 3);
    assert_eq!(span.unwrap()["entity"], json!({"name": "Modèle maison", "type": "model"}));
    let [first, second] = &folder.responses("--entities house.yaml")[..] else { panic!("not two responses") };
    assert_eq!((&second["conversation_id"], &second["resolved_by"]), (&first["conversation_id"], &json!("history")));
    assert_eq!(second["messages"][1]["parts"][0]["content"], "Any time.");
}

#[test]
fn exports_fit_the_schema() {
    let folder = Folder::new();
    let validator = jsonschema::validator_for(&spanloom_catalog::json_schema()).unwrap();
    for yaml in [HOUSE, &folder.run("entities export").unwrap()] {
        validator.validate(&serde_saphyr::from_str(yaml).unwrap()).unwrap();
    }
    assert!(!validator.is_valid(&json!({"entities": [{"name": "No rule"}]})));
}
