//! A route at run time: its settings, and what it has learned about its vendor.

use std::sync::Arc;

use super::{capacity::Capacity, clock::Clock, quota::Quota, single_flight::SingleFlight};
use crate::{
    config::RouteConfig,
    credentials::CredentialCache,
    message::Request,
    redact::Secrets,
    signing::{Addition, Exposure, Place},
    telemetry::RouteMetrics,
};

pub struct Route {
    pub config: RouteConfig,
    pub quota: Arc<Quota>,
    pub learned: Arc<Learned>,
    pub cache: Option<Arc<CredentialCache>>,
    pub metrics: RouteMetrics,
    pub capacity: Arc<Capacity>,
}

/// This outlives a reload that keeps the route's upstream, and its name or its keys.
#[derive(Default)]
pub struct Learned {
    pub clock: Clock,
    pub time_check: SingleFlight,
    pub credential_check: SingleFlight,
}

impl Route {
    /// All that callers must not see, with what signing added to one request.
    pub fn secrets(&self, additions: &[Addition]) -> Secrets {
        let mut secrets = self.config.secrets.clone();
        self.cache.iter().for_each(|cache| cache.add_secrets_to(&mut secrets));
        for Addition { place, value, .. } in additions.iter().filter(|it| it.exposure > Exposure::Public) {
            match place {
                Place::Header(_) => secrets.add_header(value.clone()),
                Place::Parameter(_) => secrets.add_bytes(value.clone()),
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
