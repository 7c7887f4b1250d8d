//! Reading and rewriting OTLP without copying it.
//!
//! Everything is brought to protobuf once, by [`decode`]. From there on a span is a slice of bytes: [`Span`] borrows
//! from it, and enrichment appends to it, so fields from newer versions of OTLP survive.

pub mod build;
mod decode;
pub mod edit;
pub mod files;
mod from_json;
mod item;
pub mod json_text;
pub mod nul;
mod repair;
pub mod request;
mod schema;
mod to_json;
mod value;
pub mod wire;

pub use decode::{Document, Refused, Request, decode, decode_json, decode_protobuf};
pub use item::{Event, LogRecord, Resource, Scope, Span, SpanOutline};
pub use repair::{repair_item, repair_resource, repair_scope};
pub use to_json::to_json;
pub use value::{Attribute, Attributes, Value};

/// How deep arrays and maps may nest inside one attribute.
pub const MAX_VALUE_DEPTH: usize = 30;
/// How many attributes, events and links one span or log record may have in all.
pub const MAX_ITEM_PARTS: usize = 50_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Signal {
    Traces,
    Logs,
}

/// No variant quotes the input, which may hold prompts or secrets.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("not OTLP: {0}")]
    NotOtlp(String),
    #[error("broken protobuf: {0}")]
    Protobuf(&'static str),
    #[error("broken JSON: {0}")]
    Json(String),
    #[error("a string is not UTF-8")]
    Utf8,
    #[error("a span has no valid {0}")]
    Id(&'static str),
    #[error("a value nests deeper than {MAX_VALUE_DEPTH} levels")]
    TooDeep,
    #[error("more than {MAX_ITEM_PARTS} attributes, events and links")]
    TooManyParts,
    #[error("larger than the limit of {0} bytes")]
    TooLarge(usize),
    #[error("cannot be read: {0}")]
    Unreadable(String),
}

impl Error {
    /// A short, fixed name for metrics and dead letters.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::NotOtlp(_) | Self::Protobuf(_) | Self::Json(_) | Self::Utf8 | Self::Unreadable(_) => "undecodable",
            Self::Id(_) => "invalid_span",
            Self::TooDeep => "too_deep",
            Self::TooManyParts | Self::TooLarge(_) => "too_large",
        }
    }
}
