//! Keeps requests that wait for an unreachable host from taking the room of other routes.

use std::{pin::pin, time::Duration};

use tokio::time::timeout;

/// A healthy host connects, and logs in, sooner than this.
const CHECK_EVERY: Duration = Duration::from_secs(1);

/// Waits for `work`, unless `must_give_way` at one of the checks.
pub async fn unless<T>(must_give_way: impl Fn() -> bool, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    loop {
        match timeout(CHECK_EVERY, &mut work).await {
            Ok(done) => return Some(done),
            Err(_) if must_give_way() => return None,
            Err(_) => {}
        }
    }
}
