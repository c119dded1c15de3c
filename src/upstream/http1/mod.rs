//! An HTTP/1.1 connection, which carries one request at a time.
//!
//! The request's own task reads and writes it, so an idle connection has no task and no buffer.

pub(crate) mod body;
pub(crate) mod head;
mod request;
#[cfg(test)]
mod tests;

use std::{
    cell::RefCell,
    future::poll_fn,
    io::{self, Cursor},
    mem,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use bytes::{Bytes, BytesMut};
use http::{Method, response::Parts};
use hyper::body::Frame;
use tokio::{
    io::{AsyncRead, AsyncReadExt, ReadBuf, ReadHalf, WriteHalf},
    task::coop::unconstrained,
};

pub use self::request::Encoded;
use self::{body::Decoder, head::HeadParser};
use super::{
    error::{SendError, cut_short, invalid},
    socket::{Duplex, Traffic},
    task::Task,
};
use crate::message::headers::MAX_BUFFER;

thread_local! {
    /// Every read goes here first, so that a connection holds only the bytes that have come.
    static SCRATCH: RefCell<Box<[u8]>> = RefCell::new(vec![0; MAX_BUFFER].into());
}

type Writer = WriteHalf<Box<dyn Duplex>>;

/// Dropping it closes the connection.
pub struct Http1 {
    reader: ReadHalf<Box<dyn Duplex>>,
    /// `None` from the start of a request until all of it has been written.
    writer: Option<Writer>,
    /// A large body is written by a task, since it must go on whether or not the reply is being read.
    upload: Option<Task<io::Result<Writer>>>,
    traffic: Arc<Traffic>,
    unread: Bytes,
    body: Decoder,
    keeps_alive: bool,
}

impl Http1 {
    pub fn new(stream: Box<dyn Duplex>, traffic: Arc<Traffic>) -> Box<Self> {
        let ((reader, writer), body) = (tokio::io::split(stream), Decoder::ENDED);
        Box::new(Self {
            reader,
            writer: Some(writer),
            upload: None,
            traffic,
            unread: Bytes::new(),
            body,
            keeps_alive: true,
        })
    }

    /// Whether it can take a request. If so, `watcher` is woken when that may have changed.
    pub fn is_idle(&mut self, watcher: &Waker) -> bool {
        self.check_idle(watcher).is_ok()
    }

    fn check_idle(&mut self, watcher: &Waker) -> io::Result<()> {
        // Unconstrained, or a busy task would be told that nothing has come.
        let news = poll_fn(|cx| self.poll_more(cx));
        match pin!(unconstrained(news)).poll(&mut Context::from_waker(watcher)) {
            Poll::Ready(Err(error)) => Err(error),
            Poll::Pending
                if self.keeps_alive && self.is_at_end() && self.writer.is_some() && self.unread.is_empty() =>
            {
                Ok(())
            }
            Poll::Ready(Ok(true)) => Err(invalid("the upstream sent something unasked")),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }

    /// Ends with the head of the reply, which may come before the whole request has gone out.
    pub async fn send(&mut self, request: Encoded) -> Result<Parts, SendError> {
        let (writes, is_head) = (self.traffic.writes(), request.method == Method::HEAD);
        let replied = async {
            self.check_idle(Waker::noop())?;
            let mut writer = self.writer.take().ok_or(io::ErrorKind::NotConnected)?;
            self.keeps_alive = false;
            match request.begin(&mut writer).await? {
                None => self.writer = Some(writer),
                Some(rest) => self.upload = Some(Task::spawn(request::upload(rest, writer))),
            }
            let mut parser = HeadParser::default();
            poll_fn(|cx| self.poll_head(&mut parser, is_head, cx)).await
        };
        replied.await.map_err(|error| SendError::sending(&error, self.traffic.writes() != writes))
    }

    fn poll_head(&mut self, parser: &mut HeadParser, is_head: bool, cx: &mut Context<'_>) -> Poll<io::Result<Parts>> {
        loop {
            if !ready!(self.poll_more(cx))? {
                return Poll::Ready(Err(cut_short()));
            }
            if let Some(head) = parser.take(&mut self.unread)? {
                (self.body, self.keeps_alive) = (Decoder::after(&head, is_head)?, head::keeps_alive(&head));
                return Poll::Ready(Ok(head));
            }
        }
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        loop {
            let frame = self.body.take(&mut self.unread)?;
            if frame.is_some() || self.is_at_end() {
                return Poll::Ready(frame.map(Ok));
            }
            if !ready!(self.poll_more(cx))? {
                self.keeps_alive = false;
                self.body.close()?;
            }
        }
    }

    pub fn is_at_end(&self) -> bool {
        self.length_left() == Some(0)
    }

    pub fn length_left(&self) -> Option<u64> {
        self.body.length_left()
    }

    /// The connection after a 101, with what has already come of the new protocol.
    pub fn into_stream(self) -> Option<Box<dyn Duplex>> {
        Some(Box::new(tokio::io::join(Cursor::new(self.unread).chain(self.reader), self.writer?)))
    }

    /// Adds to `unread`. False when the vendor has closed.
    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        let read = SCRATCH.with_borrow_mut(|scratch| {
            let mut buffer = ReadBuf::new(scratch);
            ready!(Pin::new(&mut self.reader).poll_read(cx, &mut buffer))?;
            self.unread = appended(mem::take(&mut self.unread), buffer.filled());
            Poll::Ready(Ok(!buffer.filled().is_empty()))
        });
        // What the vendor has said counts for more than a failure to send it the rest.
        if read.is_pending()
            && let Some(upload) = &mut self.upload
        {
            let ended = ready!(Pin::new(upload).poll(cx));
            self.upload = None;
            self.writer = Some(ended??);
        }
        read
    }
}

fn appended(start: Bytes, more: &[u8]) -> Bytes {
    if start.is_empty() {
        return Bytes::copy_from_slice(more);
    }
    let mut all = BytesMut::from(start);
    all.extend_from_slice(more);
    all.freeze()
}
