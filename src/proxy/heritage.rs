//! What the routes of a new configuration inherit, from the previous one and from each other.

use std::{collections::HashMap, sync::Arc};

use super::{Route, metrics::Metrics};
use crate::{
    config::RouteConfig,
    schemes::renewal::Keeper,
    secret::Fingerprint,
    state::{SessionStore, State},
};

pub struct Heritage<'a> {
    routes: HashMap<&'a str, &'a Route>,
    keepers: HashMap<Fingerprint, Arc<Keeper>>,
}

impl<'a> Heritage<'a> {
    pub fn new(previous: &'a [Arc<Route>], state_is_the_same: bool) -> Self {
        let with_keeper = |route: &Arc<Route>| Some((login_account(&route.config)?, route.keeper.clone()?));
        Self {
            routes: previous.iter().map(|route| (route.config.name.as_str(), &**route)).collect(),
            keepers: previous.iter().filter(|_| state_is_the_same).filter_map(with_keeper).collect(),
        }
    }

    pub fn route(&mut self, config: RouteConfig, state: &State, metrics: &Metrics) -> Arc<Route> {
        let origin = |config: &RouteConfig| config.client.address.origin();
        let previous = self.routes.get(config.name.as_str()).filter(|old| origin(&old.config) == origin(&config));
        let learned = previous.map(|old| old.learned.clone()).unwrap_or_default();
        learned.throttle.configure(config.rate_limit.clone(), state.ledger(config.account));

        let keeper = config.scheme.issuer().zip(login_account(&config)).map(|(issuer, account)| {
            let store = if issuer.may_be_stored() { state.sessions(account) } else { SessionStore::Nowhere };
            let known = self.keepers.entry(account).and_modify(|keeper| keeper.replace_issuer(issuer.clone()));
            known.or_insert_with(|| Keeper::new(issuer, store)).clone()
        });
        Arc::new(Route { metrics: metrics.for_route(&config.name), config, learned, keeper })
    }
}

fn login_account(config: &RouteConfig) -> Option<Fingerprint> {
    Some(config.scheme.issuer()?.account().and(config.client.address.to_string()))
}
