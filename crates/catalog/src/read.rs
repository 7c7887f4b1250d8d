//! From YAML text to entities, with the line of each mistake.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;
use serde_saphyr::Spanned;

use crate::entity::Entity;
use crate::finding::Finding;
use crate::format::{Definition, FIELDS, VERSION};

const MAX_ENTITIES: usize = 10_000;
const NOT_A_CATALOG: &str = "expected a list of entities, or a mapping that has one under `entities`";

/// An entity's fields, for their lines alone.
type Outline = Spanned<BTreeMap<String, Spanned<IgnoredAny>>>;

/// The entities and the warnings, or else every error.
pub fn entities(text: &str) -> Result<(Vec<Entity>, Vec<Finding>), Vec<Finding>> {
    let document: Value = yaml(text).map_err(|error| vec![error])?;
    let items = items(&document).map_err(|message| vec![Finding::about_file(message)])?;
    let outlines: Vec<Outline> = list(text, &document).map_err(|error| vec![error])?;
    let name = |place: usize| items.get(place)?.get("name")?.as_str().map(str::to_owned);
    let definitions: Vec<Definition> = list(text, &document).map_err(|error| {
        let place = outlines.iter().rposition(|outline| Some(outline.referenced.line()) <= error.line);
        vec![Finding { entity: place.and_then(name), ..error }]
    })?;

    let mut entities = Vec::new();
    let mut warnings = Vec::new();
    let mut errors = Vec::new();
    for (place, (definition, outline)) in definitions.into_iter().zip(&outlines).enumerate() {
        let finding = |field: &str, message: String| {
            let location = outline.value.get(field).map_or(outline.referenced, |field| field.referenced);
            Finding { line: Some(location.line()), entity: name(place), message }
        };
        for field in outline.value.keys().filter(|field| !FIELDS.contains(&field.as_str())) {
            warnings.push(finding(field, unknown_field(field)));
        }
        match Entity::new(definition, outline.referenced.line()) {
            Ok(entity) => entities.push(entity),
            Err(mistakes) => errors.extend(mistakes.0.into_iter().map(|(field, message)| finding(field, message))),
        }
    }
    if errors.is_empty() {
        return Ok((entities, warnings));
    }
    // A misspelt field is often why another is missing.
    errors.extend(warnings.into_iter().filter(|warning| warning.message.ends_with('?')));
    errors.sort_by_key(|error| error.line);
    Err(errors)
}

fn items(document: &Value) -> Result<&[Value], String> {
    if let Some(version) = document.get("version") {
        let version = version.as_str().map_or_else(|| version.to_string(), str::to_owned);
        if version.split('.').next().and_then(|major| major.trim().parse::<u64>().ok()).is_some_and(|major| major > 1) {
            return Err(format!("it has version {version}, and this release reads {VERSION}: upgrade Spanloom"));
        }
    }
    let items = document.get("entities").unwrap_or(document).as_array().ok_or(NOT_A_CATALOG)?;
    if items.len() > MAX_ENTITIES {
        return Err(format!("it has {} entities, and the limit is {MAX_ENTITIES}", items.len()));
    }
    Ok(items)
}

fn unknown_field(field: &str) -> String {
    match FIELDS.iter().map(|known| (strsim::damerau_levenshtein(known, field), known)).min() {
        Some((distance, nearest)) if distance <= nearest.len() / 3 => {
            format!("the field {field:?} is ignored: did you mean `{nearest}`?")
        }
        _ => format!("the field {field:?} is ignored"),
    }
}

/// Reads the text again, and not `document`, so that `007` and `1.10` stay as they were written.
fn list<T: DeserializeOwned>(text: &str, document: &Value) -> Result<Vec<T>, Finding> {
    #[derive(Deserialize)]
    struct Wrapped<T> {
        entities: Vec<T>,
    }

    if document.is_array() { yaml(text) } else { yaml(text).map(|Wrapped { entities }| entities) }
}

fn yaml<T: DeserializeOwned>(text: &str) -> Result<T, Finding> {
    let options = serde_saphyr::options! {
        with_snippet: false,
        strict_booleans: true,
        budget: serde_saphyr::budget! { max_nodes: 2_000_000, max_events: 4_000_000, enforce_alias_anchor_ratio: false },
    };
    serde_saphyr::from_str_with_options(text, options).map_err(|error| {
        let message = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
        Finding { line: error.location().map(|location| location.line()), entity: None, message }
    })
}
