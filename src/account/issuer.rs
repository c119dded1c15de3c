//! Where a fetched credential comes from.

use std::{pin::Pin, sync::Arc, time::Duration};

use http::StatusCode;
use jiff::Timestamp;

use crate::{
    message::Request,
    redact::Secrets,
    secret::{Fingerprint, REDACTED, Secret},
    signing::{Credential, Scheme},
    state::Store,
    throttle::Retry,
    upstream::Client,
};

const MAX_REASON: usize = 300;

pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, LoginError>> + Send + 'a>>;

pub struct Issued {
    pub credential: Credential,
    pub lifetime: Option<Duration>,
    /// It came from a store, and so may have been revoked since.
    pub is_adopted: bool,
}

/// Knows how to get a credential. The account decides when.
pub trait Issuer: Send + Sync {
    /// Issuers with the same account can use each other's credentials.
    fn account(&self) -> Fingerprint;

    /// Whether a token may be written to the state folder or to Redis.
    fn may_be_stored(&self) -> bool {
        false
    }

    fn issue<'a>(&'a self, vendor: &'a dyn Vendor) -> Pending<'a, Issued>;

    /// For an issuer that shares what it gets, and must not give `spent` again.
    fn replace<'a>(&'a self, _spent: &'a Credential, vendor: &'a dyn Vendor) -> Pending<'a, Issued> {
        self.issue(vendor)
    }

    /// How a person gives their consent, if the issuer needs it.
    fn authorization(&self) -> Option<&dyn Authorization> {
        None
    }

    /// The call that [`Issuer::issue`] makes, if there is one for `sign` to show.
    fn shown_login(&self) -> Option<Login> {
        None
    }

    /// What `sign` uses in place of a real credential.
    fn stand_in(&self) -> Credential;
}

/// OAuth 2's authorization code flow.
pub trait Authorization: Send + Sync {
    /// The one that is registered with the issuer, if it must be exact.
    fn redirect_uri(&self) -> Option<&str>;

    /// The page to open, with these parameters beside the issuer's own.
    fn url(&self, parameters: &[(&str, &str)]) -> String;

    /// Exchanges a code for a grant, and stores that.
    fn redeem<'a>(&'a self, parameters: &'a [(&'a str, &'a str)], vendor: &'a dyn Vendor) -> Pending<'a, ()>;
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
    /// The vendor's time.
    pub date: Option<Timestamp>,
    pub secrets: Secrets,
}

/// The route on whose behalf a credential is fetched.
pub trait Vendor: Send + Sync {
    fn call(&self, login: Login) -> Pending<'_, LoginReply>;

    fn retry(&self) -> Retry;

    fn state(&self) -> &Store;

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
    /// The vendor may have acted on a login that is not safe to repeat.
    #[error("{0}")]
    Lost(String),
    /// Only a person can help. The vendor was not asked, so looking again is free.
    #[error("{0}")]
    NeedsLogin(String),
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
    /// Some servers send the number as text.
    pub fn seconds(field: &serde_json::Value) -> Option<Duration> {
        Duration::try_from_secs_f64(field.as_f64().or_else(|| field.as_str()?.parse().ok())?.max(0.0)).ok()
    }

    pub fn token(token: String, lifetime: Option<Duration>) -> Result<Self, LoginError> {
        if token.is_empty() || token.contains(char::is_control) {
            return Err(LoginError::Refused("the vendor's token is empty or holds a control character".into()));
        }
        Ok(Self { credential: Credential::Token(Secret::new(token)), lifetime, is_adopted: false })
    }
}
