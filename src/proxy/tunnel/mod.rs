//! What passes through in both directions: tunnels, WebSockets, and requests that no route covers.

mod connect;
mod passthrough;
mod relay;
pub mod websocket;

pub use relay::relay;
