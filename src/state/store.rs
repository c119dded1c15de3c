//! Where state is kept.

use std::{path::PathBuf, sync::Arc};

use schemars::JsonSchema;
use serde::Deserialize;

use super::{
    ledger::Ledger,
    link::Link,
    sealing::Sealing,
    session::SessionStore,
    topology::{SentinelSettings, Topology},
};
use crate::{
    secret::Fingerprint,
    settings::{At, Mistake, Source, Sources},
};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StateSettings {
    /// The folder that keeps sessions. The default is the user's state folder.
    dir: Option<PathBuf>,
    /// A redis:// or rediss:// URL, through which replicas share sessions, limits and pauses. It overrides `dir`.
    redis: Option<Source>,
    /// In place of `redis`, the master that these sentinels name.
    redis_sentinel: Option<SentinelSettings>,
    /// Encrypts the refresh tokens that `countersign login` gets.
    key: Option<Source>,
}

#[derive(Clone)]
pub enum Store {
    Memory,
    Folder(PathBuf),
    Redis(Arc<Link>),
}

impl StateSettings {
    pub fn build(&self, sources: &mut Sources) -> Result<(Store, Sealing), Mistake> {
        let key = self.key.as_ref().map(|key| sources.secret("key", key)).transpose()?;
        let place = self.place(sources)?;
        let is_required = matches!(place, Store::Redis(_));
        Ok((place, Sealing { key, is_required }))
    }

    fn place(&self, sources: &mut Sources) -> Result<Store, Mistake> {
        sources.fingerprint = Fingerprint::default();
        let topology = match (&self.redis, &self.redis_sentinel) {
            (Some(_), Some(_)) => return Err("give this or `redis`, and not both").at("redis_sentinel"),
            (Some(url), None) => Some(Topology::of_url(sources.secret("redis", url)?.expose()).at("redis")?),
            (None, Some(settings)) => Some(Topology::of_sentinels(settings, sources).at("redis_sentinel")?),
            (None, None) => None,
        };
        if let Some(topology) = topology {
            return Ok(Store::Redis(Link::new(topology, sources.fingerprint)));
        }
        let under = |variable, rest| sources.any_variable(&[variable]).map(|folder| PathBuf::from(folder).join(rest));
        let folder = (self.dir.as_ref().map(|dir| sources.path(dir)))
            .or_else(|| under("XDG_STATE_HOME", "countersign"))
            .or_else(|| under("HOME", ".local/state/countersign"));
        Ok(folder.map_or(Store::Memory, Store::Folder))
    }
}

impl Store {
    pub fn is_same_place(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Memory, Self::Memory) => true,
            (Self::Folder(one), Self::Folder(other)) => one == other,
            (Self::Redis(one), Self::Redis(other)) => one.identity == other.identity,
            _ => false,
        }
    }

    pub fn sessions(&self, account: Fingerprint) -> SessionStore {
        match self {
            Self::Memory => SessionStore::Nowhere,
            Self::Folder(folder) => SessionStore::File(folder.join(format!("session-{account}.json"))),
            Self::Redis(link) => SessionStore::Redis(link.clone(), account),
        }
    }

    pub fn ledger(&self, account: Fingerprint) -> Option<Arc<Ledger>> {
        match self {
            Self::Redis(link) => Some(Arc::new(Ledger::new(link.clone(), account))),
            Self::Memory | Self::Folder(_) => None,
        }
    }
}
