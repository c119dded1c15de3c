use std::io::Read;

pub fn gzip(text: impl AsRef<[u8]>) -> Vec<u8> {
    pack("gzip", text.as_ref())
}

/// `codings` are as in `Content-Encoding`.
pub fn pack(codings: &str, text: &[u8]) -> Vec<u8> {
    codings.split(", ").fold(text.to_vec(), |text, coding| {
        let (text, level, mut packed) = (&text[..], flate2::Compression::fast(), Vec::new());
        match coding {
            "identity" => return text.to_vec(),
            "zstd" => return ruzstd::encoding::compress_to_vec(text, ruzstd::encoding::CompressionLevel::Fastest),
            "gzip" => flate2::read::GzEncoder::new(text, level).read_to_end(&mut packed),
            "deflate" => flate2::read::ZlibEncoder::new(text, level).read_to_end(&mut packed),
            "br" => brotli::CompressorReader::new(text, 4096, 1, 22).read_to_end(&mut packed),
            other => panic!("{other}"),
        }
        .unwrap();
        packed
    })
}
