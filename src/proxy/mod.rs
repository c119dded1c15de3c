//! The caller's side: admit, match, read the body and shape the reply.

mod cors;
mod guarded_body;
pub mod inbound;
mod links;
mod masking;
mod pipeline;
mod record;
pub mod reply;
mod upload;

pub use guarded_body::GuardedBody;
pub use pipeline::Proxy;
