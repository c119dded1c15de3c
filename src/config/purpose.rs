//! What the configuration is read for, and what follows from that for the forward proxy.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, OnceLock},
};

use super::route::RouteConfig;
use crate::{
    forward_proxy::{Authority, ForwardProxy},
    secret::Secret,
    settings::{At, Mistake, Sources},
};

#[derive(Clone, Default)]
pub enum Purpose {
    /// Nothing is written.
    #[default]
    Inspect,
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
}

impl Purpose {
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
            (Self::Run(private), ..) => {
                let (certificate, key) = Authority::generate(&hosts)?;
                let new = Authority::open(&certificate, &key)?;
                proxy.authority = Some(private.authority.get_or_init(|| new).clone());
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
