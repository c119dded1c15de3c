//! Where the body of a reply ends: RFC 9112, sections 6.3 and 7.1.

use std::io;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, Version, header, response::Parts};
use httparse::{EMPTY_HEADER, Status};
use hyper::body::Frame;

use super::head::{MAX_HEADERS, header_map};
use crate::{
    message::headers,
    upstream::error::{cut_short, invalid},
};

/// Of a chunk's size with its extensions, and of the trailers.
const MAX_FRAMING: usize = 16 << 10;

/// What is expected next. Lengths are of what is still to come.
#[derive(Clone, Copy)]
pub enum Decoder {
    Length(u64),
    UntilClosed,
    ChunkSize,
    Chunk(u64),
    Trailers,
}

impl Decoder {
    pub const ENDED: Self = Self::Length(0);

    pub fn after(Parts { status, version, headers, .. }: &Parts, is_head: bool) -> io::Result<Self> {
        if is_head
            || matches!(*status, StatusCode::SWITCHING_PROTOCOLS | StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
        {
            return Ok(Self::ENDED);
        }
        if !headers.contains_key(header::TRANSFER_ENCODING) {
            return Ok(content_length(headers)?.map_or(Self::UntilClosed, Self::Length));
        }
        match headers::items(headers, &header::TRANSFER_ENCODING).last() {
            _ if *version == Version::HTTP_10 => Err(invalid("its HTTP/1.0 reply has a Transfer-Encoding")),
            Some(last) if last.eq_ignore_ascii_case("chunked") => Ok(Self::ChunkSize),
            _ => Ok(Self::UntilClosed),
        }
    }

    pub fn length_left(self) -> Option<u64> {
        if let Self::Length(left) = self { Some(left) } else { None }
    }

    /// Takes the next piece from the start of `unread`. `None` at the end, and while more has to come.
    pub fn take(&mut self, unread: &mut Bytes) -> io::Result<Option<Frame<Bytes>>> {
        loop {
            match self {
                Self::Length(0) => return Ok(None),
                _ if unread.is_empty() => return Ok(None),
                Self::UntilClosed => return Ok(Some(Frame::data(unread.split_off(0)))),
                Self::Chunk(0) => match unread.strip_prefix(b"\r\n") {
                    Some(_) => (*self, *unread) = (Self::ChunkSize, unread.slice(2..)),
                    None if *unread == "\r" => return Ok(None),
                    None => return Err(invalid("a chunk is longer than its size")),
                },
                Self::Length(left) | Self::Chunk(left) => {
                    let data = unread.split_to((*left).min(unread.len() as u64) as usize);
                    *left -= data.len() as u64;
                    return Ok(Some(Frame::data(data)));
                }
                Self::ChunkSize => {
                    let Some(end) = unread.iter().position(|byte| *byte == b'\n') else { return incomplete(unread) };
                    *self = match chunk_size(&unread.split_to(end + 1))? {
                        0 => Self::Trailers,
                        size => Self::Chunk(size),
                    };
                }
                Self::Trailers => {
                    let Some(trailers) = take_trailers(unread)? else { return incomplete(unread) };
                    *self = Self::ENDED;
                    return Ok((!trailers.is_empty()).then(|| Frame::trailers(trailers)));
                }
            }
        }
    }

    /// The vendor has closed the connection.
    pub fn close(&mut self) -> io::Result<()> {
        let Self::UntilClosed = self else { return Err(cut_short()) };
        *self = Self::ENDED;
        Ok(())
    }
}

/// It may be repeated, but only with the same value.
fn content_length(headers: &HeaderMap) -> io::Result<Option<u64>> {
    let items = headers
        .get_all(header::CONTENT_LENGTH)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    let number = |item: &[u8]| {
        str::from_utf8(item).ok().filter(|it| !it.starts_with(['+', '-']))?.parse::<i64>().ok()?.try_into().ok()
    };
    let mut lengths = items.map(|item| number(item.trim_ascii()));
    match lengths.next() {
        None => Ok(None),
        Some(first @ Some(_)) if lengths.all(|other| other == first) => Ok(first),
        Some(_) => Err(invalid("its reply has an invalid Content-Length")),
    }
}

fn chunk_size(line: &[u8]) -> io::Result<u64> {
    match httparse::parse_chunk_size(line) {
        // httparse takes a line with no digit for a zero.
        Ok(Status::Complete((_, size))) if line.first().is_some_and(u8::is_ascii_hexdigit) => Ok(size),
        _ => Err(invalid("a chunk has an invalid size")),
    }
}

fn take_trailers(unread: &mut Bytes) -> io::Result<Option<HeaderMap>> {
    let mut fields = vec![EMPTY_HEADER; if unread.starts_with(b"\r\n") { 0 } else { MAX_HEADERS }];
    let Status::Complete((length, fields)) = httparse::parse_headers(unread, &mut fields).map_err(invalid)? else {
        return Ok(None);
    };
    let trailers = header_map(fields, unread)?;
    *unread = unread.slice(length..);
    Ok(Some(trailers))
}

fn incomplete<T>(unread: &[u8]) -> io::Result<Option<T>> {
    if unread.len() < MAX_FRAMING {
        Ok(None)
    } else {
        Err(invalid("a chunk's size line or the trailers are over 16 KiB"))
    }
}
