//! The head of a reply.

use std::{io, mem::MaybeUninit};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version, header, response::Parts};
use httparse::{Header, ParserConfig, Status};
use hyper::ext::ReasonPhrase;

use crate::{
    message::headers::{self, MAX_BUFFER},
    upstream::error::invalid,
};

pub const MAX_HEADERS: usize = 256;

/// Of replies such as 100 and 103, before the final one.
const MAX_INTERIM: usize = 1024;

#[derive(Default)]
pub struct HeadParser {
    /// So many bytes are known to hold no whole head, which spares parsing one that trickles again and again.
    seen: usize,
    interim: usize,
}

impl HeadParser {
    /// Takes the final head from the start of `unread`, once it is all there.
    pub fn take(&mut self, unread: &mut Bytes) -> io::Result<Option<Parts>> {
        loop {
            let news = unread.get(self.seen.saturating_sub(2)..).unwrap_or_default();
            let head = if self.seen == 0 || has_blank_line(news) { parse(unread)? } else { None };
            self.seen = if head.is_some() { 0 } else { unread.len() };
            match head {
                None if unread.len() >= MAX_BUFFER => return Err(invalid("the head of its reply is over 64 KiB")),
                Some(head) if head.status.is_informational() && head.status != StatusCode::SWITCHING_PROTOCOLS => {
                    self.interim += 1;
                    if self.interim > MAX_INTERIM {
                        return Err(invalid("it sends one 1xx reply after another"));
                    }
                }
                head => return Ok(head),
            }
        }
    }
}

fn has_blank_line(bytes: &[u8]) -> bool {
    bytes.windows(2).any(|it| it == b"\n\n") || bytes.windows(3).any(|it| it == b"\n\r\n")
}

fn parse(unread: &mut Bytes) -> io::Result<Option<Parts>> {
    let (mut parsed, mut fields) = (httparse::Response::new(&mut []), [const { MaybeUninit::uninit() }; MAX_HEADERS]);
    let status = ParserConfig::default().parse_response_with_uninit_headers(&mut parsed, unread, &mut fields);
    let Status::Complete(length) = status.map_err(|error| invalid(format!("its reply is not HTTP: {error}")))? else {
        return Ok(None);
    };
    let (mut head, ()) = Response::new(()).into_parts();
    head.status = StatusCode::from_u16(parsed.code.unwrap_or_default()).map_err(invalid)?;
    head.version = if parsed.version == Some(1) { Version::HTTP_11 } else { Version::HTTP_10 };
    head.headers = header_map(parsed.headers, unread)?;
    if let Some(reason) = parsed.reason.filter(|reason| Some(*reason) != head.status.canonical_reason()) {
        head.extensions.insert(ReasonPhrase::try_from(reason.as_bytes()).map_err(invalid)?);
    }
    *unread = unread.slice(length..);
    Ok(Some(head))
}

/// The `fields` lie in `bytes`, whose memory the values then share.
pub fn header_map(fields: &[Header], bytes: &Bytes) -> io::Result<HeaderMap> {
    let mut headers = HeaderMap::with_capacity(fields.len());
    for Header { name, value } in fields {
        let name = HeaderName::from_bytes(name.as_bytes()).map_err(invalid)?;
        headers.append(name, HeaderValue::from_maybe_shared(bytes.slice_ref(value)).map_err(invalid)?);
    }
    Ok(headers)
}

/// RFC 9112, section 9.3.
pub fn keeps_alive(head: &Parts) -> bool {
    let says = |word| headers::items(&head.headers, &header::CONNECTION).any(|it| it.eq_ignore_ascii_case(word));
    // A reply with two kinds of length may be an attempt to smuggle another behind it.
    let is_ambiguous =
        [header::TRANSFER_ENCODING, header::CONTENT_LENGTH].iter().all(|it| head.headers.contains_key(it));
    let has_switched = head.status == StatusCode::SWITCHING_PROTOCOLS;
    !is_ambiguous && !has_switched && !says("close") && (head.version == Version::HTTP_11 || says("keep-alive"))
}
