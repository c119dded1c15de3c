//! The reply of `/-/status`.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Route;
use crate::state::State;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// Absent unless Redis is configured.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redis_connected: Option<bool>,
    pub routes: Vec<RouteStatus>,
}

#[derive(Serialize, Deserialize)]
pub struct RouteStatus {
    pub name: String,
    pub prefix: String,
    pub scheme: String,
    pub upstream: String,
    pub state: Condition,
    pub paused_seconds: f64,
    pub rate_limit: Vec<String>,
    /// Set while refusals hold the route back.
    pub pace_per_second: Option<f64>,
    pub queue_depth: usize,
    pub session_age_seconds: Option<i64>,
    pub clock_offset_seconds: f64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    Ready,
    Paced,
    Paused,
    LoginFailed,
}

impl Status {
    pub(super) fn of(routes: &[Arc<Route>], state: &State) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            redis_connected: if let State::Redis(link) = state { Some(link.is_up()) } else { None },
            routes: routes.iter().map(|route| RouteStatus::of(route)).collect(),
        }
    }
}

impl RouteStatus {
    fn of(Route { config, learned, keeper, .. }: &Route) -> Self {
        let throttle = learned.throttle.snapshot();
        let state = if !throttle.pause_left.is_zero() {
            Condition::Paused
        } else if keeper.as_ref().is_some_and(|keeper| keeper.last_login_failed()) {
            Condition::LoginFailed
        } else if throttle.pace.is_some() || throttle.waiting > 0 {
            Condition::Paced
        } else {
            Condition::Ready
        };
        let lease = keeper.as_ref().and_then(|keeper| keeper.held());
        Self {
            name: config.name.clone(),
            prefix: config.shown_prefix().to_owned(),
            scheme: config.scheme_name.to_owned(),
            upstream: config.client.address.to_string(),
            state,
            paused_seconds: throttle.pause_left.as_secs_f64(),
            rate_limit: config.rate_limit.iter().map(ToString::to_string).collect(),
            pace_per_second: throttle.pace,
            queue_depth: throttle.waiting,
            session_age_seconds: lease.map(|lease| Timestamp::now().duration_since(lease.obtained_at).as_secs().max(0)),
            clock_offset_seconds: learned.clock.offset_seconds(),
        }
    }
}
