//! The vendor's side: the attempts of one request, logins and clock repair.

mod attempts;
mod clock_sync;
pub mod probe;
mod problem;
mod send;

pub use attempts::Exchange;
pub use problem::{Code, Problem};
pub use send::Answer;
