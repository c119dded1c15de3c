//! Ends connections that make no progress. Each connection is checked once a second, so requests need no timer.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use http::Version;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::exchange::{Code, Problem};

pub const TICK: Duration = Duration::from_secs(1);

/// Longer than most clients keep an idle connection, so that it is they who close it.
const IDLE_TICKS: u32 = 120;
const UNREAD_REPLY_TICKS: u32 = 60;

#[derive(Default)]
pub struct Activity {
    head_ticks: u32,
    requests: AtomicU32,
    is_http2: AtomicBool,
    /// Nothing has come since the last request.
    is_idle: AtomicBool,
    write_is_blocked: AtomicBool,
    /// Since any of the above last changed.
    ticks: AtomicU32,
    head_is_late: AtomicBool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    Fine,
    Idle,
    Stuck,
}

/// A request in progress, until its reply has been handed over.
pub struct Busy(Arc<Activity>);

impl Activity {
    pub fn new(header_timeout: Duration) -> Arc<Self> {
        Arc::new(Self { head_ticks: header_timeout.div_duration_f64(TICK).ceil() as u32, ..Self::default() })
    }

    pub fn begin_request(self: &Arc<Self>, version: Version) -> Busy {
        self.requests.fetch_add(1, Relaxed);
        self.is_http2.store(version == Version::HTTP_2, Relaxed);
        Busy(self.clone())
    }

    pub fn tick(&self) -> Finding {
        let ticks = self.ticks.fetch_add(1, Relaxed);
        let after = |limit, finding| if ticks >= limit { finding } else { Finding::Fine };
        if self.write_is_blocked.load(Relaxed) {
            after(UNREAD_REPLY_TICKS, Finding::Stuck)
        } else if self.requests.load(Relaxed) > 0 {
            Finding::Fine
        } else if self.is_idle.load(Relaxed) {
            if ticks > IDLE_TICKS + self.head_ticks { Finding::Stuck } else { after(IDLE_TICKS, Finding::Idle) }
        } else {
            // The next read answers 408. A connection that does not read is ended a tick later.
            self.head_is_late.store(ticks >= self.head_ticks, Relaxed);
            after(self.head_ticks.saturating_add(1), Finding::Stuck)
        }
    }

    fn bytes_came(&self) {
        // HTTP/2 has frames between requests that are no part of a head.
        if self.is_idle.load(Relaxed) && !self.is_http2.load(Relaxed) {
            self.is_idle.store(false, Relaxed);
            self.ticks.store(0, Relaxed);
        }
    }

    fn wrote<T>(&self, outcome: Poll<T>) -> Poll<T> {
        if self.write_is_blocked.load(Relaxed) != outcome.is_pending() {
            self.write_is_blocked.store(outcome.is_pending(), Relaxed);
            self.ticks.store(0, Relaxed);
        }
        outcome
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.is_idle.store(true, Relaxed);
        self.0.ticks.store(0, Relaxed);
        self.0.requests.fetch_sub(1, Relaxed);
    }
}

/// A stream that reports to an [`Activity`].
pub struct Monitored<S> {
    stream: S,
    activity: Arc<Activity>,
}

impl<S> Monitored<S> {
    pub fn new(stream: S, activity: Arc<Activity>) -> Self {
        Self { stream, activity }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Monitored<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.activity.head_is_late.load(Relaxed) {
            let detail = "the request's head did not come in time; `limits.header_timeout` sets this wait";
            let _ = Pin::new(&mut self.stream).poll_write(cx, &Problem::new(Code::RequestTimeout, detail).into_bytes());
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.activity.bytes_came();
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Monitored<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Self { stream, activity } = self.get_mut();
        activity.wrote(Pin::new(stream).poll_write(cx, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first_finding(activity: &Activity) -> Option<(u32, Finding)> {
        (0..1000).map(|seconds| (seconds, activity.tick())).find(|(_, finding)| *finding != Finding::Fine)
    }

    #[test]
    fn each_kind_of_silence_has_its_limit() {
        let activity = Activity::new(Duration::from_secs(10));
        let busy = activity.begin_request(Version::HTTP_11);
        assert_eq!(first_finding(&activity), None, "a slow vendor is not the caller's fault");

        let _ = activity.wrote(Poll::<()>::Pending);
        assert_eq!(first_finding(&activity), Some((60, Finding::Stuck)));

        let _ = activity.wrote(Poll::Ready(()));
        drop(busy);
        assert_eq!(first_finding(&activity), Some((120, Finding::Idle)));

        activity.bytes_came();
        assert_eq!(first_finding(&activity), Some((11, Finding::Stuck)));
    }
}
