//! The reference page of the settings, made from their types.

use std::fmt::Write;

use serde_json::{Value, json};

use super::Settings;
use super::shape::{self, SCHEMA};

const INTRODUCTION: &str = include_str!("introduction.md");

pub fn schema() -> Value {
    SCHEMA.clone()
}

pub fn markdown() -> String {
    let mut page = INTRODUCTION.to_owned();
    let defaults = json!(Settings::default());
    let (sections, general): (Vec<&str>, Vec<&str>) =
        shape::names(&SCHEMA).partition(|name| shape::allows(&SCHEMA["properties"][name], "object"));
    write_table(&mut page, "General", &general, &defaults);
    for name in sections {
        write_table(&mut page, name, &[name], &defaults);
    }
    page
}

fn write_table(page: &mut String, title: &str, names: &[&str], defaults: &Value) {
    let _ = write!(page, "\n## {title}\n\n| Key | Default | Meaning |\n| --- | --- | --- |\n");
    for name in names {
        write_rows(page, name, &SCHEMA["properties"][name], &defaults[name]);
    }
}

/// The row of one setting, and those of the settings within it.
fn write_rows(page: &mut String, key: &str, schema: &Value, default: &Value) {
    let is_section = shape::names(schema).next().is_some() && !default.is_null();
    if let Some(description) = schema["description"].as_str().filter(|_| !is_section) {
        let meaning = description.replace('\n', " ").replace('|', "\\|");
        let _ = writeln!(page, "| `{key}` | {} | {meaning} |", shown(default));
    }
    // A second Redis has the settings of the first, which are described there.
    if !key.ends_with(".redis") {
        write_members(page, key, schema, default);
    }
    if let Some(items) = shape::items(schema) {
        write_members(page, &format!("{key}[]"), items, &Value::Null);
    }
    if let Some(values) = shape::map_values(schema) {
        write_members(page, &format!("{key}.NAME"), values, &Value::Null);
    }
}

fn write_members(page: &mut String, prefix: &str, schema: &Value, defaults: &Value) {
    for name in shape::names(schema) {
        if let Some(member) = shape::child(schema, name) {
            write_rows(page, &format!("{prefix}.{name}"), member, &defaults[name]);
        }
    }
}

fn shown(default: &Value) -> String {
    match default {
        Value::Null => String::new(),
        Value::String(text) if text == "[hidden]" || text.is_empty() => String::new(),
        Value::String(text) => format!("`{text}`"),
        other if *other == json!([]) || *other == json!({}) => String::new(),
        other => format!("`{other}`"),
    }
}
