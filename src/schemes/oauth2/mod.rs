//! OAuth 2 (RFC 6749): client credentials, refresh tokens and the authorization code.

mod refresh;
mod settings;
mod token_endpoint;

use std::sync::Arc;

use http::{StatusCode, header};

pub use self::settings::Settings;
use self::{refresh::Refreshing, token_endpoint::TokenEndpoint};
use super::auth::{Auth, Authenticator, Built, UsualKey};
use crate::{
    account::{Issued, Issuer, Pending, Setup, Vendor},
    secret::{Fingerprint, Secret},
    signing::{Credential, Draft, Exposure, ReplyView, Scheme, SignError, Verdict, well_known},
};

struct OAuth2;

struct ClientCredentials(TokenEndpoint);

impl Auth for Settings {
    const USUAL_KEYS: &[UsualKey] =
        &[("token_url", Some("https://login.example.invalid/token")), ("client_id", None), ("client_secret", None)];

    fn build(self, setup: &mut Setup) -> Built {
        let endpoint = TokenEndpoint::new(&self, setup)?;
        let issuer: Arc<dyn Issuer> = match self.has_a_grant() {
            true => Arc::new(Refreshing::new(endpoint, self, setup)?),
            false => Arc::new(ClientCredentials(endpoint)),
        };
        Ok(Authenticator::new(OAuth2).with_issuer(issuer))
    }
}

impl Scheme for OAuth2 {
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError> {
        draft.note("access token, from the token endpoint", Exposure::Secret, String::new);
        draft.set_header(header::AUTHORIZATION, ["Bearer ", draft.token()?].concat(), Exposure::Secret)
    }

    fn awaits_content(&self, reply: &ReplyView) -> bool {
        well_known::reads_content(reply.status)
    }

    fn judge(&self, reply: &ReplyView) -> Verdict {
        if reply.status == StatusCode::UNAUTHORIZED { Verdict::Expired } else { well_known::judge(reply) }
    }
}

impl Issuer for ClientCredentials {
    fn account(&self) -> Fingerprint {
        self.0.client_identity.and(self.0.audience.to_string())
    }

    fn issue<'a>(&'a self, _: Option<&'a Credential>, vendor: &'a dyn Vendor) -> Pending<'a, Issued> {
        Box::pin(async { self.0.ask(&[("grant_type", "client_credentials")], vendor).await?.access_token() })
    }

    fn stand_in(&self) -> Credential {
        Credential::Token(Secret::new("token"))
    }
}
