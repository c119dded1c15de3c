//! Room for one request and its reply, in either version of HTTP.

use std::task::{Context, Poll};

use bytes::Bytes;
use http::{response::Parts, uri::PathAndQuery};
use hyper::body::Frame;

use super::{
    address::Address,
    error::{SendError, describe},
    http1::{Encoded, Http1},
    http2::Stream,
    payload::{Payload, Progress},
};
use crate::message::Request;

pub enum Channel {
    Http1(Box<Http1>),
    Http2(Box<Stream>),
}

/// A request that is ready for its channel.
pub enum Sending<'a> {
    Http1(&'a mut Http1, Encoded),
    Http2(&'a mut Stream, Box<http::Request<Payload>>),
}

impl Channel {
    pub fn prepare(
        &mut self,
        mut request: Request,
        to: &Address,
    ) -> Result<(Sending<'_>, Option<Progress>), SendError> {
        let target = PathAndQuery::try_from(request.target()).map_err(|_| SendError::Malformed)?;
        request.set_content_length();
        let Request { method, headers, body, .. } = request;
        let payload = Payload::new(body)
            .ok_or(SendError::Abandoned("the connection had closed, and a streamed upload cannot start again"))?;
        let progress = payload.progress();
        let sending = match self {
            Self::Http1(http1) => Sending::Http1(http1, Encoded::new(method, &target, to.host(), &headers, payload)),
            Self::Http2(stream) => {
                let (mut request, uri) = (Box::new(http::Request::new(payload)), to.uri(target)?);
                (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method, uri, headers);
                Sending::Http2(stream, request)
            }
        };
        Ok((sending, progress))
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, SendError>>> {
        match self {
            Self::Http1(http1) => http1.poll_frame(cx).map_err(|error| SendError::Lost(describe(&error))),
            Self::Http2(stream) => stream.poll_frame(cx).map_err(|error| SendError::Lost(describe(&error))),
        }
    }

    pub fn is_at_end(&self) -> bool {
        match self {
            Self::Http1(http1) => http1.is_at_end(),
            Self::Http2(stream) => stream.is_at_end(),
        }
    }

    pub fn length_left(&self) -> Option<u64> {
        if let Self::Http1(http1) = self { http1.length_left() } else { None }
    }
}

impl Sending<'_> {
    pub async fn head(self) -> Result<Parts, SendError> {
        match self {
            Self::Http1(http1, request) => http1.send(request).await,
            Self::Http2(stream, request) => Box::pin(stream.send(*request)).await,
        }
    }
}
