//! The file format. Everything is optional text here, so that one pass can report every mistake.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub const VERSION: &str = "1.0";

/// Rules that label spans. The first that matches wins.
#[derive(Serialize, JsonSchema)]
#[schemars(title = "Spanloom entity catalog")]
pub struct Export<'a> {
    /// The version of this format: `1.0`.
    #[schemars(default, extend("type" = ["string", "number"]))]
    pub version: &'a str,
    pub entities: Vec<&'a Definition>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "an entity")]
#[schemars(rename = "Entity")]
#[schemars(extend("required" = ["name", "entityType", "matchingAttributeName", "matchingPatternType"]))]
pub struct Definition {
    /// Shown in records and metrics. It need not be unique.
    pub name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// An import replaces the entity that has the same one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub external_id: Option<String>,
    #[schemars(extend("enum" = crate::entity::TYPES.map(|(name, _)| name)))]
    pub entity_type: Option<String>,
    /// What kind of thing a `custom` entity is.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub custom_type: Option<String>,
    /// Kept for Arcane, which shows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub icon_id: Option<String>,
    /// The key of a span attribute.
    pub matching_attribute_name: Option<String>,
    #[schemars(extend("enum" = ["value", "regex"]))]
    pub matching_pattern_type: Option<String>,
    /// What the attribute, as text, must equal.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("type" = ["string", "number", "boolean", "null"]))]
    pub matching_value: Option<String>,
    /// A JavaScript regular expression that must match somewhere in the attribute.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matching_pattern: Option<String>,
    /// Attributes to copy into the record's `highlights`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entity_highlights: Option<Vec<HighlightDefinition>>,
    /// Where a format of your own keeps its messages.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message_matching: Option<MessageMatching>,
}

pub const FIELDS: [&str; 12] = [
    "name",
    "description",
    "externalId",
    "entityType",
    "type",
    "iconId",
    "matchingAttributeName",
    "matchingPatternType",
    "matchingValue",
    "matchingPattern",
    "entityHighlights",
    "messageMatching",
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "a highlight")]
#[schemars(rename = "Highlight", extend("required" = ["key"]))]
pub struct HighlightDefinition {
    /// The default is the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// The key of a span attribute.
    pub key: Option<String>,
    /// What to convert the value to, where that is possible.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(extend("enum" = ["string", "number", "boolean", "object", null]))]
    pub value_type: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct MessageMatching {
    #[serde(rename = "type")]
    #[schemars(extend("enum" = ["canonical", "flat"]))]
    pub kind: Option<String>,
    #[serde(rename = "canonicalMessageMatchingConfiguration")]
    pub canonical: Option<CanonicalKeys>,
    #[serde(rename = "flatMessageMatchingConfiguration")]
    pub flat: Option<FlatSides>,
}

/// Attributes that each hold an array of messages.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CanonicalKeys {
    pub input_attribute_key: Option<String>,
    pub output_attribute_key: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FlatSides {
    #[serde(rename = "flatInputMessageMatchingKeys")]
    pub input: Option<FlatKeys>,
    #[serde(rename = "flatOutputMessageMatchingKeys")]
    pub output: Option<FlatKeys>,
}

/// Regular expressions over attribute keys. A message's index is the first group, or else the key's first number.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FlatKeys {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role_pattern: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_pattern: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool_call_function_name_pattern: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool_call_id_pattern: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool_call_function_argument_pattern: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool_message_call_id_pattern: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name_pattern: Option<String>,
}

/// Arcane writes `''` for what is not set.
pub fn given(field: &Option<String>) -> Option<&str> {
    field.as_deref().filter(|text| !text.trim().is_empty())
}

pub fn json_schema() -> serde_json::Value {
    schemars::schema_for!(Export<'_>).to_value()
}
