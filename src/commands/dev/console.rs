//! Shows each turn as it is resolved.

use std::fmt::Arguments;
use std::io::Write;

use serde_json::Value;
use spanloom_runner::{Output, Topic};

const MAX_SHOWN_CHARACTERS: usize = 96;

/// A closed terminal is no reason to stop taking data.
pub(super) fn say(line: Arguments<'_>) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

pub(super) fn show(output: Output<'_>) {
    if !matches!(output.topic, Topic::Records | Topic::DeadLetter) {
        return;
    }
    let Ok(record) = serde_json::from_slice::<Value>(output.payload) else { return };
    let field = |name: &str| shown(&record[name]);
    let conversation =
        if record["conversation_id"].is_null() { "(no conversation)".into() } else { field("conversation_id") };
    match record["type"].as_str() {
        Some("response") => show_response(&record, &conversation),
        Some("feedback") => say(format_args!(
            "{conversation}  {} {} {}  joined by {}",
            field("kind"),
            field("name"),
            field("value"),
            field("joined_by")
        )),
        Some("merge") if record["conversation_id"] == record["into"] => {
            say(format_args!("{conversation}  takes in {}", field("from")))
        }
        Some("task") => say(format_args!("{conversation}  task {} ended: {}", field("task_id"), field("outcome"))),
        None => say(format_args!(
            "set aside by the {}: {}",
            field("service"),
            record["detail"].as_str().unwrap_or_default()
        )),
        _ => {}
    }
}

fn show_response(record: &Value, conversation: &str) {
    let tokens = record["input_tokens"]
        .as_u64()
        .map(|input| format!("{input}+{} tokens", record["output_tokens"].as_u64().unwrap_or(0)));
    let cost = record["cost_usd"].as_f64().map(|cost| format!("${cost:.5}"));
    let failure = (record["error"] == true).then(|| format!("failed {}", shown(&record["error_type"])));
    let names = ["resolved_by", "user_id", "agent_name", "model"].map(|name| shown(&record[name]));
    let details: Vec<String> =
        names.into_iter().filter(|name| !name.is_empty()).chain(tokens).chain(cost).chain(failure).collect();
    say(format_args!("{conversation}  {}", details.join(" · ")));
    for message in record["messages"].as_array().into_iter().flatten().filter(|message| message["role"] != "tool") {
        for part in message["parts"].as_array().into_iter().flatten() {
            match part["type"].as_str() {
                Some("text") => say(format_args!("  {:>9}: {}", shown(&message["role"]), shown(&part["content"]))),
                Some("tool_call") => say(format_args!("  {:>9}: {}", "tool", shown(&part["name"]))),
                _ => {}
            }
        }
    }
}

/// On one line, and with nothing that a terminal would obey.
fn shown(value: &Value) -> String {
    let text = match value {
        Value::Null => return String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let is_command = |character: char| {
        character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let mut line: String = text
        .chars()
        .take(MAX_SHOWN_CHARACTERS)
        .map(|character| if is_command(character) { ' ' } else { character })
        .collect();
    line.extend(text.chars().nth(MAX_SHOWN_CHARACTERS).map(|_| '…'));
    line
}
