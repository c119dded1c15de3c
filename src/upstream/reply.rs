//! A vendor's reply, whose start can be inspected without taking anything from the caller.

use std::{
    borrow::Cow,
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{Response, response::Parts};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::{Instant, Sleep};

use super::{SendError, error::describe, pool::Connection};
use crate::message::compression::{self, MAX_INSPECTED};

/// A reply that trickles is judged by what has come after this long.
const MAX_INSPECTION: Duration = Duration::from_secs(5);

type Piece = Result<Frame<Bytes>, SendError>;

pub struct Reply {
    pub head: Parts,
    pub body: ReplyBody,
    /// When the request went out on an open connection.
    pub sent_at: Instant,
    pub came_at: Instant,
}

pub struct ReplyBody {
    /// Read ahead, and not yet passed on.
    start: Vec<u8>,
    /// The trailers or the error that ended reading ahead.
    ending: Option<Box<Piece>>,
    rest: Incoming,
    /// `None` once `rest` has ended.
    connection: Option<Connection>,
    timeout: Duration,
    stall: Option<Pin<Box<Sleep>>>,
}

impl Reply {
    pub(super) fn new(response: Response<Incoming>, sent_at: Instant, via: Connection, timeout: Duration) -> Self {
        let (head, rest) = response.into_parts();
        let mut body = ReplyBody { start: Vec::new(), ending: None, rest, connection: Some(via), timeout, stall: None };
        body.release_if(body.rest.is_end_stream());
        Self { head, body, sent_at, came_at: Instant::now() }
    }

    /// Reads the start of the body, for [`Reply::content`].
    pub async fn read_ahead(&mut self) {
        let body = &mut self.body;
        let reading = async {
            while body.start.len() < MAX_INSPECTED && body.ending.is_none() {
                let Some(piece) = poll_fn(|cx| body.poll_rest(cx)).await else { return };
                match piece.as_ref().ok().and_then(Frame::data_ref) {
                    Some(data) => body.start.extend_from_slice(data),
                    None => body.ending = Some(Box::new(piece)),
                }
            }
        };
        let _ = tokio::time::timeout(MAX_INSPECTION, reading).await;
    }

    /// What was read ahead, unpacked.
    pub fn content(&self) -> Cow<'_, [u8]> {
        compression::unpack(&self.head.headers, &self.body.start)
    }
}

impl ReplyBody {
    fn poll_rest(&mut self, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        if self.connection.is_none() {
            return Poll::Ready(None);
        }
        let piece = match Pin::new(&mut self.rest).poll_frame(cx) {
            Poll::Ready(piece) => piece.map(|piece| piece.map_err(|error| SendError::Lost(describe(&error)))),
            Poll::Pending => {
                ready!(self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.timeout))).as_mut().poll(cx));
                Some(Err(SendError::TimedOut(self.timeout)))
            }
        };
        self.stall = None;
        match piece {
            Some(Err(_)) => self.connection = None,
            _ => self.release_if(piece.is_none() || self.rest.is_end_stream()),
        }
        Poll::Ready(piece)
    }

    fn release_if(&mut self, ended: bool) {
        if let Some(connection) = self.connection.take_if(|_| ended) {
            connection.release();
        }
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = SendError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        if !self.start.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.start).into()))));
        }
        match self.ending.take() {
            Some(ending) => Poll::Ready(Some(*ending)),
            None => self.poll_rest(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.start.is_empty() && self.ending.is_none() && self.connection.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.rest.size_hint().exact().and_then(|rest| rest.checked_add(self.start.len() as u64));
        length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
