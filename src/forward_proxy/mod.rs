//! What being a forward proxy takes: its settings, its certificate authority, and where a tunnel may lead.

mod authority;
mod ca_files;
mod destination;
mod settings;

pub use authority::Authority;
pub use destination::{Destinations, OffLimits, Refusal};
pub use settings::{ForwardProxy, ForwardProxySettings, OtherHosts};
