//! Keeps a route's secrets out of a reply on its way to the caller.

use std::{
    borrow::Cow,
    io::{self, Read},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, Version, header, response::Parts};
use hyper::{
    body::{Body, Frame, SizeHint},
    ext::ReasonPhrase,
};

use super::stream_mask::StreamMask;
use crate::{
    config::Redact,
    message::{
        compression::{MAX_INSPECTED, Unpacker},
        headers,
    },
    redact::Secrets,
    secret::REDACTED,
    upstream::{Protocol, Reply, ReplyBody, SendError},
};

/// The most that is unpacked at a time.
const PIECE: u64 = 16 << 10;

type Piece = Result<Frame<Bytes>, SendError>;

/// A vendor's body. Its trailers are always masked, and its data if there is a `filter`.
pub struct MaskedBody {
    body: Box<ReplyBody>,
    secrets: Secrets,
    filter: Option<Box<Filter>>,
}

pub struct Filter {
    unpacker: Option<Unpacker>,
    mask: StreamMask,
    has_ended: bool,
    trailers: Option<HeaderMap>,
}

pub fn mask_head(head: &mut Parts, secrets: &Secrets) {
    mask_headers(&mut head.headers, secrets);
    if head.extensions.get::<ReasonPhrase>().is_some_and(|reason| secrets.occur_in(reason.as_bytes(), true)) {
        head.extensions.remove::<ReasonPhrase>();
    }
}

fn mask_headers(headers: &mut HeaderMap, secrets: &Secrets) {
    for value in headers.values_mut() {
        if let Cow::Owned(masked) = secrets.replace(value.as_bytes(), REDACTED) {
            *value = HeaderValue::try_from(masked).unwrap_or(HeaderValue::from_static(REDACTED));
        }
    }
}

impl Filter {
    /// A packed body that has to be masked goes on unpacked, so this may change the reply's headers.
    pub async fn for_reply(reply: &mut Reply, secrets: &Secrets, redact: Redact) -> Box<Self> {
        // The reply alone says how it is framed. A caller that could choose would cut a secret in two with a frame's end.
        let is_grpc = reply.head.status == StatusCode::OK
            && reply.head.version == Version::HTTP_2
            && headers::is_grpc(&reply.head.headers);
        let protocol = if is_grpc { Protocol::Grpc } else { Protocol::Http };
        let mut unpacker = Unpacker::new(&reply.head.headers);
        if unpacker.is_some() && redact == Redact::Errors {
            reply.read_ahead().await;
            let start = reply.content();
            let is_all = reply.is_read_whole() && start.len() < MAX_INSPECTED;
            unpacker.take_if(|_| !reply.is_trickling() && !secrets.occur_in(&start, is_all));
        }
        if unpacker.is_some() {
            reply.head.headers.remove(header::CONTENT_ENCODING);
            reply.head.headers.remove(header::CONTENT_LENGTH);
        }
        Box::new(Self { unpacker, mask: StreamMask::new(protocol), has_ended: false, trailers: None })
    }

    /// Moves the next data into the mask. False at the end.
    fn poll_more(&mut self, body: &mut ReplyBody, cx: &mut Context<'_>) -> Poll<Result<bool, SendError>> {
        loop {
            if let Some(unpacker) = &mut self.unpacker {
                let before = self.mask.pending.len();
                match unpacker.take(PIECE).read_to_end(&mut self.mask.pending) {
                    Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                        return Poll::Ready(Err(SendError::Lost(format!(
                            "its reply cannot be unpacked to be masked: {error}"
                        ))));
                    }
                    _ if self.mask.pending.len() > before => return Poll::Ready(Ok(true)),
                    Ok(_) => return Poll::Ready(Ok(false)),
                    Err(_) => {}
                }
            }
            let frame = ready!(Pin::new(&mut *body).poll_frame(cx)).transpose()?;
            match (frame.map(Frame::into_data), &mut self.unpacker) {
                (Some(Ok(data)), Some(unpacker)) => unpacker.push(&data),
                (Some(Ok(data)), None) => {
                    self.mask.pending.extend_from_slice(&data);
                    return Poll::Ready(Ok(!body.is_end_stream()));
                }
                (Some(Err(trailers)), _) => self.trailers = trailers.into_trailers().ok(),
                (None, Some(unpacker)) => unpacker.end(),
                (None, None) => return Poll::Ready(Ok(false)),
            }
        }
    }

    fn poll_frame(&mut self, body: &mut ReplyBody, secrets: &Secrets, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        while !self.has_ended {
            self.has_ended = !ready!(self.poll_more(body, cx))?;
            let settled = self.mask.take(secrets, self.has_ended);
            if !settled.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(settled.into()))));
            }
        }
        Poll::Ready(self.trailers.take().map(|trailers| Ok(Frame::trailers(trailers))))
    }
}

impl MaskedBody {
    pub fn new(body: Box<ReplyBody>, secrets: Secrets, filter: Option<Box<Filter>>) -> Self {
        Self { body, secrets, filter }
    }
}

impl Body for MaskedBody {
    type Data = Bytes;
    type Error = SendError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        let Self { body, secrets, filter } = self.get_mut();
        let mut piece = ready!(match filter {
            Some(filter) => filter.poll_frame(body, secrets, cx),
            None => Pin::new(body).poll_frame(cx),
        });
        if let Some(trailers) = piece.as_mut().and_then(|piece| piece.as_mut().ok()?.trailers_mut()) {
            mask_headers(trailers, secrets);
        }
        Poll::Ready(piece)
    }

    fn is_end_stream(&self) -> bool {
        self.filter
            .as_ref()
            .map_or_else(|| self.body.is_end_stream(), |filter| filter.has_ended && filter.trailers.is_none())
    }

    fn size_hint(&self) -> SizeHint {
        if self.filter.is_some() { SizeHint::new() } else { self.body.size_hint() }
    }
}
