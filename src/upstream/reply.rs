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
use tokio::time::Instant;

use super::{
    error::{SendError, describe},
    pool::Connection,
};
use crate::message::compression::{self, MAX_INSPECTED};

/// A reply that trickles is judged by what has come this long after its head.
const MAX_INSPECTION: Duration = Duration::from_secs(5);

type Piece = Result<Frame<Bytes>, SendError>;

pub struct Reply {
    pub head: Parts,
    /// Boxed, since a reply is moved many times on its way to the caller.
    pub body: Box<ReplyBody>,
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
    /// Set while the vendor is waited for.
    deadline: Option<Instant>,
}

impl Reply {
    pub(super) fn new(response: Response<Incoming>, sent_at: Instant, via: Connection, timeout: Duration) -> Self {
        let (head, rest) = response.into_parts();
        let mut body = Box::new(ReplyBody {
            start: Vec::new(),
            ending: None,
            rest,
            connection: Some(via),
            timeout,
            deadline: None,
        });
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
        let _ = tokio::time::timeout_at(self.came_at + MAX_INSPECTION, reading).await;
    }

    /// What was read ahead, unpacked.
    pub fn content(&self) -> Cow<'_, [u8]> {
        compression::unpack(&self.head.headers, &self.body.start)
    }
}

impl ReplyBody {
    fn poll_rest(&mut self, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        let Some(connection) = &mut self.connection else { return Poll::Ready(None) };
        let piece = match Pin::new(&mut self.rest).poll_frame(cx) {
            Poll::Ready(piece) => piece.map(|piece| piece.map_err(|error| SendError::Lost(describe(&error)))),
            Poll::Pending => {
                let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + self.timeout);
                ready!(connection.timer.poll_until(deadline, cx));
                Some(Err(SendError::TimedOut(self.timeout)))
            }
        };
        self.deadline = None;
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

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
    };

    use super::*;
    use crate::{
        message::Request,
        settings::{Environment, Sources},
        upstream::{Clients, Transport, tls::TlsSettings},
    };

    #[tokio::test]
    async fn a_stalled_reply_is_waited_for_once_however_often_it_is_inspected() {
        let (vendor, timeout) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Duration::from_secs(60));
        let address = format!("http://{}", vendor.local_addr().unwrap()).parse().unwrap();
        let how = Transport { tls: TlsSettings::default(), allow_http: false, connect_timeout: timeout, timeout };
        let client = Clients::default().to(address, &how, &mut Sources::new(&Environment::new())).unwrap();
        let stall = async {
            let (mut stream, _) = vendor.accept().await.unwrap();
            stream.read_u8().await.unwrap();
            stream.write_all(b"HTTP/1.1 429 No\r\nContent-Length: 9\r\n\r\nslow").await.unwrap();
            stream
        };
        let (reply, _open) = tokio::join!(client.send(Request::get("/")), stall);
        let mut reply = reply.unwrap();

        tokio::time::pause();
        reply.read_ahead().await;
        let after_the_first = Instant::now();
        reply.read_ahead().await;
        assert_eq!((&*reply.content(), after_the_first.elapsed()), (&b"slow"[..], Duration::ZERO));
    }
}
