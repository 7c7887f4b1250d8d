//! Reads a file of telemetry as it was saved, and hands it on as OTLP.
//!
//! [`spanloom_otlp::files`] cuts the file into JSON objects and other lines. `reader` offers each object to the modules
//! in `formats`, and `lines` looks for objects within the other lines. If nothing is found, `unknown` says what the
//! file seems to be. Only the commands that read files use this crate: the services take OTLP alone.

mod formats;
mod json;
mod lines;
mod output;
mod reader;
mod unknown;

use std::io::Read;

use spanloom_otlp::files::read_pieces;

use crate::reader::Reader;

/// One payload for [`spanloom_otlp::decode`]: an OTLP request, or feedback.
#[derive(Debug)]
pub struct Piece {
    /// The line on which its source starts, in a text file.
    pub line: Option<u64>,
    pub payload: Result<Vec<u8>, Error>,
}

/// No variant quotes a value of the input, which may hold prompts or secrets.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Otlp(#[from] spanloom_otlp::Error),
    #[error("{item} cannot be read: {cause}")]
    Item { item: &'static str, cause: String },
    #[error("not OTLP, and not feedback either: {0}")]
    Feedback(String),
    #[error("not OTLP, nor another format that is read: {0}")]
    Unknown(String),
}

/// Calls `each` for every payload, and at least once unless the file cannot be read on, which is the error that is
/// returned. `limit` bounds the size of one request or JSON document.
pub fn read_file(file: impl Read, limit: usize, mut each: impl FnMut(Piece)) -> Result<(), Error> {
    let mut reader = Reader::new(&mut each);
    let outcome = read_pieces(file, limit, |piece| reader.take(piece));
    reader.finish(outcome.is_ok());
    Ok(outcome?)
}
