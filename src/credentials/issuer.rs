//! Where a fetched credential comes from.

use std::{pin::Pin, sync::Arc, time::Duration};

use http::StatusCode;

use crate::{
    secret::{Fingerprint, Secret},
    signing::{Credential, Scheme},
};

const MAX_REASON: usize = 300;

pub type Pending<'a, T> = Pin<Box<dyn Future<Output = Result<T, LoginError>> + Send + 'a>>;

pub struct Issued {
    pub credential: Credential,
    pub lifetime: Option<Duration>,
}

/// Knows how to get a credential. [`CredentialCache`] decides when.
pub trait Issuer: Send + Sync {
    /// Issuers with the same account can use each other's credentials.
    fn account(&self) -> Fingerprint;

    /// Whether a token may be written to the state folder or to Redis.
    fn may_be_stored(&self) -> bool {
        false
    }

    fn issue<'a>(&'a self, vendor: &'a dyn Vendor) -> Pending<'a, Issued>;

    /// The signed call that [`Issuer::issue`] makes to the upstream, for `sign` to show.
    fn login_call(&self) -> Option<(Arc<dyn Scheme>, &'static str)> {
        None
    }

    /// What `sign` uses in place of a real credential.
    fn stand_in(&self) -> Credential;
}

/// The route on whose behalf a credential is fetched.
pub trait Vendor: Send + Sync {
    /// A GET of the upstream, within the route's limits. Gives the status and the start of the body.
    fn call(&self, signer: Arc<dyn Scheme>, path: &'static str) -> Pending<'_, (StatusCode, Vec<u8>)>;

    fn count_login(&self, error: Option<&LoginError>);
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LoginError {
    /// Trying again soon would not help, and may get the account blocked.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Unavailable(String),
    /// The route's limits leave no room for a login until then.
    #[error("the route is rate-limited")]
    Throttled(Duration),
}

impl LoginError {
    pub fn from_reply(status: StatusCode, reason: &str) -> Self {
        let reason: String = reason.chars().take(MAX_REASON).map(|c| if c.is_control() { ' ' } else { c }).collect();
        let reason = if reason.is_empty() { "the reply holds no credential" } else { &reason };
        let text = format!("the vendor answered {}: {reason}", status.as_u16());
        if matches!(status.as_u16(), 429 | 502..=504) { Self::Unavailable(text) } else { Self::Refused(text) }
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
