//! Ways to authenticate. Each has one file or folder, and one line in `registry.rs`.

mod aws;
mod betterservers;
mod fixed;
mod joturl;
mod mobiledataanywhere;
mod oauth2;
mod recipe;
pub mod registry;
pub mod renewal;
pub mod signing;
mod usabilla;

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

pub use signing::draft::{Draft, SignError};

use self::renewal::Issuer;
use crate::message::Request;

pub trait Scheme: Send + Sync {
    /// Where the credential comes from, if it has to be fetched.
    fn issuer(&self) -> Option<Arc<dyn Issuer>> {
        None
    }

    /// Does no I/O but read the body, and takes the time from the draft.
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError>;

    /// Whether [`Scheme::judge`] needs the start of the body of such a reply.
    fn reads_content(&self, _status: StatusCode) -> bool {
        false
    }

    fn judge(&self, reply: &Heard) -> Verdict {
        Verdict::of_status(reply.status)
    }

    /// Whether the endpoint at this upstream path returns or resets the credential.
    fn reveals_credentials(&self, _path: &str) -> bool {
        false
    }

    fn profile(&self) -> Profile<'_> {
        Profile::default()
    }
}

/// Fixed facts about a vendor. Paths are under the upstream's base path.
pub struct Profile<'a> {
    pub default_upstream: Option<&'a str>,
    /// Whether GET, HEAD and OPTIONS may be repeated after an unclear failure.
    pub reads_are_safe: bool,
    /// Tells the vendor's time without authentication.
    pub time_endpoint: Option<&'a str>,
    /// A GET that needs the credential and changes nothing.
    pub harmless_call: Option<&'a str>,
    /// Finds the account's limits, as `rate_limit` items, in the reply to `harmless_call`.
    pub read_limits: fn(&[u8]) -> Vec<String>,
}

impl Default for Profile<'_> {
    fn default() -> Self {
        Self {
            default_upstream: None,
            reads_are_safe: true,
            time_endpoint: None,
            harmless_call: None,
            read_limits: |_| Vec::new(),
        }
    }
}

/// A reply, as a scheme sees it.
pub struct Heard<'a> {
    pub request: &'a Request,
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    /// The start of the body, unpacked. Empty unless [`Scheme::reads_content`].
    pub content: &'a [u8],
}

/// What a reply means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is the answer, good or bad.
    Final,
    /// Not acted on, because requests come too fast.
    RateLimited,
    /// A passing failure. The vendor may have acted.
    Unavailable,
    /// Not acted on, because of the signature. A wrong clock would explain it.
    Refused,
    /// Not acted on, because the fetched credential is no longer good.
    Expired,
    /// [`Verdict::Refused`] or [`Verdict::Expired`], from a vendor whose signatures last until the minute turns.
    RefusedOrExpired,
    /// The reply is too bare to tell. A GET of this path would show whether the credential is good.
    Unclear(&'static str),
}

impl Verdict {
    /// What HTTP itself says.
    pub fn of_status(status: StatusCode) -> Self {
        match status.as_u16() {
            429 => Self::RateLimited,
            502..=504 => Self::Unavailable,
            _ => Self::Final,
        }
    }

    /// For a vendor whose signatures hold the time.
    fn of_signed_status(status: StatusCode) -> Self {
        if matches!(status.as_u16(), 401 | 403) { Self::Refused } else { Self::of_status(status) }
    }
}
