//! Credentials that are fetched and run out: sessions, access tokens and temporary keys.
//!
//! ```text
//! Issuer ─→ Account ─→ Lease ─→ sign
//!              └─→ store: folder or Redis
//! ```
//!
//! An [`Issuer`] knows how to get a credential, and its [`Account`] decides when. There is one account for each login
//! that differs in anything that it sends. It outlives reloads, and ends with its last route.

mod holder;
mod issuer;
mod lease;
mod login_backoff;
pub mod refreshes;
mod rejections;
#[cfg(test)]
mod tests;

pub use holder::Account;
pub use issuer::{Authorization, Issued, Issuer, Login, LoginError, LoginReply, Pending, Vendor};
pub use lease::Lease;
