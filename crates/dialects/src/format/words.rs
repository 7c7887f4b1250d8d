//! The single words of a dialect file: names, keys and patterns.

use std::borrow::Cow;

use regex::Regex;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use spanloom_config::Wildcard;
use spanloom_model::facts::Operation;
use spanloom_model::message::Role;

const VERSION: u64 = 1;
const MAX_NAME_BYTES: usize = 100;
const MAX_WORD_BYTES: usize = 1_024;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", inline, extend("type" = ["number", "string"]))]
pub(super) struct Version;

impl Version {
    pub const ADVICE: &str = "upgrade Spanloom";
}

impl TryFrom<String> for Version {
    type Error = String;

    fn try_from(written: String) -> Result<Self, String> {
        match written.strip_suffix(".0").unwrap_or(&written).parse::<u64>() {
            Ok(VERSION) => Ok(Self),
            Ok(later) if later > VERSION => {
                Err(format!("the file has version {later}, and this release reads {VERSION}: {}", Self::ADVICE))
            }
            _ => Err(format!("`version` is the version of the file's format, which is {VERSION}")),
        }
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", inline)]
pub(super) struct Name {
    pub text: String,
    pub is_own: bool,
}

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        if name.trim().is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
            return Err(format!("a dialect's name is one line of 1 to {MAX_NAME_BYTES} bytes"));
        }
        Ok(Self { is_own: crate::BUILT_IN_FILES.iter().all(|(built_in, _)| *built_in != name), text: name })
    }
}

/// Text that is compared as it stands, such as an attribute's key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline)]
pub(crate) struct Key(pub(super) String);

impl Key {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Key {
    type Error = String;

    fn try_from(key: String) -> Result<Self, String> {
        check_length(&key)?;
        if key.trim() != key {
            return Err(format!("{key:?} has spaces around it"));
        }
        if key.contains(", ") {
            return Err(format!("{key:?} is one name: put a list in brackets"));
        }
        if key.contains('*') {
            return Err(format!("{key:?} has a `*`, and here only an exact name is possible"));
        }
        Ok(Self(key))
    }
}

/// Text in which `*` stands for anything.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", extend("type" = ["string", "integer", "boolean"]))]
pub(crate) struct Pattern {
    text: String,
    /// The length of what comes before the first `*`.
    prefix_bytes: usize,
    wildcard: Wildcard,
}

impl Pattern {
    pub fn new(text: String) -> Self {
        Self { prefix_bytes: text.find('*').unwrap_or(text.len()), wildcard: Wildcard::new(&text), text }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &str {
        &self.text[..self.prefix_bytes]
    }

    pub fn matches(&self, text: &str) -> bool {
        let Some(rest) = text.strip_prefix(self.prefix()) else { return false };
        // Nearly every pattern is exact or a prefix, and these are tried on each span.
        match &self.text[self.prefix_bytes..] {
            "" => rest.is_empty(),
            "*" => true,
            _ => self.wildcard.matches(text),
        }
    }
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        check_length(&text)?;
        Ok(Self::new(text))
    }
}

/// A pattern for a name, in which `(*)` stands for the value and `*` for any other text.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(crate) struct NamePart {
    pub text: String,
    regex: Regex,
}

impl NamePart {
    pub fn find<'a>(&self, name: &'a str) -> Option<&'a str> {
        Some(self.regex.captures(name)?.get(1)?.as_str())
    }
}

impl TryFrom<String> for NamePart {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        check_length(&text)?;
        let Some((before, after)) = text.split_once("(*)").filter(|(_, after)| !after.contains("(*)")) else {
            return Err(format!("{text:?} must mark the part to take with one `(*)`, as in \"tool (*)\""));
        };
        let [before, after] = [before, after].map(|side| regex::escape(side).replace(r"\*", ".*?"));
        let regex = Regex::new(&format!("(?s)^{before}(.*?){after}$")).map_err(|error| error.to_string())?;
        Ok(Self { text, regex })
    }
}

/// An operation under its name in records, or `none`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct OperationName(pub Operation);

impl OperationName {
    pub fn all() -> impl Iterator<Item = (&'static str, Operation)> {
        let operations = (0..).map_while(|number: i32| Operation::try_from(number).ok());
        operations.map(|operation| (operation.name().unwrap_or("none"), operation))
    }

    fn names() -> Vec<&'static str> {
        Self::all().map(|(name, _)| name).collect()
    }
}

impl TryFrom<String> for OperationName {
    type Error = String;

    fn try_from(written: String) -> Result<Self, String> {
        match Self::all().find(|(name, _)| *name == written) {
            Some((_, operation)) => Ok(Self(operation)),
            None => Err(format!("unknown operation {written:?}, expected one of {}", Self::names().join(", "))),
        }
    }
}

impl JsonSchema for OperationName {
    fn schema_name() -> Cow<'static, str> {
        "Operation".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "enum": Self::names()})
    }
}

/// The dialect's words for who speaks, in any case.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(transparent)]
pub(crate) struct Roles(std::collections::BTreeMap<String, Role>);

impl Roles {
    /// Falls back on the words that libraries commonly use.
    pub fn parse(&self, word: &str) -> Option<Role> {
        let own = self.0.iter().find(|(own, _)| own.eq_ignore_ascii_case(word.trim()));
        own.map(|(_, role)| *role).or_else(|| crate::messages::parse_role(word))
    }
}

pub(super) fn check_length(word: &str) -> Result<(), String> {
    match word.len() {
        0 => Err("this may not be empty".into()),
        1..=MAX_WORD_BYTES => Ok(()),
        _ => Err(format!("this is longer than the limit of {MAX_WORD_BYTES} bytes")),
    }
}
