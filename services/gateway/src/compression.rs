//! The compressions of the Collector and the SDKs. Each unpacks into a buffer of fixed size, which bounds a bomb.

use std::io::Read;

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use zstd::zstd_safe::{self, zstd_sys::ZSTD_ErrorCode};

use crate::refusal::Refusal;

/// Every name that [`Compression::named`] knows, but for aliases.
pub(crate) const NAMES: &str = "gzip,zstd,deflate,zlib,snappy,x-snappy-framed,lz4";
const SNAPPY_STREAM_IDENTIFIER: &[u8] = b"\xff\x06\x00\x00sNaPpY";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
    /// With zlib's wrapper, as HTTP and gRPC define it, or without, as some clients send it.
    Deflate,
    /// One block, as the Collector sends it over HTTP, or framed, as it does over gRPC.
    Snappy,
    /// One frame.
    Lz4,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    OutputFull,
    Corrupt,
}

impl Compression {
    /// Reads a `Content-Encoding` or `grpc-encoding` in lower case.
    pub fn named(name: &str) -> Result<Option<Self>, Refusal> {
        Ok(Some(match name {
            "" | "identity" => return Ok(None),
            "gzip" | "x-gzip" => Self::Gzip,
            "zstd" => Self::Zstd,
            "deflate" | "zlib" => Self::Deflate,
            "snappy" | "x-snappy-framed" => Self::Snappy,
            "lz4" => Self::Lz4,
            _ => return Err(Refusal::Unsupported(format!("the compression must be one of {NAMES}"))),
        }))
    }

    /// The most that the decoder takes besides its output.
    pub fn decoder_bytes(self) -> usize {
        match self {
            // Two blocks of the largest size that a frame can declare.
            Self::Lz4 => 17 << 20,
            _ => 256 << 10,
        }
    }

    /// Returns how much of `output` it filled.
    pub fn decompress(self, input: &[u8], output: &mut [u8]) -> Result<usize, Failure> {
        match self {
            Self::Gzip => fill(MultiGzDecoder::new(input), output),
            Self::Zstd => zstd(input, output),
            Self::Deflate => deflate(input, output),
            Self::Snappy if input.starts_with(SNAPPY_STREAM_IDENTIFIER) => {
                fill(snap::read::FrameDecoder::new(input), output)
            }
            Self::Snappy => snappy_block(input, output),
            Self::Lz4 => lz4(input, output),
        }
    }
}

fn fill(mut decoder: impl Read, output: &mut [u8]) -> Result<usize, Failure> {
    let mut filled = 0;
    while filled < output.len() {
        match decoder.read(&mut output[filled..]).map_err(|_| Failure::Corrupt)? {
            0 => return Ok(filled),
            count => filled += count,
        }
    }
    match decoder.read(&mut [0]).map_err(|_| Failure::Corrupt)? {
        0 => Ok(filled),
        _ => Err(Failure::OutputFull),
    }
}

/// RFC 1950: the method is 8, and the first two bytes are a multiple of 31.
fn has_zlib_header(input: &[u8]) -> bool {
    matches!(*input, [method, flags, ..] if method & 0x0f == 8 && u16::from_be_bytes([method, flags]) % 31 == 0)
}

/// In one call, because a streaming decoder would allocate whatever window the frame declares.
fn zstd(input: &[u8], output: &mut [u8]) -> Result<usize, Failure> {
    const OUTPUT_FULL: usize = (ZSTD_ErrorCode::ZSTD_error_dstSize_tooSmall as usize).wrapping_neg();
    zstd_safe::decompress(output, input)
        .map_err(|code| if code == OUTPUT_FULL { Failure::OutputFull } else { Failure::Corrupt })
}

fn snappy_block(input: &[u8], output: &mut [u8]) -> Result<usize, Failure> {
    snap::raw::Decoder::new().decompress(input, output).map_err(|error| match error {
        snap::Error::BufferTooSmall { .. } => Failure::OutputFull,
        _ => Failure::Corrupt,
    })
}

fn deflate(mut input: &[u8], output: &mut [u8]) -> Result<usize, Failure> {
    let filled = if has_zlib_header(input) {
        fill(ZlibDecoder::new(&mut input), output)?
    } else {
        fill(DeflateDecoder::new(&mut input), output)?
    };
    refuse_leftover(input).map(|()| filled)
}

fn lz4(mut input: &[u8], output: &mut [u8]) -> Result<usize, Failure> {
    // The decoder takes input that is cut between two blocks for a whole frame.
    if !has_lz4_end_mark(input) {
        return Err(Failure::Corrupt);
    }
    let filled = fill(lz4_flex::frame::FrameDecoder::new(&mut input), output)?;
    refuse_leftover(input).map(|()| filled)
}

/// A frame ends in four zeros, and then in a checksum if its flags say so.
fn has_lz4_end_mark(frame: &[u8]) -> bool {
    const FLAGS_AT: usize = 4;
    const CONTENT_CHECKSUM: u8 = 0b100;
    let checksum_bytes = if frame.get(FLAGS_AT).is_some_and(|flags| flags & CONTENT_CHECKSUM != 0) { 4 } else { 0 };
    frame[..frame.len() - checksum_bytes].ends_with(&[0; 4])
}

/// For decoders that stop after one stream. What follows it would be lost silently.
fn refuse_leftover(unread: &[u8]) -> Result<(), Failure> {
    if unread.is_empty() { Ok(()) } else { Err(Failure::Corrupt) }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};
    use proptest::prelude::*;

    use super::*;

    fn every_form(uncompressed: &[u8]) -> Vec<(Compression, Vec<u8>)> {
        let all = |encoder: &mut dyn Read| {
            let mut packed = Vec::new();
            encoder.read_to_end(&mut packed).unwrap();
            packed
        };
        let mut lz4 = lz4_flex::frame::FrameEncoder::new(Vec::new());
        lz4.write_all(uncompressed).unwrap();
        let forms = [
            ("gzip", all(&mut GzEncoder::new(uncompressed, Default::default()))),
            ("zstd", zstd::encode_all(uncompressed, 0).unwrap()),
            ("zlib", all(&mut ZlibEncoder::new(uncompressed, Default::default()))),
            ("deflate", all(&mut ZlibEncoder::new(uncompressed, Default::default()))),
            ("deflate", all(&mut DeflateEncoder::new(uncompressed, Default::default()))),
            ("snappy", snap::raw::Encoder::new().compress_vec(uncompressed).unwrap()),
            ("snappy", all(&mut snap::read::FrameEncoder::new(uncompressed))),
            ("x-snappy-framed", all(&mut snap::read::FrameEncoder::new(uncompressed))),
            ("lz4", lz4.finish().unwrap()),
        ];
        forms.into_iter().map(|(name, packed)| (Compression::named(name).unwrap().unwrap(), packed)).collect()
    }

    #[test]
    fn every_form_fills_a_buffer_exactly_and_stops_at_a_smaller_one() {
        let uncompressed = b"Some retrieved context. ".repeat(20_000);
        for (compression, packed) in every_form(&uncompressed) {
            let mut output = vec![0; uncompressed.len()];
            assert_eq!(compression.decompress(&packed, &mut output), Ok(uncompressed.len()), "{compression:?}");
            assert!(output == uncompressed, "{compression:?}");
            assert_eq!(compression.decompress(&packed, &mut output[1..]), Err(Failure::OutputFull), "{compression:?}");
            let cut = &packed[..packed.len() / 2 + 1];
            assert_eq!(compression.decompress(cut, &mut output), Err(Failure::Corrupt), "{compression:?}");
        }
    }

    #[test]
    fn a_second_stream_is_read_or_refused_and_never_dropped() {
        for (compression, packed) in every_form(b"context") {
            let outcome = compression.decompress(&packed.repeat(2), &mut [0; 100]);
            assert!(matches!(outcome, Ok(14) | Err(Failure::Corrupt)), "{compression:?}: {outcome:?}");
        }
    }

    #[test]
    fn an_lz4_frame_that_is_cut_between_blocks_is_refused() {
        let (_, frame) = every_form(b"context").pop().unwrap();
        for length in 0..frame.len() {
            assert_eq!(Compression::Lz4.decompress(&frame[..length], &mut [0; 100]), Err(Failure::Corrupt), "{length}");
        }
    }

    proptest! {
        #[test]
        fn damage_never_panics_or_overruns(at in any::<prop::sample::Index>(), byte in any::<u8>()) {
            for (compression, mut packed) in every_form(&b"context ".repeat(50)) {
                *at.get_mut(&mut packed) = byte;
                prop_assert!(compression.decompress(&packed, &mut [0; 400]).unwrap_or(0) <= 400);
            }
        }
    }
}
