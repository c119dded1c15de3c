//! How long to leave the vendor alone after a login that failed or did not help.

use std::time::Duration;

use tokio::time::Instant;

use super::issuer::LoginError;
use crate::{state::LoginFailure, throttle::doubled};

/// The first and the longest wait after a failure.
pub const AFTER_REFUSAL: (Duration, Duration) = (Duration::from_secs(2), Duration::from_mins(10));
const AFTER_OUTAGE: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(30));

#[derive(Default)]
pub struct LoginBackoff {
    backoff: Backoff,
    last: Option<LoginError>,
}

#[derive(Default)]
pub struct Backoff {
    in_a_row: u32,
    until: Option<Instant>,
}

impl LoginBackoff {
    /// Gives the error back, with the wait before the next try.
    pub fn record(&mut self, error: LoginError) -> (LoginError, Duration) {
        let wait = match error {
            LoginError::Refused(_) => self.backoff.add(AFTER_REFUSAL),
            LoginError::Unavailable(_) => self.backoff.add(AFTER_OUTAGE),
            LoginError::Throttled(wait) => {
                self.backoff.until = Some(Instant::now() + wait);
                wait
            }
        };
        (self.last.insert(error).clone(), wait)
    }

    /// For another replica's failure, which comes with its wait.
    pub fn adopt(&mut self, LoginFailure { reason, wait }: LoginFailure) -> LoginError {
        let (error, _) = self.record(LoginError::Refused(reason));
        self.backoff.until = Some(Instant::now() + wait);
        error
    }

    pub fn any(&self) -> bool {
        self.last.is_some()
    }

    pub fn in_force(&self) -> Option<LoginError> {
        let left = self.backoff.left()?;
        self.last
            .clone()
            .map(|error| if let LoginError::Throttled(_) = error { LoginError::Throttled(left) } else { error })
    }
}

impl Backoff {
    pub fn add(&mut self, (first, most): (Duration, Duration)) -> Duration {
        self.in_a_row = self.in_a_row.saturating_add(1);
        let wait = doubled(first, self.in_a_row, most);
        self.until = Some(Instant::now() + wait);
        wait
    }

    pub fn left(&self) -> Option<Duration> {
        self.until.map(|until| until - Instant::now()).filter(|left| !left.is_zero())
    }
}
