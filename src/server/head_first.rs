//! Holds a body's error back until the reply's head, and what came of the body, have been written.
//!
//! On such an error hyper drops what it has buffered. A client that hears nothing on a reused connection sends its
//! request again, though the vendor has acted on it.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use hyper::body::{Body, Frame, SizeHint};
use tokio::time::sleep;

use super::watchdog::Busy;

/// The connection writes what it has whenever the body is not ready. In HTTP/2 another task does that.
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// Its connection counts as busy until it is dropped.
pub struct HeadFirst<B: Body> {
    body: B,
    busy: Busy,
    held_error: Option<Pin<Box<dyn Future<Output = B::Error> + Send>>>,
}

impl<B: Body> HeadFirst<B> {
    pub fn new(body: B, busy: Busy) -> Self {
        Self { body, busy, held_error: None }
    }
}

impl<B: Body<Error: Send + 'static> + Unpin> Body for HeadFirst<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        loop {
            if let Some(held) = &mut self.held_error {
                let error = ready!(held.as_mut().poll(cx));
                self.held_error = None;
                return Poll::Ready(Some(Err(error)));
            }
            let error = match ready!(Pin::new(&mut self.body).poll_frame(cx)) {
                Some(Err(error)) => error,
                frame => return Poll::Ready(frame),
            };
            // The watchdog ends a connection whose caller reads nothing, and this wait with it.
            let activity = self.busy.activity();
            self.held_error = Some(Box::pin(async move {
                loop {
                    tokio::task::yield_now().await;
                    sleep(LOOK_EVERY).await;
                    if !activity.is_write_blocked() {
                        return error;
                    }
                }
            }));
        }
    }

    fn is_end_stream(&self) -> bool {
        self.held_error.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
