//! A kept body, as hyper sends it.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use tokio::{sync::watch, task::JoinHandle, time::Instant};

use crate::message::{Body, body::CHUNK};

/// A smaller body goes out in one piece.
const MIN_WATCHED: u64 = 16 << 10;

/// When the connection last took a piece of the body. It closes when the upload ends.
pub type Progress = watch::Receiver<Instant>;

pub struct Payload {
    body: Body,
    sent: u64,
    reading: Option<JoinHandle<io::Result<Vec<u8>>>>,
    progress: Option<watch::Sender<Instant>>,
}

impl Payload {
    pub fn new(body: Body) -> Self {
        let progress = (body.len() > MIN_WATCHED).then(|| watch::Sender::new(Instant::now()));
        Self { body, sent: 0, reading: None, progress }
    }

    pub fn progress(&self) -> Option<Progress> {
        self.progress.as_ref().map(watch::Sender::subscribe)
    }
}

impl hyper::body::Body for Payload {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        if this.is_end_stream() {
            return Poll::Ready(None);
        }
        let (start, end) = (this.sent, this.body.len().min(this.sent + CHUNK));
        let piece = match &this.body {
            Body::Memory(bytes) => bytes.slice(start as usize..end as usize),
            Body::File(file) => {
                let reading = this.reading.get_or_insert_with(|| {
                    // Allocated here, or each of many helper threads would keep memory for it.
                    let (file, mut chunk) = (file.clone(), vec![0; (end - start) as usize]);
                    tokio::task::spawn_blocking(move || file.read_at(start, &mut chunk).map(|()| chunk))
                });
                let read = ready!(Pin::new(reading).poll(cx));
                this.reading = None;
                read.map_err(io::Error::other)??.into()
            }
        };
        this.sent += piece.len() as u64;
        if let Some(progress) = &this.progress {
            progress.send_replace(Instant::now());
        }
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.sent >= self.body.len()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.body.len().saturating_sub(self.sent))
    }
}
