//! The reply of `/-/status`.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// Absent unless Redis is configured.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub redis_connected: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<usize>,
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
    /// An older proxy sends none of the rest.
    #[serde(default)]
    pub limits: Vec<LimitUse>,
    #[serde(default)]
    pub recent_refusals: Refusals,
    #[serde(default)]
    pub traffic: Served,
    #[serde(default)]
    pub callers: Vec<CallerUse>,
    /// Absent unless a fetched credential is held, and has an end.
    pub token_ends_in_seconds: Option<u64>,
    /// From a failed login until one works.
    pub login_failure: Option<LoginFailure>,
}

#[derive(Serialize, Deserialize)]
pub struct LoginFailure {
    /// The last cause, and what to do.
    pub detail: String,
    pub for_seconds: u64,
}

#[derive(Serialize, Deserialize)]
pub struct LimitUse {
    pub limit: String,
    pub allowed: usize,
    /// By all replicas, while they share.
    pub used: usize,
}

/// For want of room under a limit or in a queue.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Refusals {
    pub by_vendor: u64,
    pub by_proxy: u64,
}

/// At this replica, since it started. An error may be the vendor's or Countersign's own.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Served {
    pub requests: u64,
    pub errors_4xx: u64,
    pub errors_5xx: u64,
}

/// At this replica, since it started.
#[derive(Serialize, Deserialize)]
pub struct CallerUse {
    pub name: String,
    pub requests: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    Ready,
    Paced,
    Paused,
    LoginFailed,
}
