//! A request to the token endpoint, and its reply.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use http::{HeaderValue, Method, header};
use serde_json::{Value, json, value::RawValue};

use super::settings::{ClientAuth, Format, Settings};
use crate::{
    account::{Issued, Login, LoginError, LoginReply, Setup, Vendor},
    message::{Request, query},
    secret::{Fingerprint, Secret},
    settings::{At, Mistake, Source},
    signing::{Draft, Exposure, PrivateKey, Profile, ReplyView, Scheme, SignError, Verdict, basic, hex, jwt},
    upstream::{Address, Client},
};

/// Tokens of these types need a proof with each request, or are not for calling APIs. Issuers have many names for the rest.
const NOT_BEARER: [&str; 3] = ["mac", "DPoP", "N_A"];

const SECRET_PARAMETERS: [&str; 5] = ["password", "secret", "token", "assertion", "key"];
const ASSERTION_SECONDS: i64 = 300;

/// A route's short `timeout` must not cost the only copy of the next refresh token.
const MIN_REFRESH_TIMEOUT: Duration = Duration::from_secs(60);

type Form = BTreeMap<String, Secret>;

pub struct TokenEndpoint {
    pub client_id: String,
    /// Covers how the client proves itself.
    pub client_identity: Fingerprint,
    /// Covers what a token is asked for.
    pub audience: Fingerprint,
    client: Client,
    target: String,
    form: Form,
    format: Format,
    proof: Arc<Proof>,
}

enum Proof {
    /// Whatever there is of one is in the form.
    InForm,
    Basic(Secret),
    Assertion {
        key: PrivateKey,
        header: Value,
        claims: Value,
    },
}

struct TokenRequest {
    form: Form,
    format: Format,
    proof: Arc<Proof>,
    is_repeatable: bool,
}

pub struct TokenReply {
    pub reply: LoginReply,
    fields: Value,
}

impl TokenEndpoint {
    pub fn new(settings: &Settings, setup: &mut Setup) -> Result<Self, Mistake> {
        let url = settings.token_url.trim();
        let (address, target) = Address::split(url).at("token_url")?;
        let client_id = setup.identifier("client_id", &settings.client_id)?;
        let secret = settings.client_secret.as_ref().map(|source| setup.secret("client_secret", source)).transpose()?;
        let mut form = parameters(settings, setup)?;
        let audience = form
            .iter()
            .fold(Fingerprint::of(url).and(&client_id), |all, (name, value)| all.and(name).and(value.expose()));
        let proof = Proof::new(settings, &client_id, secret, &mut form, setup)?;
        let client_identity = setup.fingerprint();
        let client = setup.client("token_url", address)?;
        let client = if settings.has_a_grant() { client.careful(MIN_REFRESH_TIMEOUT) } else { client };
        Ok(Self {
            client_id,
            client_identity,
            audience,
            client,
            target,
            form,
            format: settings.token_format,
            proof: proof.into(),
        })
    }

    pub fn scope(&self) -> &str {
        self.form.get("scope").map(Secret::expose).unwrap_or_default()
    }

    /// For a request that may be sent any number of times.
    pub async fn ask(&self, grant: &[(&str, &str)], vendor: &dyn Vendor) -> Result<TokenReply, LoginError> {
        self.send(grant, true, true, vendor).await
    }

    /// For a request with a token or a code that may work only once.
    pub async fn spend(
        &self,
        grant: &[(&str, &str)],
        with_scope: bool,
        vendor: &dyn Vendor,
    ) -> Result<TokenReply, LoginError> {
        self.send(grant, with_scope, false, vendor).await
    }

    async fn send(
        &self,
        grant: &[(&str, &str)],
        with_scope: bool,
        is_repeatable: bool,
        vendor: &dyn Vendor,
    ) -> Result<TokenReply, LoginError> {
        let own = grant.iter().map(|(name, value)| ((*name).to_owned(), Secret::new(*value)));
        let form = own.chain(self.form.clone().into_iter().filter(|(name, _)| with_scope || name != "scope")).collect();
        let signer = Arc::new(TokenRequest { form, format: self.format, proof: self.proof.clone(), is_repeatable });
        let request = Request { method: Method::POST, ..Request::own(&self.target) };
        let mut reply =
            vendor.call(Login { request, signer, client: Some(self.client.clone()), is_repeatable }).await?;
        grant
            .iter()
            .filter(|(name, _)| matches!(*name, "refresh_token" | "code"))
            .for_each(|(_, value)| reply.secrets.add(&Secret::new(*value)));
        Ok(TokenReply { fields: fields(&reply.content), reply })
    }
}

/// A reply is JSON or a form, and its content type is often wrong. It may hold the only copy of the next refresh token,
/// so neither a warning before the JSON nor one broken field costs the rest.
fn fields(content: &[u8]) -> Value {
    let text = String::from_utf8_lossy(content);
    let text = text.trim_start_matches('\u{FEFF}').trim();
    let json = text.find('{').and_then(|start| text.get(start..)).unwrap_or_default();
    if let Some(Ok(fields)) = serde_json::Deserializer::from_str(json).into_iter::<BTreeMap<String, &RawValue>>().next()
    {
        let parsed =
            |(name, value): (String, &RawValue)| Some((name, serde_json::from_str::<Value>(value.get()).ok()?));
        return fields.into_iter().filter_map(parsed).collect();
    }
    let decoded = |part| String::from_utf8_lossy(&query::decode(part)).into_owned();
    let pairs = text.split('&').filter_map(|pair| pair.split_once('=')).filter(|_| !text.starts_with(['{', '<']));
    pairs.map(|(name, value)| (decoded(name), decoded(value))).collect()
}

fn parameters(settings: &Settings, setup: &mut Setup) -> Result<Form, Mistake> {
    let mut form = Form::new();
    form.extend((!settings.scope.0.is_empty()).then(|| ("scope".into(), Secret::new(settings.scope.0.join(" ")))));
    for (name, source) in &settings.params {
        if settings.has_a_grant() && matches!(&**name, "grant_type" | "refresh_token") {
            return Err("Countersign sets this itself, so leave it out").at(name).at("params");
        } else if name == "refresh_token" {
            setup.warn("in `params`, a refresh token that rotates is spent twice; set `refresh_token` in its place");
        }
        // A literal is a setting that errors may show, such as an audience, unless its name says otherwise.
        let is_setting =
            matches!(source, Source::Literal(_)) && !SECRET_PARAMETERS.iter().any(|word| name.ends_with(word));
        let value =
            if is_setting { setup.identifier(name, source).map(Secret::new) } else { setup.secret(name, source) };
        form.insert(name.clone(), value.at("params")?);
    }
    Ok(form)
}

impl Proof {
    fn new(
        settings: &Settings,
        id: &str,
        secret: Option<Secret>,
        form: &mut Form,
        setup: &mut Setup,
    ) -> Result<Self, Mistake> {
        let is_public = settings.has_a_grant() || settings.params.contains_key("grant_type");
        let method = settings.client_auth.unwrap_or(match (&secret, &settings.private_key) {
            (None, Some(_)) => ClientAuth::PrivateKeyJwt,
            (None, None) if is_public => ClientAuth::None,
            _ => ClientAuth::Basic,
        });
        if !matches!(method, ClientAuth::Basic) {
            form.insert("client_id".into(), Secret::new(id));
        }
        match (method, secret, &settings.private_key) {
            (ClientAuth::Basic, Some(secret), None) => {
                // Section 2.3.1 has both parts form-encoded first.
                let [id, secret] = [id, secret.expose()].map(|part| query::encode(part.as_bytes()).to_string());
                let authorization = basic(&id, &secret);
                setup.conceal(&Secret::new(authorization.trim_start_matches("Basic ")));
                Ok(Self::Basic(Secret::new(authorization)))
            }
            (ClientAuth::Body, Some(secret), None) => {
                form.insert("client_secret".into(), secret);
                Ok(Self::InForm)
            }
            (ClientAuth::None, None, None) => Ok(Self::InForm),
            (ClientAuth::PrivateKeyJwt, None, Some(source)) => {
                let key = setup.private_key("private_key", source)?;
                let header = match &settings.key_id {
                    Some(source) => json!({ "alg": key.algorithm(), "typ": "JWT", "kid": setup.identifier("key_id", source)? }),
                    None => json!({ "alg": key.algorithm(), "typ": "JWT" }),
                };
                Ok(Self::Assertion { key, header, claims: json!({ "iss": id, "sub": id, "aud": settings.token_url.trim() }) })
            }
            (ClientAuth::Basic | ClientAuth::Body, None, None) => Err(Mistake::missing_key("client_secret")),
            (ClientAuth::PrivateKeyJwt, _, None) => Err(Mistake::missing_key("private_key")),
            _ => Err("give `client_secret` for \"basic\" and \"body\", `private_key` for \"private_key_jwt\", and neither for \"none\"").at("client_auth"),
        }
    }
}

impl Scheme for TokenRequest {
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError> {
        let mut form: BTreeMap<&str, &str> =
            self.form.iter().map(|(name, value)| (name.as_str(), value.expose())).collect();
        let assertion;
        match &*self.proof {
            Proof::InForm => {}
            Proof::Basic(value) => {
                draft.set_header(header::AUTHORIZATION, value.expose().to_owned(), Exposure::Secret)?
            }
            Proof::Assertion { key, header, claims } => {
                let (mut claims, now) = (claims.as_object().cloned().unwrap_or_default(), draft.now.as_second());
                claims.extend(
                    [("jti", json!(hex(draft.nonce()?))), ("iat", json!(now)), ("exp", json!(now + ASSERTION_SECONDS))]
                        .map(|(name, value)| (name.into(), value)),
                );
                assertion = jwt(header, &claims.into(), |message| key.sign(key.algorithm(), false, message))
                    .map_err(SignError::Invalid)?;
                form.extend([
                    ("client_assertion_type", "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"),
                    ("client_assertion", &assertion),
                ]);
                draft.conceal(assertion.clone());
            }
        }
        let (kind, body) = match self.format {
            Format::Json => ("application/json", json!(form).to_string()),
            Format::Form => {
                let mut body = String::new();
                form.iter().for_each(|(name, value)| query::append(&mut body, name, value.as_bytes()));
                ("application/x-www-form-urlencoded", body)
            }
        };
        draft.request.headers.extend(
            [(header::CONTENT_TYPE, kind), (header::ACCEPT, "application/json")]
                .map(|(name, value)| (name, HeaderValue::from_static(value))),
        );
        draft.set_body(body.into(), Exposure::Secret);
        Ok(())
    }

    fn awaits_content(&self, reply: &ReplyView) -> bool {
        matches!(reply.status.as_u16(), 400 | 401 | 503)
    }

    fn judge(&self, reply: &ReplyView) -> Verdict {
        let content = fields(reply.content);
        match (reply.status.as_u16(), content.get("error").and_then(Value::as_str)) {
            (429, _) | (_, Some("slow_down")) => Verdict::RateLimited,
            // Only these tell an issuer that turned the request away from a gateway that lost the reply.
            (_, Some("temporarily_unavailable")) if !self.is_repeatable => Verdict::RateLimited,
            (503, _) if reply.headers.contains_key(header::RETRY_AFTER) => Verdict::RateLimited,
            (408 | 500.., _) | (_, Some("temporarily_unavailable" | "server_error")) => Verdict::Unavailable,
            (_, Some("invalid_client")) if matches!(*self.proof, Proof::Assertion { .. }) => Verdict::Refused,
            _ => Verdict::by_convention(reply),
        }
    }

    fn profile(&self) -> Profile<'_> {
        Profile {
            signs_slowly: matches!(&*self.proof, Proof::Assertion { key, .. } if key.is_slow()),
            ..Profile::DEFAULT
        }
    }
}

impl TokenReply {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.fields.get(name).and_then(Value::as_str).filter(|text| !text.is_empty())
    }

    /// Some issuers give a number, or an object with a message.
    pub fn error(&self) -> Option<String> {
        match self.fields.get("error")? {
            Value::String(word) => Some(word.clone()).filter(|word| !word.is_empty()),
            Value::Number(code) => Some(code.to_string()).filter(|code| code != "0"),
            error => Some(error.as_object()?.get("message").and_then(Value::as_str).unwrap_or("an error").to_owned()),
        }
    }

    pub fn refusal(&self) -> LoginError {
        let description = self.text("error_description").or(self.text("message")).map(str::to_owned);
        self.reply.refusal(&self.error().into_iter().chain(description).collect::<Vec<_>>().join(": "))
    }

    pub fn access_token(&self) -> Result<Issued, LoginError> {
        let token =
            self.text("access_token").filter(|_| self.reply.status.is_success()).ok_or_else(|| self.refusal())?;
        if let Some(kind) = NOT_BEARER
            .iter()
            .find(|it| self.text("token_type").is_some_and(|kind| kind.trim().eq_ignore_ascii_case(it)))
        {
            return Err(LoginError::Refused(format!("the token's type is {kind}, and only bearer tokens can be used")));
        }
        Issued::token(token.to_owned(), self.fields.get("expires_in").and_then(Issued::seconds))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_found_in_a_reply_that_is_damaged_elsewhere() {
        for reply in
            [r#"{"name":"\ud83d","refresh_token":"next"}"#, "<b>Warning</b>\n{\"refresh_token\":\"next\"}\n<br>"]
        {
            assert_eq!(fields(reply.as_bytes())["refresh_token"], "next", "{reply}");
        }
    }
}
