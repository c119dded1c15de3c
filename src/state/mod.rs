//! What outlives a process or is shared between replicas: sessions in a folder, or sessions and limits in Redis.

mod folder;
mod grant;
mod ledger;
mod link;
mod sealing;
mod sent;
mod session;
mod store;
mod topology;

pub use grant::{GrantStore, Record};
pub use ledger::{Admission, Entry, Ledger};
pub use sealing::{Seal, Sealing};
pub use session::{LoginFailure, Session, SessionStore};
pub use store::{StateSettings, Store};
