//! What the configuration is read for, and what follows from that for the forward proxy.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, OnceLock},
    time::Duration,
};

use super::route::RouteConfig;
use crate::{
    forward_proxy::{Authority, ForwardProxy, Witness},
    secret::Secret,
    settings::{At, Mistake, Sources},
};

#[derive(Clone, Default)]
pub enum Purpose {
    /// Nothing is written.
    #[default]
    Inspect,
    /// As `Inspect`, for a look at one route. Another's missing credential is no mistake.
    Sign,
    /// A CA that is missing is made.
    Serve,
    /// A forward proxy for one command, with a caller and a CA of its own in place of the configured ones.
    Run(Arc<Private>),
}

pub struct Private {
    pub token: Secret,
    pub only_routes: bool,
    /// Made at the first load, and never written.
    pub authority: OnceLock<Arc<Authority>>,
    pub witness: Arc<Witness>,
    /// The routes that lacked a credential at the first load. Any other keeps its old one through a reload that finds none.
    incomplete: OnceLock<BTreeSet<String>>,
}

impl Private {
    pub fn new(token: Secret, only_routes: bool) -> Arc<Self> {
        let (authority, witness, incomplete) = Default::default();
        Arc::new(Self { token, only_routes, authority, witness, incomplete })
    }
}

impl Purpose {
    pub(super) fn lets_lack_credentials(&self, route: &str) -> bool {
        match self {
            Self::Inspect | Self::Serve => false,
            Self::Sign => true,
            Self::Run(private) => private.incomplete.get().is_none_or(|routes| routes.contains(route)),
        }
    }

    /// A person is waiting for a command, while a server may have started before the service that it calls.
    pub(super) fn name_patience(&self) -> Option<Duration> {
        matches!(self, Self::Run(_)).then_some(Duration::from_secs(2))
    }

    /// For a configuration with no mistake left, since a CA is made for the routes that there are.
    pub(super) fn complete(
        &self,
        proxy: &mut ForwardProxy,
        routes: &[RouteConfig],
        sources: &mut Sources,
    ) -> Result<(), Mistake> {
        let hosts: BTreeSet<&str> = routes.iter().flat_map(RouteConfig::intercepted_hosts).collect();
        let hosts: Vec<String> = hosts.into_iter().map(str::to_owned).collect();
        match (self, &proxy.authority, &proxy.files) {
            (Self::Serve, None, Some(files)) => proxy.authority = files.make(&hosts, sources)?,
            (Self::Run(private), ..) if private.authority.get().is_some() => {
                proxy.authority = private.authority.get().cloned()
            }
            (Self::Run(private), ..) => {
                let incomplete = routes.iter().filter(|route| route.missing.is_some());
                private.incomplete.get_or_init(|| incomplete.map(|route| route.name.clone()).collect());
                let new = Authority::for_one_command(&hosts)?;
                proxy.authority = Some(private.authority.get_or_init(|| new).clone());
                // It was made for these very hosts.
                return Ok(());
            }
            _ => {}
        }
        proxy.uncovered = proxy.authority.as_ref().and_then(|authority| authority.uncovered(&hosts));
        Ok(())
    }
}

/// A forward proxy tells routes apart by host and base path alone.
pub fn refuse_ties(routes: &[RouteConfig]) -> Result<(), Mistake> {
    let mut served = HashMap::new();
    for route in routes {
        let upstream = &route.client.address;
        for host in route.intercepted_hosts() {
            let other = served.insert((host, upstream.port(), upstream.base()), &route.name);
            if let Some(other) = other.filter(|other| **other != route.name) {
                return Err(format!(
                    "the route `{other}` serves {host} at the same base path, so a forward proxy cannot choose; set `intercept = false` on one"
                )).at(&route.name);
            }
        }
    }
    Ok(())
}
