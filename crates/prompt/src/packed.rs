//! The packed form: one zstd frame of JSON, whose dictionary is the encoded span.

use std::cell::RefCell;

use bytes::Bytes;
use serde::Serialize;
use spanloom_model::message::{Exchange, Message};
use zstd::zstd_safe::{self, CCtx, DCtx};

use crate::Prompt;

/// Far more than fits in a Kafka record of the usual size. It bounds what a reader allocates.
pub(crate) const MAX_JSON_BYTES: usize = 16 << 20;
/// Lower levels index too little of a long span to find its text, which makes them larger and no faster.
const LEVEL: i32 = 3;

thread_local! {
    // Making a context costs more than packing a short prompt.
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::default();
}

/// The JSON that is read back as a [`Prompt`]. It is stored, so fields are only ever added.
#[derive(Serialize)]
struct Document<'a> {
    input: &'a [Message<'a>],
    output: &'a [Message<'a>],
    truncated: bool,
}

/// Packs the messages that were read from the encoded `span`. Empty if there is no prompt, or it is too large.
pub fn pack(exchange: &Exchange<'_>, span: &[u8]) -> Bytes {
    if exchange.input.is_empty() {
        return Bytes::new();
    }
    let document = Document { input: &exchange.input, output: &exchange.output, truncated: exchange.truncated };
    let mut json = Vec::with_capacity(span.len());
    if serde_json::to_writer(&mut json, &document).is_err() || json.len() > MAX_JSON_BYTES {
        return Bytes::new();
    }
    let mut packed = Vec::with_capacity(zstd_safe::compress_bound(json.len()));
    match COMPRESSOR.with_borrow_mut(|context| context.compress_using_dict(&mut packed, &json, span, LEVEL)) {
        // The copy lets go of the room for the worst case, which is mostly unused.
        Ok(_) => Bytes::copy_from_slice(&packed),
        Err(_) => Bytes::new(),
    }
}

pub(crate) fn unpack(packed: &[u8], span: &[u8]) -> Option<Prompt> {
    let size = zstd_safe::get_frame_content_size(packed).ok()??;
    let mut json = Vec::with_capacity(usize::try_from(size).ok().filter(|size| *size <= MAX_JSON_BYTES)?);
    DECOMPRESSOR.with_borrow_mut(|context| context.decompress_using_dict(&mut json, packed, span)).ok()?;
    serde_json::from_slice(&json).ok()
}
