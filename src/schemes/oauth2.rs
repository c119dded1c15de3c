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
    credentials::{Issued, Issuer, LoginError, Pending, Vendor},
    message::{Body, Request, query},
    secret::{Fingerprint, Secret},
    settings::{At, List, Source},
    signing::{Credential, Draft, Exposure, ReplyView, Scheme, Setup, SignError, Verdict, basic, redact},
    throttle::Hints,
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

struct OAuth2;

struct TokenEndpoint {
    client: Client,
    request: Request,
    account: Fingerprint,
    /// The endpoint's reason for a refusal goes to callers, and could quote these.
    confidential: Vec<Secret>,
}

impl Auth for Settings {
    fn build(self, setup: &mut Setup) -> Built {
        let (address, target) = Address::split(self.token_url.trim()).at("token_url")?;
        let (id, secret) =
            (setup.identifier("client_id", &self.client_id)?, setup.secret("client_secret", &self.client_secret)?);
        let mut request = Request { method: Method::POST, ..Request::own(&target) };
        let mut confidential = vec![secret.clone()];

        let mut form = BTreeMap::from([("grant_type", Secret::new("client_credentials"))]);
        form.extend((!self.scope.0.is_empty()).then(|| ("scope", Secret::new(self.scope.0.join(" ")))));
        for (name, source) in &self.params {
            let value = setup.secret(name, source).at("params")?;
            confidential.extend((!matches!(source, Source::Literal(_))).then(|| value.clone()));
            form.insert(name, value);
        }
        if let Some(ClientAuth::Body) = self.client_auth {
            form.extend([("client_id", Secret::new(&id)), ("client_secret", secret.clone())]);
        } else {
            // Section 2.3.1 has both parts form-encoded first.
            let [id, secret] = [&id, secret.expose()].map(|part| query::encode(part.as_bytes()).to_string());
            let authorization = basic(&id, &secret);
            confidential.push(Secret::new(authorization.trim_start_matches("Basic ")));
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
        Ok(Authenticator::new(OAuth2).with_issuer(Arc::new(TokenEndpoint { client, request, account, confidential })))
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

impl Issuer for TokenEndpoint {
    fn account(&self) -> Fingerprint {
        self.account
    }

    fn issue<'a>(&'a self, _: &'a dyn Vendor) -> Pending<'a, Issued> {
        Box::pin(async {
            let unreachable = |error| LoginError::Unavailable(format!("{}: {error}", self.client.address.host()));
            let mut reply = self.client.connect_and_send(self.request.clone()).await.map_err(unreachable)?;
            reply.read_ahead().await;
            let (status, content) =
                (reply.head.status, serde_json::from_slice(&reply.content()).unwrap_or(Value::Null));
            let text = |name: &str| content.get(name).and_then(Value::as_str);

            if let Some(token) = text("access_token").filter(|_| status.is_success()) {
                if text("token_type").is_some_and(|kind| !kind.eq_ignore_ascii_case("bearer")) {
                    return Err(LoginError::Refused("the token is not a bearer token".into()));
                }
                // Some servers send the number as text.
                let seconds =
                    content.get("expires_in").and_then(|it| it.as_f64().or_else(|| it.as_str()?.parse().ok()));
                let lifetime =
                    seconds.filter(|seconds| *seconds > 0.0).and_then(|it| Duration::try_from_secs_f64(it).ok());
                return Issued::token(token.to_owned(), lifetime);
            }
            if status == StatusCode::TOO_MANY_REQUESTS
                && let Some(wait) = (Hints {
                    headers: &reply.head.headers,
                    now: &jiff::Timestamp::now,
                    longest: Duration::from_hours(1),
                })
                .after_refusal()
            {
                return Err(LoginError::Throttled(wait.max(Duration::from_secs(1))));
            }
            let reason =
                [text("error"), text("error_description")].into_iter().flatten().collect::<Vec<_>>().join(": ");
            let reason = self.confidential.iter().fold(reason, |reason, secret| redact(reason, secret.expose()));
            Err(match LoginError::from_reply(status, &reason) {
                LoginError::Refused(reason) if status.is_server_error() => LoginError::Unavailable(reason),
                error => error,
            })
        })
    }

    fn stand_in(&self) -> Credential {
        Credential::Token(Secret::new("token"))
    }
}
