//! A message. Version 2 is a byte of flags, and then the JSON of version 1 with less around it.

use std::cell::RefCell;

use spanloom_store::StoreError;
use zstd::bulk::Compressor;

use super::{COMPACT, Form, JSON, form_of};

/// It starts with [`TEXT_START`] and ends with [`TEXT_END`], which are left out.
const IS_TEXT: u8 = 1;
const IS_COMPRESSED: u8 = 2;
const TEXT_START: &[u8] = br#"{"parts":[{"type":"text","content":""#;
const TEXT_END: &[u8] = br#""}]}"#;
/// Shorter text gains too little for the time.
const MIN_COMPRESSED_BYTES: usize = 400;
const LEVEL: i32 = 1;

thread_local! {
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = RefCell::new(Compressor::new(LEVEL).ok());
}

/// `body` is one of [`crate::content::Bodies`].
pub(in crate::storage) fn encode(body: &[u8]) -> Vec<u8> {
    let json = body.get(1..).unwrap_or_default();
    let text = json.strip_prefix(TEXT_START).and_then(|rest| rest.strip_suffix(TEXT_END));
    let flags = if text.is_some() { IS_TEXT } else { 0 };
    let plain = text.unwrap_or(json);
    let compress = || COMPRESSOR.with_borrow_mut(|compressor| compressor.as_mut()?.compress(plain).ok());
    match (plain.len() >= MIN_COMPRESSED_BYTES).then(compress).flatten() {
        Some(compressed) if compressed.len() < plain.len() => {
            [&[COMPACT, flags | IS_COMPRESSED], &compressed[..]].concat()
        }
        _ => [&[COMPACT, flags], plain].concat(),
    }
}

pub(in crate::storage) fn decode(value: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
    Ok(match form_of(value)? {
        Form::Absent => None,
        Form::Json(_) => Some(value.to_vec()),
        Form::Compact(compact) => expand(compact),
    })
}

fn expand(compact: &[u8]) -> Option<Vec<u8>> {
    let (&flags, rest) = compact.split_first()?;
    let plain = if flags & IS_COMPRESSED == 0 { rest.to_vec() } else { zstd::decode_all(rest).ok()? };
    let [start, end] = if flags & IS_TEXT == 0 { [&[][..]; 2] } else { [TEXT_START, TEXT_END] };
    Some([&[JSON], start, &plain, end].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_comes_back_byte_for_byte() {
        let text = |content: &str| format!(r#"{{"type":"text","content":"{content}"}}"#);
        let cases = [
            (text("Hello"), 7),
            (text(""), 2),
            (text(&"again ".repeat(500)), 40),
            (format!("{},{}", text("one"), text("two")), 40),
            (r#"{"type":"tool_call","name":"search"}"#.into(), 50),
        ];
        for (parts, most_bytes) in cases {
            let body = format!("\x01{{\"parts\":[{parts}]}}").into_bytes();
            let stored = encode(&body);
            assert!(stored.len() <= most_bytes, "{parts}: {}", stored.len());
            assert_eq!([decode(&stored).unwrap(), decode(&body).unwrap()], [Some(body.clone()), Some(body)]);
        }
    }
}
