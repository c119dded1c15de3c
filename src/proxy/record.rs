//! What is known about one request. When the request ends, in whatever way, it is counted and logged.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderName, Method, StatusCode, Uri, request::Parts};
use http_body_util::Either;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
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

pub const REVOKED: &str = "a reload took the caller's token away";

/// A reply that is under way when its caller's token goes has this long, so that only streams are cut.
const AFTER_REVOCATION: Duration = Duration::from_secs(1);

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
    fn break_off(&mut self, mut problem: Problem) -> Problem {
        if let Some(route) = &self.route {
            problem.detail = route.secrets(&[]).replace_in_text(&problem.detail, REDACTED);
        }
        let route = self.route.as_ref().map(|route| route.config.name.as_str());
        tracing::warn!(route, cause = problem.detail, "the reply broke off");
        self.error = Some(problem.code);
        problem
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
    /// Ends when the caller may have no more of it. `None` for an anonymous caller.
    cut_off: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    has_broken_off: bool,
}

impl Recorded {
    pub(super) fn new(body: Outgoing, record: Box<Record>, revoked: Option<CancellationToken>) -> Self {
        let cut_off = revoked.map(|revoked| {
            Box::pin(async move {
                revoked.cancelled().await;
                sleep(AFTER_REVOCATION).await;
            }) as _
        });
        Self { body, record, cut_off, has_broken_off: false }
    }

    fn poll_body(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Problem>>> {
        if self.cut_off.as_mut().is_some_and(|cut_off| cut_off.as_mut().poll(cx).is_ready()) {
            return Poll::Ready(Some(Err(Problem::new(Code::Unauthenticated, REVOKED))));
        }
        match &mut self.body {
            Either::Left(whole) => Pin::new(whole).poll_frame(cx).map_err(|never| match never {}),
            Either::Right(streaming) => Pin::new(streaming).poll_frame(cx).map_err(|error| {
                let code =
                    if let SendError::TimedOut(_) = error { Code::UpstreamTimeout } else { Code::UpstreamFailed };
                Problem::new(code, error.to_string())
            }),
        }
    }
}

impl Body for Recorded {
    type Data = Bytes;
    type Error = Problem;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Problem>>> {
        if self.has_broken_off {
            return Poll::Ready(None);
        }
        let problem = match self.poll_body(cx) {
            Poll::Ready(Some(Err(problem))) => self.record.break_off(problem),
            frame => return frame,
        };
        self.has_broken_off = true;
        if self.record.protocol != Protocol::Grpc {
            return Poll::Ready(Some(Err(problem)));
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
