//! Calls that Countersign makes for itself when a caller's request needs them. They count against the limits.

use std::sync::Arc;

use http::StatusCode;
use tokio::time::Instant;

use super::{
    Code, clock,
    exchange::{Effort, Exchange},
    links,
    route::{Answer, Route, Turn},
};
use crate::{
    message::headers,
    schemes::{
        Draft, Scheme, SignError, Verdict,
        renewal::{Lease, LoginError, Pending, Vendor},
    },
};

pub struct LoginLine {
    route: Arc<Route>,
    arrival: Instant,
}

impl LoginLine {
    pub fn boxed(route: &Arc<Route>, arrival: Instant) -> Box<dyn Vendor> {
        Box::new(Self { route: route.clone(), arrival })
    }
}

impl Vendor for LoginLine {
    fn call(&self, signer: Arc<dyn Scheme>, path: &'static str) -> Pending<'_, (StatusCode, Vec<u8>)> {
        Box::pin(async move {
            let (request, mut effort) = (self.route.own_request(path), Effort::since(self.arrival));
            let outcome = Exchange::new(&self.route, &request, &mut effort).signed_by(&signer).run().await;
            let mut answer = outcome.map_err(|problem| match (problem.code, problem.retry_after) {
                (Code::RateLimited | Code::Overloaded, Some(wait)) => LoginError::Throttled(wait),
                _ => LoginError::Unavailable(problem.detail),
            })?;
            answer.reply.read_ahead().await;
            let content = String::from_utf8_lossy(&answer.reply.content()).into_owned();
            // The vendor's reason for a refusal goes to callers.
            Ok((answer.reply.head.status, links::redact(content, &answer.additions).into_bytes()))
        })
    }

    fn count_login(&self, error: Option<&LoginError>) {
        let route = &self.route.config.name;
        self.route.metrics.count_login(error.is_none());
        match error {
            None => tracing::info!(route, "logged in"),
            Some(error) => tracing::warn!(route, %error, "the login failed"),
        }
    }
}

/// Whether the refused request was signed with the wrong time. If so, the route's clock is right afterwards.
pub async fn clock_was_off(route: &Arc<Route>, refusal: &Answer, turn: Turn) -> bool {
    let (name, learned) = (&route.config.name, &route.learned);
    if let Some(date) = headers::date(&refusal.reply.head.headers) {
        learned.clock.compare(name, date, &refusal.reply);
    } else if let Some(path) = route.config.scheme.profile().time_endpoint
        && !learned.clock.has_moved_since(refusal.signed)
    {
        let question = async {
            let unsigned: Arc<dyn Scheme> = Arc::new(Unsigned);
            if let Some(Answer { reply, .. }) = route.ask(&unsigned, path, None, turn).await
                && let Some(time) = clock::told_in(&reply)
            {
                learned.clock.compare(name, time, &reply);
            }
            learned.clock.has_moved_since(refusal.signed)
        };
        learned.time_inquiry.ask(refusal.reply.sent_at, question).await;
    }
    learned.clock.has_moved_since(refusal.signed)
}

/// Settles a reply that is too bare to tell whether the credential was refused.
pub async fn credential_fails(route: &Arc<Route>, bare: &Answer, lease: &Arc<Lease>, path: &str, turn: Turn) -> bool {
    let question = async {
        let answer = route.ask(&route.config.scheme, path, Some(lease), turn).await;
        answer.is_some_and(|answer| matches!(answer.verdict, Verdict::Expired | Verdict::RefusedOrExpired))
    };
    !lease.is_good() || route.learned.credential_inquiry.ask(bare.reply.sent_at, question).await
}

struct Unsigned;

impl Scheme for Unsigned {
    fn sign(&self, _: &mut Draft) -> Result<(), SignError> {
        Ok(())
    }
}
