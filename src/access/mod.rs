//! Who may call, and what.

mod browser;
mod caller;
pub mod rule;

use std::sync::Arc;

use http::{HeaderValue, request::Parts};

pub use browser::{Browsers, HostName, Origin, is_preflight};
pub use caller::{Caller, CallerSettings, TOKEN_HEADER};

#[derive(Debug, PartialEq, Eq)]
pub enum Denial {
    Unauthenticated(&'static str),
    Forbidden(&'static str),
}

pub struct Access {
    pub callers: Vec<Arc<Caller>>,
    pub browsers: Browsers,
}

impl Access {
    /// Finds out who is calling. `None` is an anonymous caller, who may call anything.
    pub fn identify(&self, request: &Parts) -> Result<Option<&Arc<Caller>>, Denial> {
        if self.callers.is_empty() || is_preflight(request) {
            self.browsers.check(request)?;
        }
        if self.callers.is_empty() { Ok(None) } else { caller::find(&self.callers, &request.headers).map(Some) }
    }

    /// The request's `Origin`, if its page may read the reply.
    pub fn welcome_origin(&self, request: &Parts) -> Option<HeaderValue> {
        self.browsers.allowed_origin(&request.headers).cloned()
    }
}
