//! The labeler: decodes export requests, reads each span and log record once, applies the content policy, and keys
//! what comes out by trace. It keeps no state.

mod content;
mod decode;
mod dialect_files;
mod envelopes;
mod inspect;
mod interpret;
mod item;
mod not_understood;
mod policy;
mod projects;
mod redact;
mod sampling;
mod service;
mod settings;
mod tenancy;

pub use inspect::{Inspector, Visitor};
pub use interpret::{InterpretedSpan, Interpreter};
pub use not_understood::{NotUnderstood, describe_unread};
pub use projects::SetupError;
pub use service::Labeler;
pub use settings::{
    ContentMode, ContentSettings, LabelerSettings, ProjectContentSettings, ProjectSettings, TenancySettings,
};
