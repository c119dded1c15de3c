//! Where a fetched credential comes from.

use std::{pin::Pin, sync::Arc};

use http::StatusCode;
use jiff::Timestamp;

use super::{
    grant::{Keeper, Terms},
    issued::{Issued, LoginError},
};
use crate::{
    message::Request,
    redact::Secrets,
    secret::{Fingerprint, REDACTED},
    signing::{Credential, Scheme},
    state::Store,
    throttle::Retry,
    upstream::Client,
};

const MAX_REASON: usize = 300;

pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, LoginError>> + Send + 'a>>;

/// Knows how to get a credential. The account decides when.
pub trait Issuer: Send + Sync {
    /// Issuers with the same one log in alike, but for what their routes add. Stored sessions are named by it.
    fn account(&self) -> Fingerprint;

    /// Whether its login goes under the route's upstream, and so carries the route's headers.
    fn logs_in_through_the_route(&self) -> bool {
        false
    }

    /// For an issuer that finds its keys in the environment: which of several sets it would find there.
    fn profile(&self) -> Option<&str> {
        None
    }

    /// Whether a token may be written to the state folder or to Redis.
    fn may_be_stored(&self) -> bool {
        false
    }

    /// An issuer that shares what it gets must not give `spent` again.
    fn issue<'a>(&'a self, spent: Option<&'a Credential>, vendor: &'a dyn Vendor) -> Pending<'a, Issued>;

    /// The grant that it spends, if any.
    fn grant(&self) -> Option<(&Keeper, &Terms)> {
        None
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

    fn store(&self) -> &Store;

    fn count_login(&self, error: Option<&LoginError>);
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
