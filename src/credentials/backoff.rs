use std::time::Duration;

use tokio::time::Instant;

use crate::throttle::doubled;

/// After this long with no failure, the next is a first one.
const FORGET_AFTER: Duration = Duration::from_mins(10);

/// A wait that doubles with each failure in a row.
#[derive(Clone, Copy, Default)]
pub struct Backoff {
    in_a_row: u32,
    until: Option<Instant>,
}

impl Backoff {
    /// Gives the new wait. `first` and `most` are the shortest and the longest.
    pub fn add(&mut self, (first, most): (Duration, Duration)) -> Duration {
        let is_recent = self.until.is_some_and(|until| until.elapsed() < FORGET_AFTER);
        self.in_a_row = if is_recent { self.in_a_row.saturating_add(1) } else { 1 };
        let wait = doubled(first, self.in_a_row, most);
        self.until = Some(Instant::now() + wait);
        wait
    }

    pub fn is_over(&self) -> bool {
        self.until.is_none_or(|until| until <= Instant::now())
    }
}
