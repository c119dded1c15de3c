//! Finds a route's secrets in text that a caller will see, in any spelling that a vendor may echo them in.

mod secrets;
mod spelling;

pub use secrets::Secrets;
