//! What is known about one request. When the request ends, in whatever way, it is counted and logged.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::{HeaderName, Method, StatusCode, Uri, request::Parts};
use http_body_util::Either;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::Instant;
use tracing::Level;

use super::reply::{Outgoing, grpc_status};
use crate::{
    access::Caller,
    budget::Share,
    exchange::{Code, Problem},
    routes::Route,
    secret::REDACTED,
    telemetry::{self, AccessLine, Effort, Metrics, Refuser},
    upstream::{Protocol, SendError},
};

/// By nginx's convention, the status of a request whose caller hung up before the reply.
const HUNG_UP: u16 = 499;

pub struct Record {
    pub(super) protocol: Protocol,
    pub(super) effort: Effort,
    pub(super) caller: Option<Arc<Caller>>,
    pub(super) route: Option<Arc<Route>>,
    pub(super) status: Option<StatusCode>,
    /// The request's place among `limits.requests`.
    pub(super) room: Option<Share>,
    error: Option<Code>,
    /// `None` if there is no access log.
    request_line: Option<(Method, Uri)>,
    trace_id: Option<u128>,
    metrics: Metrics,
}

impl Record {
    pub(super) fn begin(head: &Parts, protocol: Protocol, metrics: &Metrics, logs_access: bool) -> Self {
        let is_logged = logs_access && Level::INFO <= tracing::level_filters::LevelFilter::current();
        Self {
            protocol,
            effort: Effort::since(Instant::now()),
            caller: None,
            route: None,
            status: None,
            room: None,
            error: None,
            request_line: is_logged.then(|| (head.method.clone(), head.uri.clone())),
            trace_id: is_logged.then(|| telemetry::trace_id(&head.headers)).flatten(),
            metrics: metrics.clone(),
        }
    }

    pub(super) fn fail(&mut self, problem: &Problem) {
        (self.status, self.error) = (Some(problem.code.status()), Some(problem.code));
        if let (Some(route), Code::RateLimited | Code::Overloaded) = (&self.route, problem.code) {
            route.count_refusal(Refuser::Proxy);
        }
        tracing::debug!(code = problem.code.name(), detail = problem.detail, "answered with an error");
    }

    /// The status has gone out by now, so only the log can tell the cause.
    fn break_off(&mut self, error: &SendError) -> Problem {
        let (route, cause) = (self.route.as_ref(), error.to_string());
        let cause = route.map_or_else(|| cause.clone(), |route| route.secrets(&[]).replace_in_text(&cause, REDACTED));
        tracing::warn!(route = route.map(|route| route.config.name.as_str()), cause, "the reply broke off");
        let code = if let SendError::TimedOut(_) = error { Code::UpstreamTimeout } else { Code::UpstreamFailed };
        self.error = Some(code);
        Problem::new(code, cause)
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let (status, duration) = (self.status.map_or(HUNG_UP, u16::from), self.effort.arrival.elapsed());
        match &self.route {
            Some(route) => route.metrics.count_request(status, duration, &self.effort),
            None => self.metrics.count_unrouted(status),
        }
        if let (Some(route), Some(caller), 1..) = (&self.route, &self.caller, self.effort.attempts) {
            route.metrics.count_caller(&caller.name);
        }
        let Some((method, uri)) = &self.request_line else { return };
        AccessLine {
            caller: self.caller.as_ref().map(|caller| caller.name.as_str()),
            route: self.route.as_ref().map(|route| route.config.name.as_str()),
            method,
            path: uri
                .authority()
                .filter(|_| method == Method::CONNECT)
                .map_or(uri.path(), |it| it.as_str().rsplit('@').next().unwrap_or_default()),
            status,
            effort: &self.effort,
            duration,
            error: self.error.map(Code::name),
            trace_id: self.trace_id,
        }
        .write();
    }
}

/// A reply's body, with the record that ends when it does.
pub struct Recorded {
    body: Outgoing,
    record: Box<Record>,
}

impl Recorded {
    pub(super) fn new(body: Outgoing, record: Box<Record>) -> Self {
        Self { body, record }
    }
}

impl Body for Recorded {
    type Data = Bytes;
    type Error = SendError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, SendError>>> {
        let frame = match &mut self.body {
            Either::Left(own) => Pin::new(own).poll_frame(cx).map_err(|never| match never {}),
            Either::Right(forwarded) => Pin::new(forwarded).poll_frame(cx),
        };
        let Poll::Ready(Some(Err(error))) = &frame else { return frame };
        let problem = self.record.break_off(error);
        if self.record.protocol != Protocol::Grpc {
            return frame;
        }
        let field = |(name, value): (_, String)| Some((HeaderName::from_static(name), value.try_into().ok()?));
        Poll::Ready(Some(Ok(Frame::trailers(grpc_status(&problem).into_iter().filter_map(field).collect()))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
