//! What is known about one request. When the request ends, in whatever way, it is counted and logged.

use std::sync::Arc;

use http::{Method, StatusCode, Uri, request::Parts};
use tokio::time::Instant;
use tracing::Level;

use crate::{
    access::Caller,
    budget::Share,
    exchange::{Code, Problem},
    routes::Route,
    telemetry::{AccessLine, Effort, Metrics},
};

/// By nginx's convention, the status of a request whose caller hung up before the reply.
const HUNG_UP: u16 = 499;

pub struct Record {
    pub(super) effort: Effort,
    pub(super) caller: Option<Arc<Caller>>,
    pub(super) route: Option<Arc<Route>>,
    pub(super) status: Option<StatusCode>,
    /// The request's place among `limits.requests`.
    pub(super) room: Option<Share>,
    error: Option<Code>,
    /// `None` if there is no access log.
    request_line: Option<(Method, Uri)>,
    metrics: Metrics,
}

impl Record {
    pub(super) fn begin(head: &Parts, metrics: &Metrics, logs_access: bool) -> Self {
        let is_logged = logs_access && Level::INFO <= tracing::level_filters::LevelFilter::current();
        Self {
            effort: Effort::since(Instant::now()),
            caller: None,
            route: None,
            status: None,
            room: None,
            error: None,
            request_line: is_logged.then(|| (head.method.clone(), head.uri.clone())),
            metrics: metrics.clone(),
        }
    }

    pub(super) fn fail(&mut self, problem: &Problem) {
        self.error = Some(problem.code);
        tracing::debug!(code = problem.code.name(), detail = problem.detail, "answered with an error");
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let (status, duration) = (self.status.map_or(HUNG_UP, u16::from), self.effort.arrival.elapsed());
        match &self.route {
            Some(route) => route.metrics.count_request(status, duration, &self.effort),
            None => self.metrics.count_unrouted(status),
        }
        let Some((method, uri)) = &self.request_line else { return };
        AccessLine {
            caller: self.caller.as_ref().map(|caller| caller.name.as_str()),
            route: self.route.as_ref().map(|route| route.config.name.as_str()),
            method,
            path: uri.path(),
            status,
            effort: &self.effort,
            duration,
            error: self.error.map(Code::name),
        }
        .write();
    }
}
