//! A timer that is reused with its connection. Moving a deadline later is cheap; creating or dropping a timer takes a lock.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll},
};

use tokio::time::{Instant, Sleep, sleep_until};

#[derive(Default)]
pub struct Timer(Option<Pin<Box<Sleep>>>);

impl Timer {
    pub fn poll_until(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        let sleep = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if sleep.deadline() != deadline {
            sleep.as_mut().reset(deadline);
        }
        sleep.as_mut().poll(cx)
    }

    /// `None` if the deadline comes first.
    pub fn limit<T>(
        &mut self,
        mut work: Pin<&mut impl Future<Output = T>>,
        deadline: impl Fn() -> Instant,
    ) -> impl Future<Output = Option<T>> {
        poll_fn(move |cx| match work.as_mut().poll(cx) {
            Poll::Ready(done) => Poll::Ready(Some(done)),
            Poll::Pending => self.poll_until(deadline(), cx).map(|()| None),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::{sleep, timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_the_latest_deadline_counts() {
        let (mut timer, start, seconds) = (Timer::default(), Instant::now(), Duration::from_secs);
        let mut wait =
            async |until| timeout(seconds(5), poll_fn(|cx| timer.poll_until(start + seconds(until), cx))).await.is_ok();
        assert!(!wait(60).await);
        assert!(wait(7).await, "routes that share a connection may have different timeouts");
        assert!(!wait(13).await);
        sleep(seconds(8)).await;
        assert!(!wait(26).await, "a deadline that passed while the connection was idle is forgotten");
        assert!(wait(26).await);
        assert_eq!(start.elapsed(), seconds(26));
    }
}
