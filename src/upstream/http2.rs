//! An HTTP/2 connection, which knows whether it can take another stream. hyper's client does not tell, so this uses h2.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::{Ping, PingPong, Reason, RecvStream, SendStream, client::SendRequest};
use http::{Request, response::Parts};
use hyper::body::Frame;
use tokio::time::{sleep, timeout};

use super::{
    error::{SendError, describe},
    payload::Payload,
    socket::{Duplex, Traffic},
    task::Task,
};
use crate::message::headers::MAX_BUFFER;

/// Many requests share the connection, so one that has gone silent is pinged, and closed if no answer comes.
const PING_AFTER: Duration = Duration::from_secs(30);
/// gRPC servers close a connection that pings more often than every five minutes.
const PING_AFTER_FOR_GRPC: Duration = Duration::from_secs(330);
const PING_TIMEOUT: Duration = Duration::from_secs(20);

/// The connection closes once this and all its streams are dropped.
pub struct Http2 {
    sender: SendRequest<Bytes>,
    traffic: Arc<Traffic>,
    streams: AtomicUsize,
}

/// One of the streams that the vendor allows at a time. Dropping it cancels its upload.
pub struct Stream {
    connection: Arc<Http2>,
    _upload: Option<Task<Option<()>>>,
    reply: Option<RecvStream>,
}

impl Http2 {
    /// Returns when the vendor's settings have come, since they say how many streams it takes.
    pub async fn handshake(
        stream: Box<dyn Duplex>,
        traffic: Arc<Traffic>,
        is_grpc: bool,
    ) -> Result<Arc<Self>, SendError> {
        let failed = |error: h2::Error| SendError::connecting(&error);
        let (sender, mut driver) = h2::client::Builder::new()
            .initial_max_send_streams(0)
            .enable_push(false)
            // Far above one stream's window, so that a few slow readers do not hold up the rest.
            .initial_connection_window_size(64 << 20)
            .initial_window_size(1 << 20)
            .max_header_list_size(MAX_BUFFER as u32)
            .handshake(stream)
            .await
            .map_err(failed)?;
        poll_fn(|cx| match Pin::new(&mut driver).poll(cx) {
            Poll::Ready(end) => Poll::Ready(Err(
                end.map_or_else(failed, |()| SendError::Unreachable("the upstream closed the connection".into()))
            )),
            Poll::Pending if sender.current_max_send_streams() > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        })
        .await?;
        let silence =
            until_silent(driver.ping_pong(), traffic.clone(), if is_grpc { PING_AFTER_FOR_GRPC } else { PING_AFTER });
        tokio::spawn(async {
            tokio::select! {
                biased;
                _ = driver => {}
                _ = silence => {}
            }
        });
        Ok(Arc::new(Self { sender, traffic, streams: AtomicUsize::new(0) }))
    }

    /// False after GOAWAY too.
    pub fn is_open(&self) -> bool {
        !matches!(self.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Err(_)))
    }

    pub fn is_in_use(&self) -> bool {
        self.streams.load(Relaxed) > 0
    }

    pub fn max_streams(&self) -> usize {
        self.sender.current_max_send_streams()
    }

    pub fn open_stream(self: &Arc<Self>) -> Option<Box<Stream>> {
        let limit = self.max_streams();
        self.streams.fetch_update(Relaxed, Relaxed, |open| (open < limit).then_some(open + 1)).ok()?;
        Some(Box::new(Stream { connection: self.clone(), _upload: None, reply: None }))
    }
}

impl Stream {
    pub async fn send(&mut self, request: Request<Payload>) -> Result<Parts, SendError> {
        let (Http2 { sender, traffic, .. }, (head, payload)) = (&*self.connection, request.into_parts());
        let (writes, is_empty) = (traffic.writes(), payload.is_at_end());
        let opened = sender.clone().send_request(Request::from_parts(head, ()), is_empty);
        let (response, stream) = opened.map_err(|error| SendError::sending(&error, false))?;
        self._upload = (!is_empty).then(|| Task::spawn(upload(payload, stream)));
        let response = response.await.map_err(|error| {
            // RFC 9113, section 8.7, promises that neither of these streams was processed.
            if error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM)) {
                return SendError::Declined(describe(&error));
            }
            SendError::sending(&error, !error.is_io() || traffic.writes() != writes)
        })?;
        let (head, body) = response.into_parts();
        self.reply = Some(body);
        Ok(head)
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(reply) = &mut self.reply else { return Poll::Ready(None) };
        match ready!(reply.poll_data(cx)).transpose()? {
            Some(data) => {
                reply.flow_control().release_capacity(data.len())?;
                Poll::Ready(Some(Ok(Frame::data(data))))
            }
            None => reply.poll_trailers(cx).map(|trailers| trailers.map(|it| it.map(Frame::trailers)).transpose()),
        }
    }

    pub fn is_at_end(&self) -> bool {
        self.reply.as_ref().is_none_or(RecvStream::is_end_stream)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.connection.streams.fetch_sub(1, Relaxed);
    }
}

/// A failure here shows in the reply, or is the vendor's way to stop an upload that it has answered.
async fn upload(mut payload: Payload, mut stream: SendStream<Bytes>) -> Option<()> {
    while let Some(mut data) = payload.next().await.inspect_err(|_| stream.send_reset(Reason::INTERNAL_ERROR)).ok()? {
        while !data.is_empty() {
            stream.reserve_capacity(data.len());
            while stream.capacity() == 0 {
                poll_fn(|cx| stream.poll_capacity(cx)).await?.ok()?;
            }
            let piece = data.split_to(stream.capacity().min(data.len()));
            let is_last = data.is_empty() && payload.is_at_end();
            stream.send_data(piece, is_last).ok()?;
            if is_last {
                return Some(());
            }
        }
    }
    stream.send_data(Bytes::new(), true).ok()
}

async fn until_silent(pings: Option<PingPong>, traffic: Arc<Traffic>, ping_after: Duration) -> Option<()> {
    let mut pings = pings?;
    loop {
        let reads = traffic.reads();
        sleep(ping_after).await;
        if traffic.reads() == reads {
            timeout(PING_TIMEOUT, pings.ping(Ping::opaque())).await.ok()?.ok()?;
        }
    }
}
