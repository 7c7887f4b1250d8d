//! What each instrumentation library means by its attributes.
//!
//! A library is one file in `libraries/`: a table from its keys to common fields, and a function for what a table
//! cannot say. [`Reader`] turns a span into facts, and [`span_messages`] reads its prompt and reply.

mod call;
mod content;
mod context;
mod dialect;
mod libraries;
mod logs;
mod messages;
mod node;
mod operation;
mod provider;
mod reader;
mod settings;
mod usage;
mod vocabulary;

pub use content::is_content_key;
pub use logs::LogReading;
pub use messages::{Parsed, parse_content, parse_message, parse_messages, parse_role, span_messages, tool_call};
pub use reader::Reader;
pub use settings::DialectSettings;
