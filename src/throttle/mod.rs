//! Makes all callers of an account one polite client: known limits, pauses, a learned pace, and the queue for them.

pub mod hints;
mod limit;
mod limiter;
mod pace;
mod permit;
mod queue;
mod retry;
mod schedule;
#[cfg(test)]
mod tests;
mod window;

pub use hints::{Hints, ResetHeader, Unit};
pub use limit::{Limit, RateLimits};
pub use limiter::{Denied, Feedback, Throttle, Turn};
pub use permit::Permit;
pub use retry::Retry;
