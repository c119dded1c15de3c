//! A route at run time: its settings, and what it has learned about its vendor.

use std::sync::Arc;

use super::{clock::Clock, single_flight::SingleFlight};
use crate::{
    config::RouteConfig, credentials::CredentialCache, message::Request, telemetry::RouteMetrics, throttle::Throttle,
};

pub struct Route {
    pub config: RouteConfig,
    pub learned: Arc<Learned>,
    pub cache: Option<Arc<CredentialCache>>,
    pub metrics: RouteMetrics,
}

/// This outlives a reload that keeps the route's name and upstream.
#[derive(Default)]
pub struct Learned {
    pub throttle: Throttle,
    pub clock: Clock,
    pub time_check: SingleFlight,
    pub credential_check: SingleFlight,
}

impl Route {
    pub fn own_request(&self, target: &str) -> Request {
        let mut request = Request::own(&self.config.client.address.path_to(target));
        request.headers.extend(self.config.headers.iter().cloned());
        request
    }
}
