//! The schema of the settings, which says what type a variable's text has to become.

use std::sync::LazyLock;

use schemars::generate::SchemaSettings;
use serde_json::Value;

use super::Settings;

pub static SCHEMA: LazyLock<Value> = LazyLock::new(|| {
    let generator = SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true).into_generator();
    generator.into_root_schema_for::<Settings>().into()
});

/// What an optional setting is when it is set.
pub(super) fn when_set(schema: &Value) -> &Value {
    schema.get("anyOf").and_then(|choices| choices.get(0)).unwrap_or(schema)
}

pub(super) fn child<'a>(schema: &'a Value, name: &str) -> Option<&'a Value> {
    let schema = when_set(schema);
    schema["properties"].get(name).or(schema.get("additionalProperties").filter(|any| any.is_object()))
}

pub(super) fn names(schema: &Value) -> impl Iterator<Item = &str> {
    when_set(schema)["properties"].as_object().into_iter().flat_map(|properties| properties.keys().map(String::as_str))
}

pub(super) fn is_a(schema: &Value, kind: &str) -> bool {
    let kinds = &when_set(schema)["type"];
    kinds == kind || kinds.as_array().is_some_and(|kinds| kinds.iter().any(|one| one == kind))
}

pub(super) fn suggestion<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> String {
    let likeness = |name: &&str| (strsim::jaro_winkler(&wrong.to_lowercase(), &name.to_lowercase()) * 1_000.0) as u32;
    known.max_by_key(likeness).map(|name| format!("; did you mean `{name}`?")).unwrap_or_default()
}
