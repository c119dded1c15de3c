//! A request's life:
//!
//! ```text
//! admit caller → match route → check target → read body → exchange with the vendor → reply
//! ```

pub mod clock;
mod cors;
mod exchange;
mod heritage;
mod holding;
pub mod inbound;
mod inquiry;
mod links;
mod metrics;
mod own_calls;
pub mod probe;
mod problem;
mod record;
mod reply;
mod route;
pub mod status;
mod table;
mod upload;

use std::sync::Arc;

use http::{Response, request::Parts};
use hyper::body::Incoming;

pub use holding::Holding;
pub use problem::{Code, Problem};
pub use reply::{Outgoing, own_reply};
pub use route::Route;

use self::{
    exchange::Exchange, heritage::Heritage, metrics::Metrics, record::Record, status::Status, table::Table,
    upload::Upload,
};
use crate::{
    access::{self, Access},
    budget::Budget,
    config::{Config, Limits},
    message::spool::Room,
    state::State,
};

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
        let mut heritage = Heritage::new(previous.map(Self::routes).unwrap_or_default(), same_state.is_some());
        let routes = Table::new(routes.into_iter().map(|it| heritage.route(it, &state, &process.metrics)).collect());
        Ok(Self { access, routes, state, logs_access: log.access, process })
    }

    pub async fn handle(
        &self,
        mut head: Box<Parts>,
        body: Incoming,
    ) -> Response<Holding<Outgoing, Option<Box<Record>>>> {
        let mut record = Box::new(Record::begin(&head, self));
        let origin = self.access.welcome_origin(&head);
        let mut response = match &origin {
            Some(_) if access::is_preflight(&head) => cors::preflight(&head),
            _ => {
                let mut upload = Upload::new(body, &head);
                let outcome = self.forward(&mut head, &mut upload, &mut record).await;
                outcome.unwrap_or_else(|problem| {
                    upload.discard();
                    record.fail(&problem);
                    problem.into_response()
                })
            }
        };
        if record.effort.attempts > 0 {
            response.headers_mut().insert(reply::ATTEMPTS.clone(), reply::count(record.effort.attempts));
        }
        cors::welcome(response.headers_mut(), origin);
        record.status = Some(response.status());
        response.map(|body| Holding::new(body, Some(record)))
    }

    async fn forward(
        &self,
        head: &mut Parts,
        upload: &mut Upload,
        record: &mut Record,
    ) -> Result<Response<Outgoing>, Problem> {
        record.caller = self.access.identify(head)?.cloned();
        let (route, prefix_length) = self.route_for(head)?;
        record.route = Some(route.clone());
        record.caller.as_ref().map_or(Ok(()), |caller| caller.authorize(head))?;
        let mut request = inbound::prepare(&route.config, head, prefix_length)?;
        record.seat = Some(self.process.requests.take(1).ok_or_else(Problem::too_many_requests)?);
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
        Status::of(self.routes(), &self.state)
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
