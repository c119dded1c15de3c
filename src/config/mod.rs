//! Files and environment in, valid types out.

mod document;
mod environment;
mod limits;
mod listen;
mod loader;
mod mistakes;
mod root;
mod route;
#[cfg(test)]
mod tests;

pub use limits::Limits;
pub use listen::Listen;
pub use loader::Loader;
pub use root::{Config, Listeners, schema};
pub use route::{Redact, RouteConfig};
