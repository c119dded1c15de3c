//! The parts of HTTP messages, with no knowledge of routes or vendors.

pub mod body;
pub mod compression;
mod endpoint;
pub mod headers;
pub mod path;
pub mod query;
mod request;
pub mod spool;

pub use body::Body;
pub use endpoint::EndpointPattern;
pub use request::Request;
