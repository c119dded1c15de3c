//! OAuth 2 client credentials (RFC 6749, section 4.4).

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use http::{HeaderValue, Method, StatusCode, header};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::{
    auth::{Auth, Authenticator, Built},
    well_known,
};
use crate::{
    credentials::{Issued, Issuer, Login, LoginError, Pending, Vendor},
    message::{Body, Request, query},
    secret::{Fingerprint, Secret},
    settings::{At, List, Source},
    signing::{Credential, Draft, Exposure, ReplyView, Scheme, Setup, SignError, Verdict, basic},
    upstream::{Address, Client},
};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    token_url: String,
    client_id: Source,
    client_secret: Source,
    /// One string with spaces, or a list.
    #[serde(default)]
    scope: List<String>,
    /// More parameters for the token request, such as `audience`.
    #[serde(default)]
    params: BTreeMap<String, Source>,
    /// How the client's id and secret are sent.
    client_auth: Option<ClientAuth>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum ClientAuth {
    Basic,
    Body,
}

/// Tokens of these types need a proof with each request, or are not for calling APIs. Issuers have many names for the rest.
const NOT_BEARER: [&str; 3] = ["mac", "DPoP", "N_A"];

const SECRET_PARAMETERS: [&str; 5] = ["password", "secret", "token", "assertion", "key"];

struct OAuth2;

/// The token request carries its own authentication.
struct TokenRequest;

struct TokenEndpoint {
    client: Client,
    request: Request,
    account: Fingerprint,
}

impl Auth for Settings {
    fn build(self, setup: &mut Setup) -> Built {
        let (address, target) = Address::split(self.token_url.trim()).at("token_url")?;
        let (id, secret) =
            (setup.identifier("client_id", &self.client_id)?, setup.secret("client_secret", &self.client_secret)?);
        let mut request = Request { method: Method::POST, ..Request::own(&target) };

        let mut form = BTreeMap::from([("grant_type", Secret::new("client_credentials"))]);
        form.extend((!self.scope.0.is_empty()).then(|| ("scope", Secret::new(self.scope.0.join(" ")))));
        for (name, source) in &self.params {
            // A literal is a setting that errors may show, such as an audience, unless its name says otherwise.
            let is_setting =
                matches!(source, Source::Literal(_)) && !SECRET_PARAMETERS.iter().any(|word| name.ends_with(word));
            let value = if is_setting { setup.sources.secret(name, source) } else { setup.secret(name, source) };
            form.insert(name, value.at("params")?);
        }
        if let Some(ClientAuth::Body) = self.client_auth {
            form.extend([("client_id", Secret::new(&id)), ("client_secret", secret.clone())]);
        } else {
            // Section 2.3.1 has both parts form-encoded first.
            let [id, secret] = [&id, secret.expose()].map(|part| query::encode(part.as_bytes()).to_string());
            let authorization = basic(&id, &secret);
            setup.secrets.add(&Secret::new(authorization.trim_start_matches("Basic ")));
            request.headers.extend(authorization.parse().ok().map(|mut value: HeaderValue| {
                value.set_sensitive(true);
                (header::AUTHORIZATION, value)
            }));
        }
        let mut body = String::new();
        form.iter().for_each(|(name, value)| query::append(&mut body, name, value.expose().as_bytes()));
        let account = Fingerprint::of(&self.token_url).and(&id).and(secret.expose()).and(&body);
        request.body = Body::Memory(body.into());
        request.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        request.headers.insert(header::ACCEPT, HeaderValue::from_static("application/json"));

        let client =
            setup.clients.to(setup.transport.permit(address).at("token_url")?, setup.transport, setup.sources)?;
        Ok(Authenticator::new(OAuth2).with_issuer(Arc::new(TokenEndpoint { client, request, account })))
    }
}

impl Scheme for OAuth2 {
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError> {
        draft.note("access token, from the token endpoint", Exposure::Secret, String::new);
        draft.set_header(header::AUTHORIZATION, ["Bearer ", draft.token()?].concat(), Exposure::Secret)
    }

    fn reads_content(&self, status: StatusCode) -> bool {
        well_known::reads_content(status)
    }

    fn judge(&self, reply: &ReplyView) -> Verdict {
        if reply.status == StatusCode::UNAUTHORIZED { Verdict::Expired } else { well_known::judge(reply) }
    }
}

impl Scheme for TokenRequest {
    fn sign(&self, _: &mut Draft) -> Result<(), SignError> {
        Ok(())
    }

    fn reads_content(&self, status: StatusCode) -> bool {
        status == StatusCode::BAD_REQUEST
    }

    fn judge(&self, reply: &ReplyView) -> Verdict {
        let content: Value = serde_json::from_slice(reply.content).unwrap_or_default();
        match (reply.status.as_u16(), content.get("error").and_then(Value::as_str)) {
            (429, _) | (_, Some("slow_down")) => Verdict::RateLimited,
            (408 | 500.., _) | (_, Some("temporarily_unavailable" | "server_error")) => Verdict::Unavailable,
            _ => Verdict::by_convention(reply),
        }
    }
}

impl Issuer for TokenEndpoint {
    fn account(&self) -> Fingerprint {
        self.account
    }

    fn issue<'a>(&'a self, vendor: &'a dyn Vendor) -> Pending<'a, Issued> {
        Box::pin(async {
            let (request, client) = (self.request.clone(), Some(self.client.clone()));
            let reply =
                vendor.call(Login { request, signer: Arc::new(TokenRequest), client, is_repeatable: true }).await?;
            let content: Value = serde_json::from_slice(&reply.content).unwrap_or_default();
            let text = |name: &str| content.get(name).and_then(Value::as_str);

            let Some(token) = text("access_token").filter(|_| reply.status.is_success()) else {
                let reasons: Vec<&str> = [text("error"), text("error_description")].into_iter().flatten().collect();
                return Err(reply.refusal(&reasons.join(": ")));
            };
            if let Some(kind) =
                NOT_BEARER.iter().find(|it| text("token_type").is_some_and(|kind| kind.trim().eq_ignore_ascii_case(it)))
            {
                return Err(LoginError::Refused(format!(
                    "the token's type is {kind}, and only bearer tokens can be used"
                )));
            }
            // Some servers send the number as text.
            let seconds = content.get("expires_in").and_then(|it| it.as_f64().or_else(|| it.as_str()?.parse().ok()));
            Issued::token(token.to_owned(), seconds.and_then(|it| Duration::try_from_secs_f64(it.max(0.0)).ok()))
        })
    }

    fn stand_in(&self) -> Credential {
        Credential::Token(Secret::new("token"))
    }
}
