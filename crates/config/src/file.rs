//! Text files as editors save them.

use std::io;
use std::path::Path;

/// The largest settings, catalog or price file.
pub const MAX_FILE_BYTES: u64 = 16 << 20;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and gives every line a plain line feed.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    io::Read::read_to_end(&mut io::Read::take(std::fs::File::open(path)?, MAX_FILE_BYTES + 1), &mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than the limit of {MAX_FILE_BYTES} bytes")));
    }
    let (encoding, mark_length) = encoding_rs::Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [0, 1..=255, ..] => (encoding_rs::UTF_16BE, 0),
        [1..=255, 0, ..] => (encoding_rs::UTF_16LE, 0),
        _ => (encoding_rs::UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark_length..]);
    if damaged {
        let line = text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count() + 1;
        return Err(io::Error::other(format!("line {line} is not valid {}: save the file as UTF-8", encoding.name())));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
