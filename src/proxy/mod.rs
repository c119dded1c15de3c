//! The caller's side: admit, match, read the body and shape the reply.

mod connect;
pub mod cookies;
mod cors;
mod entrance;
mod error_form;
mod guarded_body;
mod inbound;
pub mod links;
mod masking;
mod matching;
mod passthrough;
mod pipeline;
mod record;
mod relay;
pub mod reply;
mod running;
pub mod stream_mask;
mod upload;

pub use entrance::{Entrance, Handover, Tunnel};
pub use error_form::ErrorForm;
pub use guarded_body::GuardedBody;
pub use inbound::guard_credentials;
pub use relay::relay;
pub use running::Proxy;
