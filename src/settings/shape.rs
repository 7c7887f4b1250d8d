//! The JSON Schema of the settings, which says what type each value has to become.

use std::sync::LazyLock;

use schemars::generate::SchemaSettings;
use serde_json::Value;

use super::Settings;

pub static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    let generator = SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true).into_generator();
    generator.into_root_schema_for::<Settings>().into()
});

/// The forms that a setting may take: an optional one or an enum has several.
fn forms(schema: &Value) -> Vec<&Value> {
    match schema["anyOf"].as_array().or(schema["oneOf"].as_array()) {
        Some(choices) => choices.iter().flat_map(forms).collect(),
        None => vec![schema],
    }
}

/// Whether some form has this JSON type.
pub(super) fn allows(schema: &Value, kind: &str) -> bool {
    forms(schema).into_iter().any(|form| match &form["type"] {
        Value::Array(kinds) => kinds.iter().any(|one| one == kind),
        one => one == kind,
    })
}

/// The schema of the setting under the key `name`.
pub(super) fn child<'a>(schema: &'a Value, name: &str) -> Option<&'a Value> {
    forms(schema).into_iter().find_map(|form| form["properties"].get(name)).or_else(|| map_values(schema))
}

/// The schema of the values of a map whose keys the user chooses.
pub(super) fn map_values(schema: &Value) -> Option<&Value> {
    forms(schema).into_iter().map(|form| &form["additionalProperties"]).find(|values| values.is_object())
}

/// The schema of the items of a list.
pub(super) fn items(schema: &Value) -> Option<&Value> {
    forms(schema).into_iter().find_map(|form| form.get("items"))
}

/// The keys of a section.
pub(super) fn names(schema: &Value) -> impl Iterator<Item = &str> {
    let sections = forms(schema).into_iter().filter_map(|form| form["properties"].as_object());
    sections.flat_map(|section| section.keys().map(String::as_str))
}

/// The error for the key `name`, which the section does not have. `path` ends in that key.
pub(super) fn unknown_key(section: &Value, name: &str, path: &str) -> anyhow::Error {
    let likeness = |known: &str| strsim::jaro_winkler(&name.to_lowercase(), known);
    match names(section).max_by(|one, other| likeness(one).total_cmp(&likeness(other))) {
        Some(closest) => anyhow::anyhow!("unknown key `{path}`; did you mean `{closest}`?"),
        None => anyhow::anyhow!("unknown key `{path}`"),
    }
}
