//! The files that `lint`, `dialects explain` and `entities test` report on, read as OTLP.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::Context;
use spanloom_import::Error;
use spanloom_otlp::{self as otlp, Document, Request};

const MAX_PAYLOAD_BYTES: usize = 256 << 20;

/// Gives `visit` every request that can be read, and the name of its file. Returns whether all could be read, and
/// tells standard error of each file's first fault.
pub fn read_all(files: &[PathBuf], mut visit: impl FnMut(&str, Request<'_>)) -> bool {
    let mut all_read = true;
    for file in files {
        let name = file.display().to_string();
        if let Err(error) = read_file(file, |request| visit(&name, request)) {
            eprintln!("error: {name}: {error:#}");
            all_read = false;
        }
    }
    all_read
}

fn read_file(path: &Path, mut visit: impl FnMut(Request<'_>)) -> anyhow::Result<()> {
    let file: Box<dyn Read> = if path == "-" { Box::new(io::stdin().lock()) } else { Box::new(File::open(path)?) };
    let mut outcome = Ok(());
    spanloom_import::read_file(file, MAX_PAYLOAD_BYTES, |piece| {
        let read = piece.payload.and_then(|payload| read_payload(&payload, &mut visit));
        if outcome.is_ok() {
            outcome = match piece.line {
                Some(line) => read.with_context(|| format!("line {line}")),
                None => read.map_err(anyhow::Error::from),
            };
        }
    })?;
    outcome
}

/// Feedback may be among the files of a recording, and is passed over.
fn read_payload(payload: &[u8], visit: &mut impl FnMut(Request<'_>)) -> Result<(), Error> {
    match otlp::decode(payload, MAX_PAYLOAD_BYTES)? {
        Document::Otlp(request) => visit(request),
        Document::Json(json) if spanloom_signals::feedback_request(&json, &Default::default(), || None).is_ok() => {}
        Document::Json(_) => return Err(Error::Unknown("it is JSON with no resourceSpans or resourceLogs".into())),
    }
    Ok(())
}
