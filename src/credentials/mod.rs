//! Credentials that are fetched and run out: sessions, access tokens and temporary keys.

mod backoff;
mod cache;
mod issuer;
mod lease;
mod login_backoff;
pub mod refreshes;
mod rejections;
#[cfg(test)]
mod tests;

pub use cache::CredentialCache;
pub use issuer::{Authorization, Issued, Issuer, Login, LoginError, LoginReply, Pending, Vendor};
pub use lease::Lease;
