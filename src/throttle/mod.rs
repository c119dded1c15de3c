//! Makes all callers of an account one polite client: known limits, pauses, a learned pace, and the queue for them.

mod backoff;
pub mod hints;
mod limit;
mod limiter;
mod pace;
mod permit;
mod queue;
mod schedule;
#[cfg(test)]
mod tests;
mod window;

pub use backoff::{Retry, doubled};
pub use hints::{Hints, ResetHeader, Unit};
pub use limit::{Limit, RateLimits};
pub use limiter::{Denied, Feedback, Throttle, Turn};
pub use permit::Permit;
