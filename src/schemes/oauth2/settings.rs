use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::settings::{List, Source};

/// OAuth 2, with client credentials.
/// To act for a person, add `auth.authorize_url`, and run `countersign login` with the route's name.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub token_url: String,
    pub client_id: Source,
    pub client_secret: Option<Source>,
    /// One string with spaces, or a list.
    #[serde(default)]
    pub scope: List<String>,
    /// More parameters for the token request, such as `audience`.
    #[serde(default)]
    pub params: BTreeMap<String, Source>,
    /// How the client proves itself. The default follows from the keys that are given.
    pub client_auth: Option<ClientAuth>,
    pub private_key: Option<Source>,
    pub key_id: Option<Source>,
    /// How the token request is written.
    #[serde(default)]
    pub token_format: Format,
    /// The first refresh token. Those that replace it are stored.
    pub refresh_token: Option<Source>,
    /// After an unclear outcome, `true` never sends the refresh token again, and `false` lets any replica do so at once.
    pub rotates: Option<bool>,
    /// The page at which `countersign login` has a person consent.
    pub authorize_url: Option<String>,
    /// A loopback URL, for an issuer that wants the registered one exactly.
    pub redirect_uri: Option<String>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ClientAuth {
    Basic,
    Body,
    PrivateKeyJwt,
    None,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Form,
    Json,
}

impl Settings {
    pub fn has_a_grant(&self) -> bool {
        self.refresh_token.is_some() || self.authorize_url.is_some()
    }
}
