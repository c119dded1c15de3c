//! Who may call, and what.

mod browser;
mod caller;
mod denial;
pub mod rule;

use std::sync::Arc;

use http::{HeaderValue, request::Parts};

pub use browser::{Browsers, HostName, Origin, is_preflight};
pub use caller::{Caller, CallerSettings, TOKEN_HEADER};
pub use denial::Denial;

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
    pub fn allowed_origin(&self, request: &Parts) -> Option<HeaderValue> {
        self.browsers.allowed_origin(&request.headers).cloned()
    }
}
