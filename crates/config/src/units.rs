//! Values of settings that carry a unit or must not be printed.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use spanloom_model::Millis;

/// A length of time, written like `500ms`, `30s` or `7d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "Scalar", into = "String")]
#[schemars(with = "String", inline)]
pub struct Period(pub Duration);

impl Period {
    pub const fn from_millis(count: u64) -> Self {
        Self(Duration::from_millis(count))
    }

    pub const fn seconds(count: u64) -> Self {
        Self(Duration::from_secs(count))
    }

    pub const fn minutes(count: u64) -> Self {
        Self::seconds(count * 60)
    }

    pub const fn hours(count: u64) -> Self {
        Self::minutes(count * 60)
    }

    pub const fn days(count: u64) -> Self {
        Self::hours(count * 24)
    }

    pub fn millis(self) -> Millis {
        spanloom_model::time::millis(self.0)
    }
}

impl TryFrom<Scalar> for Period {
    type Error = String;

    fn try_from(Scalar(text): Scalar) -> Result<Self, String> {
        humantime::parse_duration(&text)
            .map(Self)
            .map_err(|_| format!("`{text}` is not a length of time such as 500ms, 30s or 7d"))
    }
}

impl From<Period> for String {
    fn from(period: Period) -> Self {
        humantime::format_duration(period.0).to_string()
    }
}

/// A number of bytes, written like `1000000`, `512KiB` or `64MiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "Scalar", into = "String")]
pub struct Size(pub usize);

impl Size {
    pub const fn kib(count: usize) -> Self {
        Self(count << 10)
    }

    pub const fn mib(count: usize) -> Self {
        Self(count << 20)
    }
}

impl TryFrom<Scalar> for Size {
    type Error = String;

    fn try_from(Scalar(text): Scalar) -> Result<Self, String> {
        let size = text.parse::<bytesize::ByteSize>().ok().and_then(|size| size.as_u64().try_into().ok());
        size.map(Self).ok_or_else(|| format!("`{text}` is not a size such as 512KiB or 64MiB"))
    }
}

impl From<Size> for String {
    fn from(Size(bytes): Size) -> Self {
        match bytes.trailing_zeros() {
            20.. => format!("{}MiB", bytes >> 20),
            10.. => format!("{}KiB", bytes >> 10),
            _ => bytes.to_string(),
        }
    }
}

impl JsonSchema for Size {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Size".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["string", "integer"]})
    }
}

/// Text that YAML may have taken for a number or a boolean.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, JsonSchema)]
#[schemars(inline, extend("type" = ["string", "number", "boolean"]))]
pub struct Scalar(pub String);

impl<'de> Deserialize<'de> for Scalar {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde_json::Value;
        match Value::deserialize(deserializer)? {
            Value::String(text) => Ok(Self(text)),
            value @ (Value::Number(_) | Value::Bool(_)) => Ok(Self(value.to_string())),
            _ => Err(D::Error::custom("expected a single value")),
        }
    }
}

/// A value that is never printed. `file:PATH` reads it from a file.
#[derive(Clone, PartialEq, Eq, JsonSchema)]
#[schemars(inline)]
pub struct Secret(String);

impl Secret {
    const HIDDEN: &str = "[hidden]";

    pub fn new(value: impl Into<String>) -> Self {
        Self(value.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(Self::HIDDEN)
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(Self::HIDDEN)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Scalar(text) = Scalar::deserialize(deserializer)?;
        let Some(path) = text.strip_prefix("file:") else { return Ok(Self(text)) };
        let content = std::fs::read_to_string(path)
            .map_err(|error| D::Error::custom(format!("cannot read the secret in {path}: {error}")))?;
        Ok(Self(content.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned()))
    }
}
