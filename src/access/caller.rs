use std::{borrow::Cow, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD};
use http::{HeaderMap, HeaderName, header, request::Parts};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{denial::Denial, rule::Rule};
use crate::{
    message::headers,
    secret::{Fingerprint, Secret},
    settings::{List, Mistake, Source, Sources},
};

pub const TOKEN_HEADER: HeaderName = HeaderName::from_static("countersign-token");

/// Some frameworks route by these in place of the path.
const PATH_OVERRIDES: [&str; 2] = ["x-original-url", "x-rewrite-url"];

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CallerSettings {
    token: Source,
    /// What the caller may call. Without this key, everything.
    allow: Option<List<Rule>>,
}

pub struct Caller {
    pub name: String,
    pub token: Secret,
    /// Digests have one length, so comparing them reveals not even the token's length.
    digest: Fingerprint,
    allow: Option<Vec<Rule>>,
}

impl CallerSettings {
    pub fn build(self, name: &str, sources: &mut Sources) -> Result<Caller, Mistake> {
        let token = Secret::new(sources.secret("token", &self.token)?.expose().trim());
        if token.expose().is_empty() {
            return Err(Mistake::new("the token is blank").at("token"));
        }
        let (digest, allow) = (Fingerprint::of(token.expose()), self.allow.map(|rules| rules.0));
        Ok(Caller { name: name.to_owned(), token, digest, allow })
    }
}

impl Caller {
    pub fn has_token_of(&self, other: &Self) -> bool {
        self.digest == other.digest
    }

    pub fn authorize(&self, request: &Parts) -> Result<(), Denial> {
        let Some(rules) = &self.allow else { return Ok(()) };
        let allows = |method| rules.iter().any(|rule| rule.allows(&method, request.uri.path()));
        if !allows(request.method.clone()) {
            return Err(Denial::Forbidden("no `allow` rule of this caller covers this method and path"));
        }
        let mut overrides = headers::method_overrides(&request.headers, request.uri.query().unwrap_or_default());
        if !overrides.all(|method| method.is_some_and(allows)) {
            return Err(Denial::Forbidden("no `allow` rule of this caller covers the overriding method"));
        }
        if request.headers.keys().any(|name| PATH_OVERRIDES.iter().any(|it| headers::is_spelling_of(name, it))) {
            return Err(Denial::Forbidden("a caller with `allow` rules may not send X-Original-URL or X-Rewrite-URL"));
        }
        Ok(())
    }
}

pub(super) fn find<'a>(callers: &'a [Arc<Caller>], headers: &HeaderMap) -> Result<&'a Arc<Caller>, Denial> {
    let token = presented(headers).ok_or(Denial::Unauthenticated(
        "send a caller's token: as `Authorization: Bearer`, as the Basic password, or in `Countersign-Token`",
    ))?;
    let digest = Fingerprint::of(token);
    // Every caller is compared, so that the time does not tell which one matched.
    let found =
        callers.iter().fold(None, |found, caller| if caller.digest.matches(digest) { Some(caller) } else { found });
    found.ok_or(Denial::Unauthenticated("this token belongs to no caller; compare it with `[callers]`"))
}

fn presented(headers: &HeaderMap) -> Option<Cow<'_, [u8]>> {
    if let Some(token) = headers.get(TOKEN_HEADER) {
        return Some(token.as_bytes().into());
    }
    let (scheme, value) = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("basic") {
        let pair = STANDARD.decode(value.trim()).ok()?;
        return Some(pair.splitn(2, |byte| *byte == b':').nth(1)?.to_vec().into());
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| value.trim().as_bytes().into())
}
