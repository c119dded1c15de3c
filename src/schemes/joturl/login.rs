use std::sync::Arc;

use http::StatusCode;

use super::{
    api::{PROFILE, hash, verdict_of},
    envelope,
};
use crate::{
    credentials::{Issued, Issuer, LoginError, Pending, Vendor},
    secret::{Fingerprint, Secret},
    signing::{Credential, Draft, Exposure, HmacKey, Profile, ReplyView, Scheme, SignError, Verdict},
};

const PATH: &str = "/users/login";

#[derive(Clone)]
pub struct Login {
    pub username: String,
    pub public_key: Secret,
    pub key: HmacKey,
    pub account: Fingerprint,
}

impl Issuer for Login {
    fn account(&self) -> Fingerprint {
        self.account
    }

    /// A session id is useless without the private key, and logging in too often gets the account blocked.
    fn may_be_stored(&self) -> bool {
        true
    }

    fn login_call(&self) -> Option<(Arc<dyn Scheme>, &'static str)> {
        Some((Arc::new(self.clone()), PATH))
    }

    fn issue<'a>(&'a self, vendor: &'a dyn Vendor) -> Pending<'a, Issued> {
        Box::pin(async move {
            let (status, content) = vendor.call(Arc::new(self.clone()), PATH).await?;
            match envelope::session_id(&content).filter(|_| status.is_success()) {
                Some(session) => Issued::token(session, None),
                None => Err(LoginError::from_reply(status, &envelope::status_text(&content).unwrap_or_default())),
            }
        })
    }

    fn stand_in(&self) -> Credential {
        Credential::Token(Secret::new("session"))
    }
}

/// The login is a signed request like any other, and so gets the same pacing, backoff and clock repair.
impl Scheme for Login {
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError> {
        let password = hash(draft, &self.key, "message = public_key:minute", self.public_key.expose());
        draft.set_parameter("username", self.username.clone(), Exposure::Public);
        draft.set_parameter("password", password, Exposure::Password);
        Ok(())
    }

    fn judge(&self, reply: &ReplyView) -> Verdict {
        if reply.status == StatusCode::INTERNAL_SERVER_ERROR {
            Verdict::RefusedOrExpired
        } else {
            verdict_of(reply.status)
        }
    }

    fn is_safe_read(&self, _: &str) -> bool {
        false
    }

    fn profile(&self) -> Profile<'_> {
        PROFILE
    }
}
