//! Describes the routes for `/-/status`.

use std::sync::Arc;

use jiff::Timestamp;

use super::route::Route;
use crate::{
    state::State,
    telemetry::{Condition, RouteStatus, Status},
};

pub fn status(routes: &[Arc<Route>], state: &State) -> Status {
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        redis_connected: if let State::Redis(link) = state { Some(link.is_up()) } else { None },
        routes: routes.iter().map(|route| route_status(route)).collect(),
    }
}

fn route_status(Route { config, quota, learned, cache, metrics, .. }: &Route) -> RouteStatus {
    let throttle = quota.account.snapshot();
    let state = if !throttle.pause_left.is_zero() {
        Condition::Paused
    } else if cache.as_ref().is_some_and(|cache| cache.last_login_failed()) {
        Condition::LoginFailed
    } else if throttle.pace.is_some() || metrics.queue_depth() > 0 {
        Condition::Paced
    } else {
        Condition::Ready
    };
    let lease = cache.as_ref().and_then(|cache| cache.held());
    RouteStatus {
        name: config.name.clone(),
        prefix: config.shown_prefix().to_owned(),
        scheme: config.scheme_name.to_owned(),
        upstream: config.client.address.to_string(),
        state,
        paused_seconds: throttle.pause_left.as_secs_f64(),
        rate_limit: config.rate_limit.iter().map(ToString::to_string).collect(),
        pace_per_second: throttle.pace,
        queue_depth: metrics.queue_depth(),
        session_age_seconds: lease.map(|lease| Timestamp::now().duration_since(lease.obtained_at).as_secs().max(0)),
        clock_offset_seconds: learned.clock.offset_seconds(),
    }
}
