//! When each waiting caller's turn comes, under all that holds a route back.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{pace::Pace, queue::Queue, window::Window};
use crate::state::Ledger;

/// The vendor counts a request when it arrives, which is before its reply and taken to be this soon after sending.
pub const TRANSIT: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Schedule {
    pub window: Window,
    pub pace: Option<Pace>,
    pub queue: Queue,
    /// Callers who are counted already, and stay in the queue until the ledger has answered.
    pub asking: usize,
    pub ledger: Option<Arc<Ledger>>,
    /// Until then, the replicas together have used up a limit.
    pub ledger_full_until: Option<Instant>,
}

impl Schedule {
    pub fn holds_anything_back(&self) -> bool {
        !self.window.limits.is_empty() || self.pace.is_some() || self.ledger.is_some() || self.queue.len() > 0
    }

    /// The earliest turn of a caller with `ahead` others before it.
    pub fn turn(&mut self, now: Instant, ahead: usize) -> Instant {
        self.pace.take_if(|pace| pace.is_over(now));
        let start = self.ledger_full_until.map_or(now, |until| until.max(now));
        let start = self.pace.as_ref().map_or(start, |pace| pace.next_send().max(start));
        let paced = start + self.pace.as_ref().map(|pace| pace.time_for(ahead)).unwrap_or_default();
        self.window.turn(start, ahead).max(paced)
    }

    /// Gives the estimated arrival under which the request was logged.
    pub fn count_request(&mut self, now: Instant) -> Option<Instant> {
        if let Some(pace) = &mut self.pace {
            pace.sent(now);
        }
        self.window.record(now + TRANSIT, now);
        (!self.window.limits.is_empty()).then_some(now + TRANSIT)
    }
}
