//! A request's life:
//!
//! ```text
//! admit caller → match route → check target → read body → exchange with the vendor → reply
//! ```

use std::sync::Arc;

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
    budget::Budget,
    config::{Config, Limits},
    exchange::{Exchange, Problem},
    message::spool::Room,
    routes::{self, Reload, Route, Table},
    state::State,
    telemetry::{Metrics, Status},
};
use http::{Response, request::Parts};

/// One configuration, running. A reload makes a new one.
pub struct Proxy {
    access: Access,
    routes: Table,
    state: State,
    logs_access: bool,
    process: Arc<Process>,
}

/// What lasts through reloads.
struct Process {
    metrics: Metrics,
    requests: Arc<Budget>,
    room: Room,
}

impl Proxy {
    /// Takes over from `previous` whatever the new configuration leaves valid.
    pub async fn start(config: Config, previous: Option<&Self>) -> Result<Self, prometheus::Error> {
        let Config { access, routes, state, log, limits, .. } = config;
        let process = match previous {
            Some(previous) => previous.process.clone(),
            None => Arc::new(Process::new(&limits)?),
        };
        let same_state = previous.map(|previous| &previous.state).filter(|old| old.is_same_place(&state));
        if let (State::Redis(link), None) = (&state, same_state) {
            link.open().await;
        }
        let state = same_state.cloned().unwrap_or(state);
        let mut reload = Reload::new(previous.map(Self::routes).unwrap_or_default(), same_state.is_some());
        let routes = Table::new(routes.into_iter().map(|it| reload.route(it, &state, &process.metrics)).collect());
        Ok(Self { access, routes, state, logs_access: log.access, process })
    }

    pub async fn handle(
        &self,
        mut head: Box<Parts>,
        body: impl Incoming,
    ) -> Response<GuardedBody<Outgoing, Box<Record>>> {
        let mut record = Box::new(Record::begin(&head, &self.process.metrics, self.logs_access));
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
        record.room = Some(self.process.requests.take(1).ok_or_else(Problem::too_many_requests)?);
        request.body = upload.read(&route.config, &self.process.room).await?;
        let answer = Exchange::new(route, &request, &mut record.effort).run().await?;
        Ok(reply::forwarded(*answer, &route.config, &request.path))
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
        self.process.metrics.render(&self.status(), self.process.requests.used())
    }

    pub fn count_reload(&self, succeeded: bool) {
        self.process.metrics.count_reload(succeeded);
    }
}

impl Process {
    fn new(limits: &Limits) -> Result<Self, prometheus::Error> {
        Ok(Self {
            metrics: Metrics::new()?,
            requests: Budget::new(limits.requests.get().into()),
            room: Room { memory: Budget::new(limits.buffered.0), disk: Budget::new(limits.spooled.0) },
        })
    }
}
