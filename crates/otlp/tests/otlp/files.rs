use std::io::Write;

use spanloom_otlp::files::read_pieces;
use spanloom_otlp::{Signal, to_json};

use crate::{LIMIT, names, otlp, traces};

/// Span names, and for each piece that cannot be read, `!` and its line.
fn read(file: &[u8], limit: usize) -> Vec<String> {
    let mut found = Vec::new();
    let outcome = read_pieces(file, limit, |piece| {
        match piece.payload.and_then(|payload| Ok(names(&otlp(&payload)?.protobuf))) {
            Ok(names) => found.extend(names),
            Err(_) => found.push(format!("!{}", piece.line.unwrap_or(0))),
        }
    });
    found.extend(outcome.err().map(|_| "stopped".into()));
    found
}

fn json(name: &str) -> serde_json::Value {
    to_json(Signal::Traces, &traces(&[name]))
}

fn framed(messages: &[Vec<u8>]) -> Vec<u8> {
    messages.iter().flat_map(|message| [&(message.len() as u32).to_be_bytes()[..], message].concat()).collect()
}

#[test]
fn every_layout_gives_the_same_spans() {
    let wanted = ["a}\"{", "é"];
    let [a, b] = wanted.map(json);
    let protobuf = wanted.map(|name| traces(&[name]));
    let mut files = vec![
        protobuf.concat(),
        framed(&protobuf),
        framed(&protobuf.clone().map(|message| zstd::encode_all(&message[..], 1).unwrap())),
        framed(&[a.to_string().into(), b.to_string().into()]),
    ];
    for text in [
        format!("{a}\n{b}\n"),
        format!("{a}{b}"),
        format!("\n\n{a}\r\n\r\n{b}\r\n\x1a"),
        format!("{}{a}\n{b}", " ".repeat(300)),
        format!("{a:#}\n{b:#}").replace('\n', "\r\n"),
        format!("[{a:#},\n{b:#}]"),
        format!("\u{feff}{a}\n\u{feff}{b}"),
    ] {
        files.push(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect());
        files.push(text.into());
    }
    for (index, file) in files.iter().enumerate() {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(file).unwrap();
        assert_eq!(read(file, LIMIT), wanted, "file {index}");
        assert_eq!(read(&gzip.finish().unwrap(), LIMIT), wanted, "file {index}, gzip");
    }
}

#[test]
fn a_bad_line_is_named_and_costs_no_other() {
    let (a, b) = (json("a").to_string(), json("b").to_string());
    for bad in [&a[..40], &a[..a.len() - 2], "garbage", &json(&"x".repeat(2000)).to_string()] {
        assert_eq!(read(format!("{a}\n{bad}\n{b}\n").as_bytes(), 1000), ["a", "!2", "b"], "{bad}");
    }
}

#[test]
fn a_file_that_starts_in_the_middle_of_a_line_keeps_the_rest() {
    let (a, b) = (json("a").to_string(), json("b").to_string());
    assert_eq!(read(format!("{}\n{b}\n", &a[5..]).as_bytes(), LIMIT), ["!1", "b"]);
}

#[test]
fn a_cut_file_keeps_its_whole_requests_and_says_so() {
    let messages = [traces(&["a"]), traces(&["b"])];
    let (joined, framed) = (messages.concat(), framed(&messages));
    assert_eq!(read(&joined[..joined.len() - 3], LIMIT), ["a", "!0"]);
    assert_eq!(read(&framed[..framed.len() - 3], LIMIT), ["a", "stopped"]);
}

#[test]
fn a_long_protobuf_file_comes_in_pieces_below_the_limit() {
    let file = traces(&[&"a".repeat(10_000)]).repeat(500);
    assert_eq!(read(&file, 2 << 20).iter().filter(|name| name.len() == 10_000).count(), 500);
}

#[test]
fn a_file_of_something_else_is_one_error() {
    for file in [&b""[..], b" \n", b"name,age\n", b"\x89PNG\r\n\x1a\n\0\0"] {
        let found = read(file, LIMIT);
        assert!(matches!(&found[..], [only] if only.starts_with('!')), "{found:?}");
    }
}
