//! A route at run time: its settings, and what it has learned about its vendor.

use std::{borrow::Cow, num::NonZeroUsize, sync::Arc};

use lru::LruCache;
use parking_lot::Mutex;

use super::{capacity::Capacity, clock::Clock, quota::Quota, single_flight::SingleFlight};
use crate::{
    account::Account,
    config::RouteConfig,
    message::Request,
    redact::Secrets,
    signing::{Addition, Exposure, Place},
    state::Store,
    telemetry::{RecentRefusals, Refuser, RouteMetrics},
    upstream::{Address, Client},
};

/// A route keeps connections to this many of its `hosts`, those used last.
const MAX_FURTHER_HOSTS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(127);

pub struct Route {
    pub config: RouteConfig,
    pub quota: Arc<Quota>,
    pub learned: Arc<Learned>,
    pub account: Option<Arc<Account>>,
    pub state: Store,
    pub metrics: RouteMetrics,
    pub capacity: Arc<Capacity>,
    pub(super) further_hosts: Mutex<Option<LruCache<String, Client>>>,
}

/// This outlives a reload that keeps the route's upstream, and its name or its keys.
#[derive(Default)]
pub struct Learned {
    pub clock: Clock,
    pub refusals: RecentRefusals,
    pub time_check: SingleFlight,
    pub credential_check: SingleFlight,
}

impl Route {
    pub fn count_refusal(&self, by: Refuser) {
        self.metrics.count_refusal(by);
        self.learned.refusals.add(by);
    }

    /// For the upstream's host, or one of `hosts`.
    pub fn client_for(&self, origin: &Address) -> Result<Cow<'_, Client>, &'static str> {
        let own = &self.config.client;
        if origin.host() == own.address.host() {
            return Ok(Cow::Borrowed(own));
        }
        let mut clients = self.further_hosts.lock();
        let clients = clients.get_or_insert_with(|| LruCache::new(MAX_FURTHER_HOSTS));
        clients.try_get_or_insert_ref(origin.host(), || own.to_host(origin)).cloned().map(Cow::Owned)
    }

    /// All that callers must not see, with what signing added to one request.
    pub fn secrets(&self, additions: &[Addition]) -> Secrets {
        let mut secrets = self.config.secrets.clone();
        self.account.iter().for_each(|account| account.add_secrets_to(&mut secrets));
        for Addition { place, value, .. } in additions.iter().filter(|it| it.exposure > Exposure::Public) {
            match place {
                Place::Header(_) => secrets.add_header(value.clone()),
                Place::Parameter(_) | Place::Body => secrets.add_bytes(value.clone()),
            }
        }
        secrets
    }

    /// Gives one of Countersign's own requests the upstream's base path and the route's headers.
    pub fn under_upstream(&self, mut request: Request) -> Request {
        request.path = self.config.client.address.path_to(&request.path);
        request.headers.extend(self.config.headers.iter().cloned());
        request
    }
}
