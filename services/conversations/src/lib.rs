//! Transcripts, their read API and web page.
//!
//! [`Conversations`] files each record under its conversation and trace, and never reads a transcript. [`Library`]
//! stitches the transcript when it is asked for, so the order in which records came does not matter.

mod content;
mod examples;
mod group;
mod http;
mod ingest;
mod library;
mod sentiment;
mod settings;
mod shelf;
mod stored;
mod summary;
mod transcript;

pub use ingest::Conversations;
pub use library::Library;
pub use settings::{ConversationsSettings, ReadKey};
