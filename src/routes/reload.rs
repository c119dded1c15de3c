//! What the routes of a new configuration inherit, from the previous one and from each other.

use std::{collections::HashMap, sync::Arc};

use super::route::Route;
use crate::{
    config::RouteConfig,
    credentials::CredentialCache,
    secret::Fingerprint,
    state::{SessionStore, State},
    telemetry::Metrics,
};

pub struct Reload<'a> {
    routes: HashMap<&'a str, &'a Route>,
    caches: HashMap<Fingerprint, Arc<CredentialCache>>,
}

impl<'a> Reload<'a> {
    pub fn new(previous: &'a [Arc<Route>], state_is_the_same: bool) -> Self {
        let with_cache = |route: &Arc<Route>| Some((login_account(&route.config)?, route.cache.clone()?));
        Self {
            routes: previous.iter().map(|route| (route.config.name.as_str(), &**route)).collect(),
            caches: previous.iter().filter(|_| state_is_the_same).filter_map(with_cache).collect(),
        }
    }

    pub fn route(&mut self, config: RouteConfig, state: &State, metrics: &Metrics) -> Arc<Route> {
        let origin = |config: &RouteConfig| config.client.address.origin();
        let previous = self.routes.get(config.name.as_str()).filter(|old| origin(&old.config) == origin(&config));
        let learned = previous.map(|old| old.learned.clone()).unwrap_or_default();
        learned.throttle.configure(config.rate_limit.clone(), state.ledger(config.account));

        let cache = config.issuer.clone().zip(login_account(&config)).map(|(issuer, account)| {
            let store = if issuer.may_be_stored() { state.sessions(account) } else { SessionStore::Nowhere };
            let known = self.caches.entry(account).and_modify(|cache| cache.replace_issuer(issuer.clone()));
            known.or_insert_with(|| CredentialCache::new(issuer, store)).clone()
        });
        Arc::new(Route { metrics: metrics.for_route(&config.name), config, learned, cache })
    }
}

fn login_account(config: &RouteConfig) -> Option<Fingerprint> {
    Some(config.issuer.as_ref()?.account().and(config.client.address.to_string()))
}
