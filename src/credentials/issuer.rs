//! Where a fetched credential comes from.

use std::{pin::Pin, sync::Arc, time::Duration};

use http::StatusCode;

use crate::{
    message::Request,
    redact::Secrets,
    secret::{Fingerprint, REDACTED, Secret},
    signing::{Credential, Scheme},
    throttle::Retry,
    upstream::Client,
};

const MAX_REASON: usize = 300;

pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, LoginError>> + Send + 'a>>;

pub struct Issued {
    pub credential: Credential,
    pub lifetime: Option<Duration>,
}

/// Knows how to get a credential. The cache decides when.
pub trait Issuer: Send + Sync {
    /// Issuers with the same account can use each other's credentials.
    fn account(&self) -> Fingerprint;

    /// Whether a token may be written to the state folder or to Redis.
    fn may_be_stored(&self) -> bool {
        false
    }

    fn issue<'a>(&'a self, vendor: &'a dyn Vendor) -> Pending<'a, Issued>;

    /// The call that [`Issuer::issue`] makes to the route's upstream, if it makes one, for `sign` to show.
    fn upstream_login(&self) -> Option<Login> {
        None
    }

    /// What `sign` uses in place of a real credential.
    fn stand_in(&self) -> Credential;
}

/// A request for a credential.
pub struct Login {
    pub request: Request,
    pub signer: Arc<dyn Scheme>,
    /// A token endpoint's. With `None`, the request goes under the route's upstream and counts against its quota.
    pub client: Option<Client>,
    /// Whether it may be sent again when it is unclear what became of it.
    pub is_repeatable: bool,
}

/// A reply to a login that is no rate limit and no outage.
pub struct LoginReply {
    pub status: StatusCode,
    pub content: Vec<u8>,
    pub secrets: Secrets,
}

/// The route on whose behalf a credential is fetched.
pub trait Vendor: Send + Sync {
    fn call(&self, login: Login) -> Pending<'_, LoginReply>;

    fn retry(&self) -> Retry;

    fn count_login(&self, error: Option<&LoginError>);
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LoginError {
    /// Trying again soon would not help, and may get the account blocked.
    #[error("{0}")]
    Refused(String),
    /// An outage that a waiting caller should hear of at once.
    #[error("{0}")]
    Unavailable(String),
    /// An outage that may be over in a moment, after a login that is safe to repeat.
    #[error("{0}")]
    Interrupted(String),
    /// With the wait, if it is known.
    #[error("it is rate-limited")]
    RateLimited(Option<Duration>),
}

impl LoginReply {
    /// The vendor's `reason` goes to callers and into the log, and may quote what it was sent.
    pub fn refusal(&self, reason: &str) -> LoginError {
        let reason = self.secrets.replace_in_text(reason, REDACTED);
        let reason: String = reason.chars().take(MAX_REASON).map(|c| if c.is_control() { ' ' } else { c }).collect();
        let reason = if reason.is_empty() { "the reply holds no credential" } else { &reason };
        LoginError::Refused(format!("the vendor answered {}: {reason}", self.status.as_u16()))
    }
}

impl Issued {
    pub fn token(token: String, lifetime: Option<Duration>) -> Result<Self, LoginError> {
        if token.is_empty() || token.contains(char::is_control) {
            return Err(LoginError::Refused("the vendor's token is empty or holds a control character".into()));
        }
        Ok(Self { credential: Credential::Token(Secret::new(token)), lifetime })
    }
}
