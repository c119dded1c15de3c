//! Makes all callers of a route one polite client: known limits, pauses, a learned pace, and the queue for them.

mod backoff;
pub mod hints;
mod pace;
mod queue;
mod schedule;
#[cfg(test)]
mod tests;
mod window;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

pub use backoff::{Retry, doubled};
pub use hints::Hints;
pub use window::Limit;

use self::{
    pace::Pace,
    queue::Ticket,
    schedule::{Schedule, TRANSIT},
};
use crate::state::{Entry, Grant, Ledger};

#[derive(Default)]
pub struct Throttle {
    /// Whether there is any limit, pace or ledger. A route with none takes no lock and sets no timer.
    engaged: AtomicBool,
    pauses: AtomicU64,
    schedule: Mutex<Schedule>,
}

/// Leave to send one request. It goes back through [`Throttle::settle`].
pub struct Permit {
    pub waited: Duration,
    pauses_before: u64,
    estimated_arrival: Option<Instant>,
    entry: Option<Box<Entry>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denied {
    /// The caller's turn is this far off.
    TooLong(Duration),
    QueueFull,
}

/// What became of a request, as far as limits go.
#[derive(Clone, Copy)]
pub enum Outcome {
    Unsent,
    /// `refill` is the wait for a quota that this request used up.
    Accepted {
        sent_at: Instant,
        refill: Option<Duration>,
    },
    /// `asked` is the wait that the vendor named.
    Refused {
        sent_at: Instant,
        asked: Option<Duration>,
    },
}

pub struct Snapshot {
    pub pause_left: Duration,
    /// Requests per second, while refusals hold the route back.
    pub pace: Option<f64>,
    pub waiting: usize,
}

/// A caller that hangs up drops this, and so leaves the queue.
struct Place<'a> {
    throttle: &'a Throttle,
    ticket: Ticket,
    is_counted: bool,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.throttle.update(|schedule| {
            schedule.queue.leave(self.ticket);
            schedule.asking -= usize::from(self.is_counted);
        });
    }
}

impl Throttle {
    /// Requests already counted, and any pause, still apply afterwards.
    pub fn configure(&self, limits: Vec<Limit>, ledger: Option<Arc<Ledger>>) {
        self.update(|schedule| {
            (schedule.window.limits, schedule.ledger, schedule.ledger_full_until) = (limits, ledger, None);
            schedule.queue.wake(usize::MAX);
        });
    }

    /// Waits for the turn of a request that first came at `arrival`, unless that takes more than `patience`.
    pub async fn permit(&self, arrival: Instant, patience: Duration) -> Result<Permit, Denied> {
        if !self.engaged.load(Relaxed) {
            return Ok(self.new_permit(None));
        }
        Box::pin(self.shared_permit(arrival, patience)).await
    }

    async fn shared_permit(&self, arrival: Instant, patience: Duration) -> Result<Permit, Denied> {
        let began = Instant::now();
        loop {
            let (permit, place) = self.local_permit(arrival, began + patience).await?;
            let shared = self.update(|it| Some((it.ledger.clone()?, it.window.counts_and_periods())));
            let grant = match shared {
                Some((ledger, limits)) => {
                    // Under a limit the next caller waits for Redis's answer to this one, which keeps their order.
                    let _place = Some(place).filter(|_| !limits.is_empty());
                    let grant = ledger.take(&limits, TRANSIT).await;
                    self.obey(&grant, &permit);
                    grant
                }
                None => Grant::Go(None),
            };
            if let Grant::Go(entry) = grant {
                return Ok(Permit { waited: began.elapsed(), entry: entry.map(Box::new), ..permit });
            }
        }
    }

    async fn local_permit(&self, arrival: Instant, deadline: Instant) -> Result<(Permit, Place<'_>), Denied> {
        let (ticket, wakeup) = self.update(|schedule| schedule.queue.join(arrival)).ok_or(Denied::QueueFull)?;
        let mut place = Place { throttle: self, ticket, is_counted: false };
        loop {
            let now = Instant::now();
            let look_again = {
                let mut schedule = self.schedule.lock();
                let ahead = schedule.queue.ahead_of(ticket);
                let uncounted = ahead.saturating_sub(schedule.asking);
                match schedule.turn(now, uncounted) {
                    turn if turn > deadline.max(now) => return Err(Denied::TooLong(turn - now)),
                    _ if ahead > 0 => deadline.max(now + TRANSIT),
                    turn if turn > now => turn,
                    _ => {
                        (place.is_counted, schedule.asking) = (true, schedule.asking + 1);
                        return Ok((self.new_permit(schedule.count_request(now)), place));
                    }
                }
            };
            let _ = timeout_at(look_again, wakeup.notified()).await;
        }
    }

    fn new_permit(&self, estimated_arrival: Option<Instant>) -> Permit {
        Permit { waited: Duration::ZERO, pauses_before: self.pauses.load(Relaxed), estimated_arrival, entry: None }
    }

    /// Takes a permit back if the other replicas left no room for it.
    fn obey(&self, grant: &Grant, permit: &Permit) {
        let now = Instant::now();
        self.update(|schedule| {
            match *grant {
                Grant::Go(_) => return,
                Grant::Full(wait) => schedule.ledger_full_until = Some(now + wait),
                Grant::Paused(wait) => {
                    self.begin_pause(schedule, now).pause(now, wait);
                }
            }
            permit.estimated_arrival.inspect(|arrival| schedule.window.forget(*arrival));
        });
    }

    /// Learns from what became of a request.
    pub async fn settle(&self, permit: Permit, outcome: Outcome, retry: &Retry) {
        let is_news = matches!(outcome, Outcome::Refused { .. } | Outcome::Accepted { refill: Some(_), .. });
        if !is_news && !self.engaged.load(Relaxed) {
            return;
        }
        let now = Instant::now();
        let arrival = match outcome {
            Outcome::Unsent => None,
            Outcome::Accepted { sent_at, .. } | Outcome::Refused { sent_at, .. } => Some(now.min(sent_at + TRANSIT)),
        };
        if let Some(entry) = permit.entry {
            entry.settle(arrival.map(|arrival| now - arrival));
        }
        let shared_pause = self.update(|schedule| {
            if let Some(estimate) = permit.estimated_arrival {
                schedule.window.forget(estimate);
                arrival.inspect(|arrival| schedule.window.record(*arrival, now));
                schedule.queue.wake(1);
            }
            let fresh = permit.pauses_before == self.pauses.load(Relaxed);
            if let (Outcome::Accepted { .. }, Some(pace)) = (outcome, &mut schedule.pace) {
                pace.accepted(now, fresh);
            }
            match outcome {
                Outcome::Refused { asked, .. } if fresh => self.begin_pause(schedule, now).refused(now, asked, retry),
                Outcome::Refused { asked: Some(wait), .. } | Outcome::Accepted { refill: Some(wait), .. } => {
                    self.begin_pause(schedule, now).pause(now, wait);
                }
                _ => return None,
            }
            Some((schedule.ledger.clone()?, schedule.pace.as_ref()?.pause_left(now)))
        });
        if let Some((ledger, length)) = shared_pause {
            Box::pin(ledger.pause(length)).await;
        }
    }

    fn begin_pause<'a>(&self, schedule: &'a mut Schedule, now: Instant) -> &'a mut Pace {
        self.pauses.fetch_add(1, Relaxed);
        // Those whose wait no longer fits hear it at once.
        schedule.queue.wake(usize::MAX);
        schedule.pace.get_or_insert_with(|| Pace::new(now))
    }

    pub fn snapshot(&self) -> Snapshot {
        let (now, schedule) = (Instant::now(), self.schedule.lock());
        let pace = schedule.pace.as_ref().filter(|pace| !pace.is_over(now));
        Snapshot {
            pause_left: pace.map(|pace| pace.pause_left(now)).unwrap_or_default(),
            pace: pace.map(Pace::rate),
            waiting: schedule.queue.len(),
        }
    }

    fn update<T>(&self, change: impl FnOnce(&mut Schedule) -> T) -> T {
        let mut schedule = self.schedule.lock();
        let result = change(&mut schedule);
        self.engaged.store(schedule.holds_anything_back(), Relaxed);
        result
    }
}
