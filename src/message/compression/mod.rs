//! Unpacks a reply's content codings: its start, to judge it, or all of it as it streams, to mask it.

mod zstd;

use std::{
    borrow::Cow,
    collections::VecDeque,
    io::{self, Read},
    mem,
    sync::Arc,
};

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::{HeaderMap, header};
use parking_lot::Mutex;

use self::zstd::Zstd;
use super::headers;

/// The most of a reply that is read, or unpacked, to learn what it means.
pub const MAX_INSPECTED: usize = 64 << 10;

const MAX_CODINGS: usize = 3;

type Reader = Box<dyn Read + Send>;

/// Takes packed bytes as they come. Reading it fails with `WouldBlock` when it needs more.
pub struct Unpacker {
    input: Input,
    output: Reader,
}

/// The bytes not yet unpacked, and whether they are the last.
#[derive(Clone, Default)]
struct Input(Arc<Mutex<(VecDeque<u8>, bool)>>);

/// A decoder that is chosen by the first two bytes.
struct Sniffing {
    start: Vec<u8>,
    reader: Reader,
    choose: Option<Choose>,
}

type Choose = fn(Vec<u8>, Reader) -> io::Result<Reader>;

/// Unpacks the start of a body, in under 1 MiB of memory for each coding. Input that is cut short gives what it can.
pub fn unpack<'a>(headers: &HeaderMap, body: &'a [u8]) -> Cow<'a, [u8]> {
    let Some(mut unpacker) = Unpacker::with(headers, true) else { return body.into() };
    unpacker.push(body);
    unpacker.end();
    let mut unpacked = Vec::new();
    // On an error the bytes so far stay in the buffer, and they are what is wanted.
    let _ = unpacker.take(MAX_INSPECTED as u64).read_to_end(&mut unpacked);
    unpacked.into()
}

impl Unpacker {
    /// `None` if the headers name no coding that is known.
    pub fn new(headers: &HeaderMap) -> Option<Self> {
        Self::with(headers, false)
    }

    fn with(headers: &HeaderMap, start_only: bool) -> Option<Self> {
        let codings: Vec<&str> = headers::items(headers, &header::CONTENT_ENCODING).take(MAX_CODINGS).collect();
        let input = (!codings.is_empty()).then(Input::default)?;
        let (mut output, mut is_packed): (Reader, _) = (Box::new(input.clone()), false);
        for (depth, coding) in codings.iter().enumerate().rev() {
            let sniffing =
                |reader, choose: Choose| Box::new(Sniffing { start: Vec::new(), reader, choose: Some(choose) });
            output = match coding.to_ascii_lowercase().as_str() {
                "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(output)),
                "deflate" => sniffing(output, deflate),
                "br" => sniffing(output, if start_only { start_of_brotli } else { brotli }),
                "zstd" => Box::new(Zstd::new(output, start_only.then_some(MAX_INSPECTED))),
                _ => continue,
            };
            // An outer coding is cut short too, so that the inner one cannot draw on it without end.
            if start_only && depth > 0 {
                output = Box::new(output.take(MAX_INSPECTED as u64));
            }
            is_packed = true;
        }
        is_packed.then_some(Self { input, output })
    }

    pub fn push(&mut self, packed: &[u8]) {
        self.input.0.lock().0.extend(packed);
    }

    pub fn end(&mut self) {
        self.input.0.lock().1 = true;
    }
}

impl Read for Unpacker {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.output.read(buffer)
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut *self.0.lock() {
            (bytes, false) if bytes.is_empty() => Err(io::ErrorKind::WouldBlock.into()),
            (bytes, _) => bytes.read(buffer),
        }
    }
}

impl Read for Sniffing {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(choose) = self.choose {
            self.reader.by_ref().take(2 - self.start.len() as u64).read_to_end(&mut self.start)?;
            self.choose = None;
            self.reader = choose(mem::take(&mut self.start), mem::replace(&mut self.reader, Box::new(io::empty())))?;
        }
        self.reader.read(buffer)
    }
}

/// Servers disagree on whether `deflate` has the zlib wrapper.
fn deflate(start: Vec<u8>, rest: Reader) -> io::Result<Reader> {
    let is_zlib =
        matches!(start[..], [method, flags] if method & 0x0F == 8 && u16::from_be_bytes([method, flags]) % 31 == 0);
    let packed = io::Cursor::new(start).chain(rest);
    Ok(if is_zlib { Box::new(ZlibDecoder::new(packed)) } else { Box::new(DeflateDecoder::new(packed)) })
}

fn brotli(start: Vec<u8>, rest: Reader) -> io::Result<Reader> {
    if start.first().is_some_and(|first| first & 0x7F == 0x11) {
        return Err(io::Error::other("Brotli's large-window form, which can take 1 GiB, is not in RFC 7932"));
    }
    Ok(Box::new(brotli_decompressor::Decompressor::new(io::Cursor::new(start).chain(rest), 4096)))
}

/// The decoder fills its whole window before it gives a byte. A stream's start cannot refer further back than it is
/// long, so it reads the same with the window lowered to 256 KiB (RFC 7932, section 9.1).
fn start_of_brotli(mut start: Vec<u8>, rest: Reader) -> io::Result<Reader> {
    if let Some(first) = start.first_mut().filter(|first| **first & 1 == 1 && **first & 0x0E != 0) {
        *first = *first & 0xF0 | 0b0011;
    }
    brotli(start, rest)
}

#[cfg(test)]
mod tests {
    use flate2::{Compression, read};

    use super::*;

    fn headers(coding: &str) -> HeaderMap {
        HeaderMap::from_iter([(header::CONTENT_ENCODING, coding.parse().unwrap())])
    }

    fn in_every_coding(text: &[u8]) -> [(&'static str, Vec<u8>); 6] {
        let all = |mut encoder: Box<dyn Read + '_>| {
            let mut packed = Vec::new();
            encoder.read_to_end(&mut packed).unwrap();
            packed
        };
        let level = Compression::fast();
        let zstd = ruzstd::encoding::compress_to_vec(text, ruzstd::encoding::CompressionLevel::Fastest);
        [
            ("GZIP", all(Box::new(read::GzEncoder::new(text, level)))),
            ("deflate", all(Box::new(read::ZlibEncoder::new(text, level)))),
            ("deflate", all(Box::new(read::DeflateEncoder::new(text, level)))),
            ("br", all(Box::new(::brotli::CompressorReader::new(text, 4096, 4, 24)))),
            ("zstd, gzip", all(Box::new(read::GzEncoder::new(&zstd[..], level)))),
            ("zstd", zstd),
        ]
    }

    fn long_text() -> Vec<u8> {
        (0..30_000).flat_map(|n| format!("the {} of time; ", n % 977).into_bytes()).collect()
    }

    #[test]
    fn the_start_of_every_coding_that_clients_offer_is_read() {
        for text in [b"INVALID session".to_vec(), long_text()] {
            for (coding, packed) in in_every_coding(&text) {
                assert!(unpack(&headers(coding), &packed) == &text[..text.len().min(MAX_INSPECTED)], "{coding}");
            }
        }
    }

    #[test]
    fn a_body_that_is_cut_short_gives_its_start() {
        let text = long_text();
        for (coding, packed) in in_every_coding(&text[..140_000]) {
            assert!(unpack(&headers(coding), &packed[..packed.len() - 20]).starts_with(&text[..1000]), "{coding}");
        }
    }

    #[test]
    fn a_stream_is_unpacked_in_pieces_of_any_size() {
        for (text, piece) in [(b"INVALID session".to_vec(), 1), (long_text(), 777)] {
            for (coding, packed) in in_every_coding(&text) {
                let (mut unpacker, mut unpacked) = (Unpacker::new(&headers(coding)).unwrap(), Vec::new());
                for piece in packed.chunks(piece) {
                    unpacker.push(piece);
                    let outcome = unpacker.read_to_end(&mut unpacked);
                    assert!(outcome.is_ok() || outcome.unwrap_err().kind() == io::ErrorKind::WouldBlock, "{coding}");
                }
                unpacker.end();
                unpacker.read_to_end(&mut unpacked).unwrap();
                assert!(unpacked == text, "{coding}");
            }
        }
    }

    #[test]
    fn brotli_with_a_window_beyond_the_standard_is_refused() {
        let params =
            ::brotli::enc::BrotliEncoderParams { large_window: true, lgwin: 25, quality: 2, ..Default::default() };
        let mut packed = Vec::new();
        ::brotli::BrotliCompress(&mut &b"INVALID session"[..], &mut packed, &params).unwrap();
        assert_eq!(unpack(&headers("br"), &packed).len(), 0);
    }
}
