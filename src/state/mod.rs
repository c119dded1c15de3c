//! What outlives a process or is shared between replicas: sessions in a folder, or sessions and limits in Redis.

mod folder;
mod grant;
mod ledger;
mod link;
mod place;
mod sealing;
mod sent;
mod session;
mod topology;

pub use grant::{GrantStore, Record};
pub use ledger::{Entry, Grant, Ledger};
pub use place::{State, StateSettings};
pub use sealing::{Seal, Sealing};
pub use session::{LoginFailure, Session, SessionStore};
