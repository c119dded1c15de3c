//! The attempts of one request:
//!
//! ```text
//! ┌ get credential → wait for a permit → sign → send → classify ┐
//! └───────────────────────── try again ◄──────────────────────┘
//! ```

use std::{sync::Arc, time::Duration};

use http::{Method, StatusCode};
use tokio::time::Instant;

use super::{
    clock_sync,
    problem::{Code, Problem},
    send::{Answer, Turn},
};
use crate::{
    credentials::{CredentialCache, Lease, LoginError, Pending, Vendor},
    message::{Request, headers},
    routes::Route,
    signing::{Scheme, Verdict, redact_additions},
    telemetry::Effort,
    upstream::SendError,
};

pub struct Exchange<'a> {
    route: &'a Arc<Route>,
    signer: &'a Arc<dyn Scheme>,
    cache: Option<&'a Arc<CredentialCache>>,
    request: &'a Request,
    effort: &'a mut Effort,
    repaired: Repairs,
}

/// Each cause is repaired once, so that a vendor which always refuses is not asked again and again.
#[derive(Default)]
struct Repairs {
    clock: bool,
    minute: bool,
    credential: bool,
}

type Attempt = Result<Box<Answer>, SendError>;

impl<'a> Exchange<'a> {
    pub fn new(route: &'a Arc<Route>, request: &'a Request, effort: &'a mut Effort) -> Self {
        let (signer, cache) = (&route.config.scheme, route.cache.as_ref());
        Self { route, signer, cache, request, effort, repaired: Repairs::default() }
    }

    /// For a login, which is signed in its own way and needs no credential.
    pub fn signed_by(self, signer: &'a Arc<dyn Scheme>) -> Self {
        Self { signer, cache: None, ..self }
    }

    pub async fn run(&mut self) -> Result<Box<Answer>, Problem> {
        let (route, mut last) = (self.route, None::<Attempt>);
        loop {
            let mut lease = match self.cache {
                Some(cache) => Some(self.lease_from(cache).await?),
                None => None,
            };
            let permit = match (route.learned.throttle.permit(self.effort.arrival, self.patience()).await, last.take())
            {
                (Ok(permit), _) => permit,
                (Err(_), Some(last)) => return self.finish(last),
                (Err(denied), None) => return Err(denied.into()),
            };
            if !permit.waited.is_zero() {
                self.effort.waited += permit.waited;
                lease = self.cache.and_then(|cache| cache.held()).or(lease);
            }

            self.effort.attempts += 1;
            let attempt = match route.attempt(self.signer, self.request, lease.as_ref(), permit).await? {
                Ok(answer) if answer.verdict == Verdict::Final => return self.finish(Ok(answer)),
                attempt => last.insert(attempt),
            };
            // Boxed, so that the common path does not carry the state of every repair.
            if !Box::pin(self.get_ready_again(attempt, lease.as_ref())).await
                && let Some(last) = last
            {
                return self.finish(last);
            }
        }
    }

    async fn lease_from(&mut self, cache: &Arc<CredentialCache>) -> Result<Arc<Lease>, Problem> {
        let vendor = || LoginClient::boxed(self.route, self.effort.arrival);
        if let Some(lease) = cache.cached(vendor) {
            return Ok(lease);
        }
        let began = Instant::now();
        let lease = Box::pin(cache.new_lease(vendor())).await;
        self.effort.waited += began.elapsed();
        Ok(lease?)
    }

    fn finish(&self, attempt: Attempt) -> Result<Box<Answer>, Problem> {
        if self.repaired.credential
            && attempt.as_ref().is_ok_and(|answer| answer.verdict == Verdict::Final)
            && let Some(cache) = self.cache
        {
            cache.renewal_helped(true);
        }
        attempt.map_err(|error| Problem::upstream(&error, &self.route.config.client.address))
    }

    fn patience(&self) -> Duration {
        self.route.config.retry.max_wait.0.saturating_sub(self.effort.waited)
    }

    /// Repairs and waits as the outcome calls for. Tells whether to send the request again.
    async fn get_ready_again(&mut self, attempt: &mut Attempt, lease: Option<&Arc<Lease>>) -> bool {
        let Some(delay) = self.remedy(attempt, lease).await else { return false };
        if self.effort.attempts >= self.route.config.retry.attempts.get() || delay > self.patience() {
            return false;
        }
        tracing::debug!(route = self.route.config.name, attempts = self.effort.attempts, ?delay, "trying again");
        let resume_at = Instant::now() + delay;
        if let Ok(answer) = attempt {
            // This may be the last reply, and the vendor will not hold its connection open meanwhile.
            answer.reply.read_ahead().await;
        }
        if !delay.is_zero() {
            self.effort.waited += delay;
            tokio::time::sleep_until(resume_at).await;
        }
        true
    }

    /// The delay before the next attempt, or `None` if there must be none.
    async fn remedy(&mut self, attempt: &Attempt, lease: Option<&Arc<Lease>>) -> Option<Duration> {
        let backoff = self.route.config.retry.delay(self.effort.attempts);
        let answer = match attempt {
            Ok(answer) => answer,
            Err(SendError::Unreachable(_) | SendError::Closed(_) | SendError::Declined(_)) => return Some(backoff),
            Err(SendError::ConnectTimedOut(spent)) => {
                // That was waiting too, or a host that drops packets would hold the caller far beyond `max_wait`.
                self.effort.waited += *spent;
                return Some(backoff);
            }
            Err(SendError::Lost(_)) => return self.is_safe_to_repeat().then_some(backoff),
            Err(SendError::Tls(_) | SendError::TimedOut(_) | SendError::Malformed) => return None,
        };
        let repaired = match answer.verdict {
            Verdict::Final | Verdict::PartlyDone => false,
            // A wait that the vendor named is the whole route's pause, and is served in the queue.
            Verdict::RateLimited if answer.asked.is_some() => true,
            Verdict::RateLimited => return Some(backoff),
            Verdict::Unavailable => return self.is_safe_to_repeat().then(|| answer.asked.unwrap_or(backoff)),
            Verdict::Refused => self.repair_clock(answer).await,
            Verdict::Expired => self.renew(lease),
            Verdict::RefusedOrExpired => self.repair_any(answer, lease).await,
            Verdict::Unclear(path) => {
                credential_fails(self.route, answer, lease?, path, self.turn()).await
                    && self.repair_any(answer, lease).await
            }
        };
        repaired.then_some(Duration::ZERO)
    }

    fn is_safe_to_repeat(&self) -> bool {
        matches!(self.request.method, Method::GET | Method::HEAD | Method::OPTIONS)
            && self.signer.is_safe_read(&self.request.path)
            && headers::method_overrides(&self.request.headers, self.request.query()).next().is_none()
    }

    /// The cheap explanations come first, since a login is the one thing to be sparing with.
    async fn repair_any(&mut self, answer: &Answer, lease: Option<&Arc<Lease>>) -> bool {
        self.repair_clock(answer).await || self.outlived_its_minute(answer) || self.renew(lease)
    }

    async fn repair_clock(&mut self, answer: &Answer) -> bool {
        let was_off = !self.repaired.clock && clock_sync::clock_was_off(self.route, answer, self.turn()).await;
        self.repaired.clock |= was_off;
        was_off
    }

    fn outlived_its_minute(&mut self, answer: &Answer) -> bool {
        let minute = |time: jiff::Timestamp| time.as_second().div_euclid(60);
        let later = [Some(self.route.learned.clock.read().time), headers::date(&answer.reply.head.headers)];
        let turned = later.into_iter().flatten().any(|time| minute(time) != minute(answer.signed.time));
        self.signer.profile().signs_the_minute && turned && !std::mem::replace(&mut self.repaired.minute, true)
    }

    fn renew(&mut self, lease: Option<&Arc<Lease>>) -> bool {
        let (Some(cache), Some(lease)) = (self.cache, lease) else { return false };
        // A stored session may have been dead before this request adopted it, which says nothing about a new one.
        if self.repaired.credential && !lease.is_adopted {
            cache.renewal_helped(false);
            return false;
        }
        self.repaired.credential = cache.reject(lease);
        self.repaired.credential
    }

    fn turn(&self) -> Turn {
        Turn { arrival: self.effort.arrival, patience: self.patience() }
    }
}

pub struct LoginClient {
    route: Arc<Route>,
    arrival: Instant,
}

impl LoginClient {
    pub fn boxed(route: &Arc<Route>, arrival: Instant) -> Box<dyn Vendor> {
        Box::new(Self { route: route.clone(), arrival })
    }
}

impl Vendor for LoginClient {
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
            Ok((answer.reply.head.status, redact_additions(content, &answer.additions).into_bytes()))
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

/// Settles a reply that is too bare to tell whether the credential was refused.
pub async fn credential_fails(route: &Arc<Route>, bare: &Answer, lease: &Arc<Lease>, path: &str, turn: Turn) -> bool {
    let question = async {
        let answer = route.ask(&route.config.scheme, path, Some(lease), turn).await;
        answer.is_some_and(|answer| matches!(answer.verdict, Verdict::Expired | Verdict::RefusedOrExpired))
    };
    !lease.is_good() || route.learned.credential_check.ask(bare.reply.sent_at, question).await
}
