//! What operators see: metrics, status and the access log.

mod access_log;
mod effort;
mod metrics;
mod status;

pub use access_log::AccessLine;
pub use effort::Effort;
pub use metrics::{Metrics, RouteMetrics};
pub use status::{Condition, RouteStatus, Status};
