//! `spanloom enrich` on small inputs in the shape of one library each.
//!
//! In `tests/fixtures/reading` and `tests/fixtures/billing`, `NAME.jsonl` is an input that imitates a library, and `NAME.jsonl.gz` one that was
//! recorded against a stand-in for the model. All text is invented. `NAME.expect.json` has the right answers,
//! which are model-labelled, and says `why`.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

struct Outcome {
    printed: String,
    responses: Vec<Value>,
    tool_calls: usize,
    documents: Vec<Value>,
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

impl Outcome {
    fn of(input: &Path) -> Self {
        let documents = tempfile::NamedTempFile::new().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_spanloom"));
        let output =
            command.env_clear().arg("enrich").arg(input).arg("--conversations").arg(documents.path()).output().unwrap();
        let summary = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && !summary.contains("not understood"), "{}: {summary}", input.display());
        let json_lines =
            |text: &str| text.lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>();
        let printed = String::from_utf8(output.stdout).unwrap();
        let is_tool_call =
            |record: &&Value| record["operation"] == "execute_tool" && record["duplicate_tool_call"].is_null();
        Self {
            tool_calls: json_lines(&printed).iter().filter(is_tool_call).count(),
            responses: json_lines(&printed).into_iter().filter(|record| record["type"] == "response").collect(),
            documents: json_lines(&fs::read_to_string(documents.path()).unwrap()),
            printed,
        }
    }

    fn main_line(&self) -> impl Iterator<Item = &Value> {
        self.documents.iter().flat_map(|document| list(&document["messages"]))
    }

    fn texts(&self, role: &str) -> Vec<&str> {
        let parts =
            self.main_line().filter(|message| message["role"] == role).flat_map(|message| list(&message["parts"]));
        parts.filter(|part| part["type"] == "text").map(|part| part["content"].as_str().unwrap()).collect()
    }

    /// What it has for a key of the right answers, in the form of `wanted`.
    fn answer(&self, key: &str, wanted: &Value) -> Value {
        let names =
            |field: &str| json!(self.responses.iter().filter_map(|call| call[field].as_str()).collect::<BTreeSet<_>>());
        let those =
            |holds: &dyn Fn(&str) -> bool| list(wanted).filter(|text| holds(text.as_str().unwrap())).cloned().collect();
        let said_by = |role| those(&|text| self.texts(role).iter().any(|said| said.contains(text)));
        let branches = self.main_line().flat_map(|message| list(&message["branches"]));
        match key {
            "why" | "main_line" => wanted.clone(),
            "responses" => self.responses.len().into(),
            "tool_calls" => self.tool_calls.into(),
            "conversations" => self.documents.len().into(),
            "priced" => self.responses.iter().filter(|call| call["cost_usd"].is_number()).count().into(),
            "cost_usd" => {
                let sum: f64 = self.responses.iter().filter_map(|call| call["cost_usd"].as_f64()).sum();
                ((sum * 1e9).round() / 1e9).into()
            }
            "regenerated" => branches.filter(|branch| branch["kind"] == "regenerated").count().into(),
            "models" => names("model"),
            "agents" => names("agent_name"),
            "user_messages" => self.texts("user").len().into(),
            "user_texts" => said_by("user"),
            "assistant_texts" => said_by("assistant"),
            "absent_texts" => those(&|text| !self.printed.contains(text)),
            tokens => self.responses.iter().filter_map(|call| call[tokens].as_u64()).sum::<u64>().into(),
        }
    }
}

#[test]
fn every_library_is_read_rightly() {
    assert_right_answers("reading");
}

#[test]
fn every_call_is_billed_rightly() {
    assert_right_answers("billing");
}

fn assert_right_answers(folder: &str) {
    let files = fs::read_dir(Path::new(FIXTURES).join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let inputs: BTreeSet<_> = files.filter(|path| path.extension().is_some_and(|end| end != "json")).collect();
    assert!(inputs.len() >= 30);
    for input in inputs {
        let expected: Value =
            serde_json::from_slice(&fs::read(input.with_extension("").with_extension("expect.json")).unwrap()).unwrap();
        let outcome = Outcome::of(&input);
        for (key, wanted) in expected.as_object().unwrap() {
            assert_eq!(&outcome.answer(key, wanted), wanted, "{key} of {}", input.display());
        }
    }
}
