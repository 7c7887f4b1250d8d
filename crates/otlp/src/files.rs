//! Cuts a file into the payloads that it holds, without reading all of it at once.
//!
//! A file is one protobuf request, the Collector's length-prefixed requests, or JSON documents: one a line,
//! pretty-printed, or in a list. A line of other text is a payload of its own. The file may be gzip or zstd, and its
//! text may be UTF-16.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::Error;
use crate::decode::{GZIP_MAGIC, ZSTD_MAGIC};

/// One payload for [`crate::decode`].
#[derive(Debug)]
pub struct Piece {
    /// The line on which it starts, in a text file.
    pub line: Option<u64>,
    pub payload: Result<Vec<u8>, Error>,
}

/// Enough of a file to tell its format.
const HEAD_BYTES: usize = 128;
/// How far into a file of unknown format a JSON request is looked for.
const MAX_BANNER_BYTES: u64 = 4 << 20;

type Source<'a> = Box<dyn Read + 'a>;

/// Calls `each` for every payload. `limit` bounds the size of one. An error means that the file cannot be read on.
pub fn read_pieces<'a>(file: impl Read + 'a, limit: usize, mut each: impl FnMut(Piece)) -> Result<(), Error> {
    read(Box::new(file), limit, &mut each).map_err(|error| Error::Unreadable(error.to_string()))
}

fn read(file: Source<'_>, limit: usize, each: &mut dyn FnMut(Piece)) -> io::Result<()> {
    let (mut head, mut file) = peek(file)?;
    if head.starts_with(GZIP_MAGIC) {
        (head, file) = peek(Box::new(flate2::read::MultiGzDecoder::new(file)))?;
    } else if head.starts_with(ZSTD_MAGIC) {
        (head, file) = peek(Box::new(zstd::Decoder::new(file)?))?;
    }
    if is_length_prefixed(&head) {
        return read_frames(file, limit, each);
    }
    if is_utf16(&head) {
        (head, file) = peek(Box::new(utf16_reader(&head, file)))?;
    }
    // The tail of a log file, or a log with a banner, has other text or even damage before its first request.
    let is_text = is_json(&head) || is_plain_text(&head);
    let is_unknown = !is_text && !head.starts_with(b"\n");
    if is_unknown {
        (head, file) = peek_far(file, MAX_BANNER_BYTES)?;
    }
    if is_text || (is_unknown && memchr::memmem::find(&head, b"\n{\"resource").is_some()) {
        return read_documents(BufReader::with_capacity(1 << 16, file), limit, each);
    }
    read_protobuf(file, &head, limit, each)
}

fn peek(file: Source<'_>) -> io::Result<(Vec<u8>, Source<'_>)> {
    peek_far(file, HEAD_BYTES as u64)
}

fn peek_far(mut file: Source<'_>, length: u64) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut head = Vec::new();
    file.by_ref().take(length).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(file))))
}

pub(crate) fn is_utf16(head: &[u8]) -> bool {
    matches!(head, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [b'{' | b'[', 0, _, 0, ..] | [0, b'{' | b'[', 0, _, ..])
}

pub(crate) fn utf16_reader<R: Read>(head: &[u8], file: R) -> impl Read + use<R> {
    let encoding = if matches!(head.first(), Some(0 | 0xfe)) { encoding_rs::UTF_16BE } else { encoding_rs::UTF_16LE };
    DecodeReaderBytesBuilder::new().encoding(Some(encoding)).bom_override(true).strip_bom(true).build(file)
}

/// Protobuf may also begin with a line feed and a brace, but control bytes soon follow.
fn is_json(head: &[u8]) -> bool {
    let text = head.strip_prefix("\u{feff}".as_bytes()).unwrap_or(head);
    let has_control_bytes = text.iter().any(|byte| *byte < b' ' && !byte.is_ascii_whitespace());
    match text.trim_ascii_start().first() {
        Some(b'{' | b'[') => !(head.starts_with(b"\n") && has_control_bytes),
        Some(_) => false,
        None => head.len() == HEAD_BYTES,
    }
}

/// The only control bytes of a terminal's output are white space and the escape that starts a colour.
fn is_plain_text(head: &[u8]) -> bool {
    const ESCAPE: u8 = 0x1b;
    !head.trim_ascii().is_empty()
        && head.iter().all(|byte| *byte >= b' ' || byte.is_ascii_whitespace() || *byte == ESCAPE)
}

/// The Collector's file exporter puts four bytes of length before each protobuf or compressed message.
fn is_length_prefixed(head: &[u8]) -> bool {
    let [0..=7, _, _, _, message @ ..] = head else { return false };
    message.starts_with(b"\n") || message.starts_with(ZSTD_MAGIC) || message.starts_with(b"{\"")
}

fn read_frames(mut file: Source<'_>, limit: usize, each: &mut dyn FnMut(Piece)) -> io::Result<()> {
    loop {
        let mut prefix = Vec::new();
        let mut payload = Vec::new();
        if file.by_ref().take(4).read_to_end(&mut prefix)? == 0 {
            return Ok(());
        }
        let length = prefix.iter().fold(0, |length, byte| length << 8 | u64::from(*byte));
        let mut frame = file.by_ref().take(length);
        if length > limit as u64 {
            io::copy(&mut frame, &mut io::sink())?;
            each(Piece { line: None, payload: Err(Error::TooLarge(limit)) });
        } else if prefix.len() < 4 || (frame.read_to_end(&mut payload)? as u64) < length {
            return Err(io::Error::other("the file ends in the middle of a message"));
        } else if length > 0 {
            each(Piece { line: None, payload: Ok(payload) });
        }
    }
}

/// Requests joined end to end are one long request, so a large file is handed on a few resources at a time.
fn read_protobuf(mut file: Source<'_>, head: &[u8], limit: usize, each: &mut dyn FnMut(Piece)) -> io::Result<()> {
    const STEP: u64 = 1 << 20;
    let mut buffer = Vec::new();
    loop {
        let ended = (file.by_ref().take(STEP).read_to_end(&mut buffer)? as u64) < STEP;
        let blocks = crate::wire::fields(&buffer).flatten().take_while(|field| field.number == 1);
        let whole: usize = blocks.map(|field| field.encoded.len()).sum();
        if head.first() != Some(&b'\n') || (ended && whole == 0 && !buffer.is_empty()) || head.is_empty() {
            each(Piece { line: None, payload: Ok(buffer) });
            return Ok(());
        }
        if whole > 0 {
            each(Piece { line: None, payload: Ok(buffer.drain(..whole).collect()) });
        }
        if buffer.len() > limit {
            each(Piece { line: None, payload: Err(Error::TooLarge(limit)) });
            return Ok(());
        }
        if ended {
            if !buffer.is_empty() {
                each(Piece { line: None, payload: Err(Error::Protobuf("the file ends in the middle of a request")) });
            }
            return Ok(());
        }
    }
}

fn read_documents(mut file: impl BufRead, limit: usize, each: &mut dyn FnMut(Piece)) -> io::Result<()> {
    let mut scanner = Scanner { limit, line: 1, ..Scanner::default() };
    let mut chunk = Vec::new();
    let mut starts_line = true;
    let mut follows_unheeded_brace = false;
    loop {
        chunk.clear();
        if file.by_ref().take(1 << 20).read_until(b'\n', &mut chunk)? == 0 {
            scanner.finish(each);
            return Ok(());
        }
        let text = chunk.strip_prefix("\u{feff}".as_bytes()).filter(|_| starts_line).unwrap_or(&chunk);
        // A request at the start of a line is a fresh start, so a line cut short does not swallow the next.
        if starts_line && [&b"{\"resourceSpans"[..], b"{\"resourceLogs"].iter().any(|start| text.starts_with(start)) {
            scanner.finish(each);
        }
        // So is an object that Python prints, whose brace may follow the app's unfinished line or an object cut short.
        if follows_unheeded_brace && [&b"    \"name\": "[..], b"    \"body\": "].iter().any(|key| text.starts_with(key))
        {
            scanner.finish(each);
            scanner.scan(b"{\n", each);
            scanner.start_line -= 1;
        }
        scanner.scan(text, each);
        follows_unheeded_brace = match text.trim_ascii_end() {
            _ if !chunk.ends_with(b"\n") => false,
            b"{" => scanner.depth > 1,
            [first, .., b'{'] => scanner.stray && !first.is_ascii_whitespace(),
            _ => false,
        };
        starts_line = chunk.ends_with(b"\n");
        if starts_line {
            if scanner.in_string || scanner.stray {
                scanner.finish(each);
            }
            scanner.line += 1;
        }
    }
}

/// Finds the top-level JSON objects of a text by their braces.
#[derive(Default)]
struct Scanner {
    limit: usize,
    line: u64,
    start_line: u64,
    document: Vec<u8>,
    depth: usize,
    in_string: bool,
    escaped: bool,
    /// The rest of this line is text outside any object.
    stray: bool,
}

impl Scanner {
    fn scan(&mut self, text: &[u8], each: &mut dyn FnMut(Piece)) {
        let mut start = 0;
        for (index, &byte) in text.iter().enumerate() {
            match byte {
                _ if self.escaped => self.escaped = false,
                b'\\' if self.in_string => self.escaped = true,
                b'"' if self.depth > 0 => self.in_string = !self.in_string,
                _ if self.in_string || self.stray => {}
                b'{' => {
                    if self.depth == 0 {
                        start = index;
                        self.start_line = self.line;
                    }
                    self.depth += 1;
                }
                b'}' if self.depth == 1 => {
                    self.keep(&text[start..=index]);
                    self.finish(each);
                }
                b'}' if self.depth > 1 => self.depth -= 1,
                b'[' | b']' | b',' | b' ' | b'\t' | b'\r' | b'\n' | 0x1a => {}
                _ if self.depth == 0 => (start, self.start_line, self.stray) = (index, self.line, true),
                _ => {}
            }
        }
        if self.depth > 0 || self.stray {
            self.keep(&text[start..]);
        }
    }

    fn keep(&mut self, text: &[u8]) {
        if self.document.len() <= self.limit {
            self.document.extend_from_slice(text);
        }
    }

    fn finish(&mut self, each: &mut dyn FnMut(Piece)) {
        self.depth = 0;
        self.in_string = false;
        self.escaped = false;
        self.stray = false;
        let document = std::mem::take(&mut self.document);
        if !document.is_empty() {
            let payload = if document.len() > self.limit { Err(Error::TooLarge(self.limit)) } else { Ok(document) };
            each(Piece { line: Some(self.start_line), payload });
        }
    }
}
