//! What outlives a process or is shared between replicas: sessions in a folder, or sessions and limits in Redis.

mod folder;
mod ledger;
mod link;
mod place;
mod session;

pub use ledger::{Entry, Grant, Ledger};
pub use place::{State, StateSettings};
pub use session::{LoginFailure, Session, SessionStore};
