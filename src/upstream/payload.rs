//! A request's body, as a connection takes it.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use tokio::{sync::watch, task::JoinHandle, time::Instant};

use crate::message::{
    Body,
    body::{CHUNK, Spooled},
    stream::StreamReader,
};

/// A smaller body goes out in one piece.
const MIN_WATCHED: u64 = 16 << 10;

/// When the connection last took a piece of the body. It closes when the upload ends.
pub type Progress = watch::Receiver<Instant>;

pub struct Payload {
    source: Source,
    sent: u64,
    progress: Option<watch::Sender<Instant>>,
}

enum Source {
    Memory(Bytes),
    /// With the read that is under way.
    File(Arc<Spooled>, Option<JoinHandle<io::Result<Vec<u8>>>>),
    Stream(StreamReader),
}

impl Payload {
    /// `None` for a stream that an earlier attempt has begun.
    pub fn new(body: Body) -> Option<Self> {
        let is_watched = body.len() > MIN_WATCHED || matches!(body, Body::Stream(_));
        let source = match body {
            Body::Memory(bytes) => Source::Memory(bytes),
            Body::File(file) => Source::File(file, None),
            Body::Stream(stream) => Source::Stream(stream.reader()?),
        };
        Some(Self { source, sent: 0, progress: is_watched.then(|| watch::Sender::new(Instant::now())) })
    }

    pub fn progress(&self) -> Option<Progress> {
        self.progress.as_ref().map(watch::Sender::subscribe)
    }

    fn left(&self) -> Option<u64> {
        let length = match &self.source {
            Source::Memory(bytes) => bytes.len() as u64,
            Source::File(file, _) => file.len(),
            Source::Stream(stream) => stream.length()?,
        };
        Some(length.saturating_sub(self.sent))
    }

    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        let (start, length) = (self.sent, self.left().unwrap_or(CHUNK).min(CHUNK) as usize);
        Poll::Ready(match &mut self.source {
            _ if length == 0 => None,
            Source::Memory(bytes) => Some(Ok(bytes.slice(start as usize..start as usize + length))),
            Source::File(file, reading) => {
                let read = ready!(
                    Pin::new(reading.get_or_insert_with(|| {
                        // Allocated here, or each of many helper threads would keep memory for it.
                        let (file, mut chunk) = (file.clone(), vec![0; length]);
                        tokio::task::spawn_blocking(move || file.read_at(start, &mut chunk).map(|()| chunk))
                    }))
                    .poll(cx)
                );
                *reading = None;
                Some(read.map_err(io::Error::other).flatten().map(Bytes::from))
            }
            Source::Stream(stream) => ready!(stream.poll_data(cx)),
        })
    }
}

impl hyper::body::Body for Payload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let piece = ready!(self.poll_piece(cx)).transpose()?;
        self.sent += piece.as_ref().map_or(0, Bytes::len) as u64;
        if let Some(progress) = &self.progress {
            progress.send_replace(Instant::now());
        }
        Poll::Ready(piece.map(|piece| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.left() == Some(0) || matches!(&self.source, Source::Stream(stream) if self.sent > 0 && stream.is_at_end())
    }

    fn size_hint(&self) -> SizeHint {
        self.left().map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
