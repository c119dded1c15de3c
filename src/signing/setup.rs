use super::private_key::PrivateKey;
use crate::{
    redact::Secrets,
    secret::Secret,
    settings::{At, Mistake, Source, Sources},
    state::Sealing,
    upstream::{Clients, Transport},
};

/// What a scheme is built with.
pub struct Setup<'a, 'e> {
    pub sources: &'a mut Sources<'e>,
    pub clients: &'a mut Clients,
    pub transport: &'a Transport,
    /// Gathers the route's secrets, which replies, errors and `sign` mask.
    pub secrets: &'a mut Secrets,
    /// The names, in lower case, of the route's headers that are written as credentials.
    pub secret_headers: Vec<String>,
    /// Whether the route has `hosts`.
    pub serves_further_hosts: bool,
    pub route_name: &'a str,
    pub sealing: &'a Sealing,
}

impl Setup<'_, '_> {
    pub fn secret(&mut self, key: &str, source: &Source) -> Result<Secret, Mistake> {
        self.sources.secret(key, source).inspect(|secret| self.secrets.add(secret))
    }

    /// For a key that only some forms of a scheme need.
    pub fn required(&mut self, key: &str, source: Option<&Source>) -> Result<Secret, Mistake> {
        self.secret(key, source.ok_or_else(|| Mistake::missing_key(key))?)
    }

    /// A name or an id: read like a secret, but sent in the clear and shown by `sign`.
    pub fn identifier(&mut self, key: &str, source: &Source) -> Result<String, Mistake> {
        Ok(self.sources.secret(key, source)?.expose().to_owned())
    }

    pub fn required_identifier(&mut self, key: &str, source: Option<&Source>) -> Result<String, Mistake> {
        self.identifier(key, source.ok_or_else(|| Mistake::missing_key(key))?)
    }

    /// A bearer token, without the `Bearer ` that people paste with it.
    pub fn bearer_token(&mut self, source: &Source) -> Result<Secret, Mistake> {
        let given = self.sources.secret("token", source)?;
        let pasted = given.expose().split_once(' ').filter(|(word, _)| word.eq_ignore_ascii_case("bearer"));
        let token = pasted.map_or_else(|| given.clone(), |(_, token)| Secret::new(token.trim_start()));
        self.secrets.add(&token);
        Ok(token)
    }

    pub fn private_key(&mut self, key: &str, source: &Source) -> Result<PrivateKey, Mistake> {
        PrivateKey::parse(&self.sources.document(key, source)?).at(key)
    }

    /// A name for Basic authentication.
    pub fn username(&mut self, source: &Source) -> Result<String, Mistake> {
        let name = Some(self.identifier("username", source)?).filter(|name| !name.contains(':'));
        name.ok_or("Basic authentication allows no `:` in a user name").at("username")
    }
}
