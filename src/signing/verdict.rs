//! What a vendor's reply means.

use http::{HeaderMap, StatusCode};

use crate::message::Request;

/// A reply, as a scheme sees it.
pub struct ReplyView<'a> {
    pub request: &'a Request,
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    /// The start of the body, unpacked. Empty unless the scheme asked for it.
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
    pub fn of_signed_status(status: StatusCode) -> Self {
        if matches!(status.as_u16(), 401 | 403) { Self::Refused } else { Self::of_status(status) }
    }
}
