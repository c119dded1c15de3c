//! Files and environment in, valid types out.

mod document;
mod environment;
mod limits;
mod listen;
mod loader;
mod route;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

pub use document::ConfigError;
pub use limits::Limits;
pub use listen::Listen;
pub use loader::Loader;
pub use route::RouteConfig;

use self::route::RouteSettings;
use crate::{
    access::{Access, CallerSettings, HostName, Origin},
    logging::LogSettings,
    settings::List,
    state::{State, StateSettings},
};

/// Countersign's configuration.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "Countersign")]
struct Settings {
    /// Where callers connect: an address and port, or `unix:` and a path.
    listen: Listen,
    /// A second address, which serves only /-/….
    admin_listen: Option<Listen>,
    /// Consent to a `listen` beyond loopback while there are no callers.
    allow_anonymous: bool,
    /// Names with a dot by which callers without a token reach the proxy.
    allowed_hosts: List<HostName>,
    /// Origins of web pages that may call.
    allowed_origins: List<Origin>,
    log: LogSettings,
    state: StateSettings,
    limits: Limits,
    /// Once there is a caller, every request needs a token.
    callers: BTreeMap<String, CallerSettings>,
    routes: BTreeMap<String, RouteSettings>,
}

pub struct Config {
    pub listeners: Listeners,
    pub log: LogSettings,
    pub state: State,
    pub limits: Limits,
    pub access: Access,
    pub routes: Vec<RouteConfig>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Listeners {
    pub main: Listen,
    /// `listen`, which `--listen` may have overridden.
    pub written: Listen,
    pub admin: Option<Listen>,
}

pub fn schema() -> schemars::Schema {
    schemars::schema_for!(Settings)
}
