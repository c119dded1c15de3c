use super::headers;
use std::{borrow::Cow, io::Read};

use http::{HeaderMap, header};

/// The most of a reply that is read, or unpacked, to learn what it means.
pub const MAX_INSPECTED: usize = 64 << 10;

/// RFC 9659 limits the window of `zstd` content to this.
const MAX_ZSTD_WINDOW: u64 = 8 << 20;

/// Unpacks the start of a body. Input that is cut short gives what could be unpacked.
pub fn unpack<'a>(headers: &HeaderMap, body: &'a [u8]) -> Cow<'a, [u8]> {
    let codings: Vec<&str> = headers::items(headers, &header::CONTENT_ENCODING).take(3).collect();
    codings.iter().rev().fold(body.into(), |packed: Cow<'a, [u8]>, coding| match coding.to_ascii_lowercase().as_str() {
        "gzip" | "x-gzip" => start_of(flate2::read::MultiGzDecoder::new(&*packed)),
        // Servers disagree on whether `deflate` has the zlib wrapper.
        "deflate" => match start_of(flate2::read::ZlibDecoder::new(&*packed)) {
            unpacked if unpacked.is_empty() => start_of(flate2::read::DeflateDecoder::new(&*packed)),
            unpacked => unpacked,
        },
        "br" => start_of(brotli_decompressor::Decompressor::new(&*packed, 4096)),
        "zstd" => ruzstd::decoding::StreamingDecoder::new_with_max_window_size(&*packed, MAX_ZSTD_WINDOW)
            .map(start_of)
            .unwrap_or_default(),
        _ => packed,
    })
}

fn start_of(decoder: impl Read) -> Cow<'static, [u8]> {
    let mut unpacked = Vec::new();
    // On an error the bytes so far stay in the buffer, and they are what is wanted.
    let _ = decoder.take(MAX_INSPECTED as u64).read_to_end(&mut unpacked);
    unpacked.into()
}

#[cfg(test)]
mod tests {
    use flate2::{Compression, read};

    use super::*;

    fn unpacked(coding: &str, mut encoder: impl Read) -> Vec<u8> {
        let mut packed = Vec::new();
        encoder.read_to_end(&mut packed).unwrap();
        unpack(&HeaderMap::from_iter([(header::CONTENT_ENCODING, coding.parse().unwrap())]), &packed).into_owned()
    }

    #[test]
    fn every_coding_that_clients_offer_is_read() {
        let (text, level) = (&b"INVALID session"[..], Compression::fast());
        assert_eq!(unpacked("GZIP", read::GzEncoder::new(text, level)), text);
        assert_eq!(unpacked("deflate", read::ZlibEncoder::new(text, level)), text);
        assert_eq!(unpacked("deflate", read::DeflateEncoder::new(text, level)), text);
        assert_eq!(unpacked("br", brotli::CompressorReader::new(text, 4096, 1, 20)), text);
        let zstd = ruzstd::encoding::compress_to_vec(text, ruzstd::encoding::CompressionLevel::Fastest);
        assert_eq!(unpacked("zstd", &zstd[..]), text);
    }

    #[test]
    fn a_bomb_is_cut_short() {
        let zeros = std::io::repeat(0).take(2 << 20);
        assert_eq!(unpacked("gzip", read::GzEncoder::new(zeros, Compression::fast())).len(), MAX_INSPECTED);
    }
}
