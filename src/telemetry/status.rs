//! The reply of `/-/status`.

use serde::{Deserialize, Serialize};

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
