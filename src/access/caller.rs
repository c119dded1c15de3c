use std::sync::Arc;

use http::request::Parts;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{denial::Denial, rule::Rule, token};
use crate::{
    message::{Request, headers, method},
    secret::{Fingerprint, Secret},
    settings::{List, Mistake, Source, Sources},
    throttle::{Limit, RateLimits},
};

/// Some frameworks route by these in place of the path.
const PATH_OVERRIDES: [&str; 2] = ["x-original-url", "x-rewrite-url"];

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CallerSettings {
    token: Option<Source>,
    /// A URI or DNS name in the caller's certificate, which then needs no token.
    certificate: Option<String>,
    /// Limits on this caller, over all routes and replicas.
    #[serde(default)]
    rate_limit: List<Limit>,
    /// What the caller may call. Without this key, everything.
    allow: Option<List<Rule>>,
}

pub struct Caller {
    pub name: String,
    pub token: Option<Secret>,
    pub certificate: Option<String>,
    pub rate_limit: RateLimits,
    /// Digests have one length, so comparing them reveals not even the token's length.
    digest: Option<Fingerprint>,
    allow: Option<Vec<Rule>>,
}

impl CallerSettings {
    pub fn build(self, name: &str, sources: &mut Sources) -> Result<Caller, Mistake> {
        let token = self
            .token
            .map(|source| sources.secret("token", &source))
            .transpose()?
            .map(|it| Secret::new(it.expose().trim()));
        match (&token, &self.certificate) {
            (Some(token), _) if token.expose().is_empty() => return Err(Mistake::new("the token is blank").at("token")),
            (_, Some(name)) if name.is_empty() || name.contains([' ', '*']) => {
                return Err(Mistake::new("write one URI or DNS name, with no wildcard").at("certificate"));
            }
            (None, None) => return Err(Mistake::missing_key("token")),
            _ => {}
        }
        let certificate =
            self.certificate.map(|name| if name.contains(':') { name } else { name.to_ascii_lowercase() });
        let (rate_limit, allow) = (self.rate_limit.0.into_iter().collect(), self.allow.map(|rules| rules.0));
        Ok(Caller { certificate, rate_limit, allow, ..Caller::new(name, token) })
    }
}

impl Caller {
    /// One who may call anything.
    pub fn new(name: &str, token: Option<Secret>) -> Self {
        let digest = token.as_ref().map(|token| Fingerprint::of(token.expose()));
        Self { name: name.to_owned(), digest, token, certificate: None, rate_limit: RateLimits::default(), allow: None }
    }

    pub fn scrub(&self, request: &mut Request) {
        self.token.iter().for_each(|own| token::scrub(request, own.expose()));
    }

    /// Whether it still has the token and the certificate that `old` had before a reload.
    pub fn keeps_the_credentials_of(&self, old: &Self) -> bool {
        (old.digest.is_none() || self.digest == old.digest)
            && (old.certificate.is_none() || self.certificate == old.certificate)
    }

    pub fn has_rules(&self) -> bool {
        self.allow.is_some()
    }

    pub fn has_token_of(&self, other: &Self) -> bool {
        self.digest.is_some() && self.digest == other.digest
    }

    /// `host` is the one that a forward proxy was asked for. `prefixed` is the path by prefix, if one leads to the same place.
    pub fn authorize(&self, request: &Parts, host: Option<&str>, prefixed: Option<&str>) -> Result<(), Denial> {
        let Some(rules) = &self.allow else { return Ok(()) };
        let allows = |method| {
            rules.iter().any(|rule| match &rule.host {
                Some(pattern) => {
                    host.is_some_and(|host| pattern.matches(host)) && rule.allows(&method, request.uri.path())
                }
                None => prefixed.is_some_and(|path| rule.allows(&method, path)),
            })
        };
        if !allows(request.method.clone()) {
            return Err(Denial::Forbidden(match prefixed {
                Some(_) => "no `allow` rule of this caller covers this method and path",
                None => {
                    "no `allow` rule of this caller names this host, method and path, as \"GET host.example.com/**\" would"
                }
            }));
        }
        let mut overrides = method::overrides(&request.headers, request.uri.query().unwrap_or_default());
        if !overrides.all(|method| method.is_some_and(allows)) {
            return Err(Denial::Forbidden("no `allow` rule of this caller covers the overriding method"));
        }
        if request.headers.keys().any(|name| PATH_OVERRIDES.iter().any(|it| headers::is_spelling_of(name, it))) {
            return Err(Denial::Forbidden("a caller with `allow` rules may not send X-Original-URL or X-Rewrite-URL"));
        }
        Ok(())
    }
}

/// Every caller is compared, so that the time does not tell which one matched.
pub(super) fn find(callers: &[Arc<Caller>], digest: Fingerprint) -> Option<&Arc<Caller>> {
    callers.iter().fold(
        None,
        |found, caller| if caller.digest.is_some_and(|own| own.matches(digest)) { Some(caller) } else { found },
    )
}
