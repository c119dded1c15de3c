//! What every way to authenticate provides.

use http::StatusCode;

use super::{
    draft::{Draft, SignError, Signed},
    verdict::{ReplyView, Verdict},
};

pub trait Scheme: Send + Sync {
    /// Does no I/O but read the body, and takes the time from the draft.
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError>;

    /// Whether [`Scheme::judge`] needs the start of the body of such a reply.
    fn reads_content(&self, _status: StatusCode) -> bool {
        false
    }

    fn judge(&self, reply: &ReplyView) -> Verdict {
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

impl Draft<'_> {
    /// This blocks if the body is in a file.
    pub fn sign(mut self, scheme: &dyn Scheme) -> Result<Signed, SignError> {
        scheme.sign(&mut self)?;
        Ok(self.finish())
    }
}
