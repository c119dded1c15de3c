//! A request's life:
//!
//! ```text
//! admit caller → match route → check target → read body → exchange with the vendor → reply
//! ```

use std::sync::Arc;

use http::{Response, request::Parts};

use super::{
    cors,
    guarded_body::GuardedBody,
    inbound,
    record::Record,
    reply::{self, Outgoing},
    upload::{Incoming, Upload},
};
use crate::{
    access::{self, Access},
    config::Config,
    exchange::{self, Problem},
    routes::{
        self, Capacity, Route, Table,
        reload::{self, Previous},
    },
    state::State,
    telemetry::{Metrics, Status},
};

/// One configuration, running. A reload makes a new one.
pub struct Proxy {
    access: Access,
    routes: Table,
    state: State,
    logs_access: bool,
    /// These two last through reloads.
    metrics: Metrics,
    capacity: Arc<Capacity>,
}

impl Proxy {
    /// Takes over from `previous` whatever the new configuration leaves valid.
    pub async fn start(config: Config, previous: Option<&Self>) -> Result<Self, prometheus::Error> {
        let Config { access, routes, state, log, limits, .. } = config;
        let (metrics, capacity) = match previous {
            Some(previous) => (previous.metrics.clone(), previous.capacity.clone()),
            None => (Metrics::new()?, Arc::new(Capacity::new(&limits))),
        };
        let same_state = previous.map(|previous| &previous.state).filter(|old| old.is_same_place(&state));
        if let (State::Redis(link), None) = (&state, same_state) {
            link.open().await;
        }
        let state = same_state.cloned().unwrap_or(state);
        let previous =
            Previous { routes: previous.map(Self::routes).unwrap_or_default(), has_same_state: same_state.is_some() };
        let routes = Table::new(reload::build(routes, previous, &state, &metrics, &capacity).await);
        Ok(Self { access, routes, state, logs_access: log.access, metrics, capacity })
    }

    pub async fn handle(
        &self,
        mut head: Box<Parts>,
        body: impl Incoming,
    ) -> Response<GuardedBody<Outgoing, Box<Record>>> {
        let mut record = Box::new(Record::begin(&head, &self.metrics, self.logs_access));
        let origin = self.access.allowed_origin(&head);
        let mut response = match &origin {
            Some(_) if access::is_preflight(&head) => cors::preflight(&head),
            _ => {
                let mut upload = Upload::new(body, &head);
                let outcome = self.forward(&mut head, &mut upload, &mut record).await;
                outcome.unwrap_or_else(|problem| {
                    upload.discard();
                    record.fail(&problem);
                    reply::problem(problem)
                })
            }
        };
        if record.effort.attempts > 0 {
            response.headers_mut().insert(reply::ATTEMPTS.clone(), reply::count(record.effort.attempts));
        }
        cors::allow_origin(response.headers_mut(), origin);
        record.status = Some(response.status());
        response.map(|body| GuardedBody::new(body, record))
    }

    async fn forward(
        &self,
        head: &mut Parts,
        upload: &mut Upload<impl Incoming>,
        record: &mut Record,
    ) -> Result<Response<Outgoing>, Problem> {
        record.caller = self.access.identify(head)?.cloned();
        let (route, prefix_length) = self.route_for(head)?;
        record.route = Some(route.clone());
        record.caller.as_ref().map_or(Ok(()), |caller| caller.authorize(head))?;
        let mut request = inbound::prepare(&route.config, head, prefix_length)?;
        record.room = Some(self.capacity.requests.take(1).ok_or_else(Problem::too_many_requests)?);
        request.body = upload.read(&route.config, &self.capacity.uploads).await?;
        let answer = exchange::forward(route, &request, &mut record.effort).await?;
        Ok(reply::forwarded(answer, route, &request.path).await)
    }

    /// Also gives the length of the prefix, as the caller wrote it.
    pub fn route_for(&self, head: &Parts) -> Result<(&Arc<Route>, usize), Problem> {
        inbound::check(head)?;
        // A caller with a token may not be meant to know the other routes.
        let listed = if self.access.callers.is_empty() { self.routes() } else { &[] };
        self.routes.find(head.uri.path()).ok_or_else(|| Problem::unknown_route(listed))
    }

    /// Applies the caller rules to one of Countersign's own endpoints.
    pub fn admit(&self, head: &Parts) -> Result<(), Problem> {
        Ok(self.access.identify(head)?.map_or(Ok(()), |caller| caller.authorize(head))?)
    }

    pub fn routes(&self) -> &[Arc<Route>] {
        self.routes.all()
    }

    pub fn status(&self) -> Status {
        routes::status(self.routes(), &self.state)
    }

    /// In Prometheus's text format.
    pub fn metrics(&self) -> String {
        self.metrics.render(&self.status(), self.capacity.requests.used())
    }

    pub fn count_reload(&self, succeeded: bool) {
        self.metrics.count_reload(succeeded);
    }
}
