//! What is known about one request. When the request ends, in whatever way, it is counted and logged.

use std::sync::Arc;

use http::{Method, StatusCode, Uri, request::Parts};
use tokio::time::Instant;
use tracing::Level;

use super::{Code, Problem, Process, Proxy, Route, exchange::Effort};
use crate::{access::Caller, budget::Share, logging};

/// By nginx's convention, the status of a request whose caller hung up before the reply.
const HUNG_UP: u16 = 499;
const MAX_LOGGED_PATH: usize = 512;

pub struct Record {
    pub(super) effort: Effort,
    pub(super) caller: Option<Arc<Caller>>,
    pub(super) route: Option<Arc<Route>>,
    pub(super) status: Option<StatusCode>,
    /// The request's place among `limits.requests`.
    pub(super) seat: Option<Share>,
    error: Option<Code>,
    /// `None` if there is no access log.
    request_line: Option<(Method, Uri)>,
    process: Arc<Process>,
}

impl Record {
    pub(super) fn begin(head: &Parts, proxy: &Proxy) -> Self {
        let is_logged = proxy.logs_access && Level::INFO <= tracing::level_filters::LevelFilter::current();
        Self {
            effort: Effort::since(Instant::now()),
            caller: None,
            route: None,
            status: None,
            seat: None,
            error: None,
            request_line: is_logged.then(|| (head.method.clone(), head.uri.clone())),
            process: proxy.process.clone(),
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
            None => self.process.metrics.count_unrouted(status),
        }
        let Some((method, uri)) = &self.request_line else { return };
        // Never the query, where callers and vendors put secrets.
        let path = uri.path();
        let mut line = logging::line(Level::INFO, "request");
        line.text("caller", self.caller.as_ref().map_or("-", |caller| &caller.name))
            .text("route", self.route.as_ref().map_or("-", |route| &route.config.name))
            .text("method", method.as_str())
            .text("path", path.get(..path.floor_char_boundary(MAX_LOGGED_PATH)).unwrap_or_default())
            .number("status", status)
            .number("attempts", self.effort.attempts)
            .milliseconds("wait_ms", self.effort.waited)
            .milliseconds("duration_ms", duration);
        if let Some(code) = self.error {
            line.text("error", code.name());
        }
        line.write();
    }
}
