//! Credentials that are fetched and run out: sessions, access tokens and temporary keys.

mod cache;
mod issuer;
mod lease;
mod login_backoff;
#[cfg(test)]
mod tests;

pub use cache::CredentialCache;
pub use issuer::{Issued, Issuer, LoginError, Pending, Vendor};
pub use lease::Lease;
