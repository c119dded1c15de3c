//! A request, as HTTP/1.1 writes it.

use std::io;

use bytes::Buf;
use http::{HeaderMap, Method, uri::PathAndQuery};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::upstream::payload::Payload;

pub struct Encoded {
    pub method: Method,
    /// The head, and a body that is small enough to go with it.
    start: Vec<u8>,
    rest: Option<Box<Payload>>,
}

impl Encoded {
    /// The `headers` have the body's length, if that is known.
    pub fn new(method: Method, target: &PathAndQuery, host: &str, headers: &HeaderMap, payload: Payload) -> Self {
        let small = payload.small();
        let mut start = Vec::with_capacity(1024 + small.map_or(0, <[u8]>::len));
        for piece in [method.as_str(), " ", target.as_str(), " HTTP/1.1\r\nHost: ", host, "\r\n"] {
            start.extend(piece.as_bytes());
        }
        for (name, value) in headers {
            // Title case, because some servers compare header names exactly.
            let mut starts_a_word = true;
            start.extend(name.as_str().bytes().map(|byte| {
                if std::mem::replace(&mut starts_a_word, byte == b'-') { byte.to_ascii_uppercase() } else { byte }
            }));
            start.extend(b": ");
            start.extend(value.as_bytes());
            start.extend(b"\r\n");
        }
        start.extend(if payload.left().is_some() { &b"\r\n"[..] } else { b"Transfer-Encoding: chunked\r\n\r\n" });
        start.extend(small.unwrap_or_default());
        Self { method, start, rest: small.is_none().then(|| Box::new(payload)) }
    }

    /// Gives what is left for [`upload`].
    pub(super) async fn begin(self, writer: &mut (impl AsyncWrite + Unpin)) -> io::Result<Option<Box<Payload>>> {
        writer.write_all(&self.start).await?;
        writer.flush().await.map(|()| self.rest)
    }
}

pub async fn upload<W: AsyncWrite + Unpin>(mut payload: Box<Payload>, mut writer: W) -> io::Result<W> {
    let is_chunked = payload.left().is_none();
    while let Some(piece) = payload.next().await? {
        if !is_chunked {
            writer.write_all(&piece).await?;
        } else if !piece.is_empty() {
            let size = format!("{:X}\r\n", piece.len());
            writer.write_all_buf(&mut size.as_bytes().chain(piece).chain(&b"\r\n"[..])).await?;
        }
        writer.flush().await?;
    }
    if is_chunked {
        writer.write_all(b"0\r\n\r\n").await?;
    }
    writer.flush().await.map(|()| writer)
}
