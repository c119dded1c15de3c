//! The attempts of one request:
//!
//! ```text
//! ┌ credential → turn → connection → count → sign → send → decide ┐
//! └──────────────────────── try again ◄───────────────────────────┘
//! ```

use std::{mem, sync::Arc, time::Duration};

use http::{Method, StatusCode};
use tokio::{
    sync::{Mutex, MutexGuard},
    time::{Instant, sleep_until, timeout_at},
};

use super::{
    base_url,
    call::{Answer, Call, Failure},
    clock_sync,
    decide::{Action, History, Outcome, Repair, Repairs, decide},
    give_way,
};
use crate::{
    account::{Account, Lease, LoginError, Vendor},
    message::{Request, action, method},
    routes::Route,
    signing::{Credential, Scheme, Verdict},
    telemetry::Effort,
    throttle::{Denied, Turn},
    upstream::{Address, Client, Connection, SendError},
};

/// The least time for reading the start of a reply that is kept during a wait.
const MIN_READ_AHEAD: Duration = Duration::from_millis(100);

pub struct Exchange<'a> {
    call: Call<'a>,
    credentials: Option<Credentials<'a>>,
    turn: Turn,
    effort: &'a mut Effort,
    /// A login gets repairs and no other retry, since the account decides when to try it again.
    is_login: bool,
    /// Whether the next connection obeys `connect_timeout` alone, as the first does and the one after a repair.
    connect_ignores_deadline: bool,
    /// Each cause is repaired once, so that a vendor which always refuses is not asked again and again.
    repaired: Repairs,
    lease: Option<Arc<Lease>>,
    /// Where the last attempt went, if a login has named another base URL.
    moved: Option<Arc<(Client, Request)>>,
}

#[derive(Clone, Copy)]
pub struct Credentials<'a> {
    pub account: &'a Arc<Account>,
    /// Makes what logs in on behalf of a request.
    pub vendor: fn(&Arc<Route>, Turn) -> Arc<dyn Vendor>,
}

type Attempt = Result<Box<Answer>, Failure>;

impl<'a> Exchange<'a> {
    pub fn new(call: Call<'a>, turn: Turn, effort: &'a mut Effort) -> Self {
        Self {
            call,
            credentials: None,
            turn,
            effort,
            is_login: false,
            connect_ignores_deadline: true,
            repaired: Repairs::default(),
            lease: None,
            moved: None,
        }
    }

    pub fn using(self, credentials: Option<Credentials<'a>>) -> Self {
        Self { credentials, ..self }
    }

    pub fn for_login(self) -> Self {
        Self { is_login: true, ..self }
    }

    pub async fn run(&mut self) -> Attempt {
        let mut last = None;
        loop {
            let mut attempt = self.attempt().await;
            match (&attempt, last) {
                (Ok(answer), _) if answer.verdict == Verdict::Final => {
                    self.report_success(answer);
                    return attempt;
                }
                // A retry that could not start leaves the vendor's last word standing.
                (Err(Failure::Denied(_) | Failure::Send(SendError::Abandoned(_))), Some(last)) => return last,
                _ => {}
            }
            // Boxed, so that the common path does not carry the state of every repair.
            if !Box::pin(self.prepare_retry(&mut attempt)).await {
                return attempt;
            }
            last = Some(attempt);
        }
    }

    /// Starts over, at no cost, whenever something that it waited for no longer holds when all is ready.
    async fn attempt(&mut self) -> Attempt {
        let call = self.call;
        let _turn_with_the_key = match call.signer.profile().in_flight {
            Some(in_flight) => Some(Box::pin(self.wait_for_the_key(in_flight)).await?),
            None => None,
        };
        loop {
            self.lease = self.credential().await.map_err(Failure::Login)?;
            let base_url = self.base_url().map(str::to_owned);
            self.moved = base_url.as_deref().map_or(Ok(None), |url| self.follow(url)).map_err(Failure::Login)?;
            let moved = self.moved.clone();
            let call = moved.as_deref().map_or(call, |(client, request)| Call { client, request, ..call });
            let mut permits = call.reserve(self.turn, &mut self.effort.waited).await?;
            let connection = match call.client.idle() {
                Some(connection) => connection,
                None => Box::pin(self.connect(&call)).await.map_err(Failure::Send)?,
            };
            if !self.refresh_credential()
                || !call.quota.confirm(call.request, &mut permits).await
                || !self.refresh_credential()
                || self.base_url() != base_url.as_deref()
            {
                continue;
            }
            let was_idle = connection.was_idle;
            self.effort.attempts += 1;
            match call.send(connection, permits, self.lease.as_ref()).await {
                // The vendor had closed it, and nothing was sent. Each such turn uses up an idle connection, so this ends.
                Err(Failure::Send(SendError::Closed(_))) if was_idle => self.effort.attempts -= 1,
                attempt => return attempt,
            }
        }
    }

    /// For a scheme whose nonces must arrive in order, and so allows one request in flight for each key.
    async fn wait_for_the_key<'k>(&mut self, in_flight: &'k Mutex<()>) -> Result<MutexGuard<'k, ()>, Failure> {
        let (began, is_crowded) = (Instant::now(), || self.call.route.capacity.is_short_of_requests());
        let locked = timeout_at(self.turn.deadline, give_way::unless(is_crowded, in_flight.lock())).await;
        self.effort.waited += began.elapsed();
        locked
            .map_or(Err(Denied::TooLong(Duration::from_secs(1))), |locked| locked.ok_or(Denied::QueueFull))
            .map_err(Failure::Denied)
    }

    async fn credential(&mut self) -> Result<Option<Arc<Lease>>, LoginError> {
        let Some(Credentials { account, vendor }) = self.credentials else { return Ok(None) };
        let (route, turn) = (self.call.route, self.turn);
        if let Some(lease) = account.cached(|| vendor(route, turn)) {
            return Ok(Some(lease));
        }
        let (began, is_crowded) = (Instant::now(), || route.capacity.is_short_of_requests());
        let obtained = Box::pin(give_way::unless(is_crowded, account.obtain(vendor(route, turn), turn.deadline))).await;
        self.effort.waited += began.elapsed();
        let gave_way = || LoginError::Unavailable("it has not finished, and other requests need the room".into());
        obtained.ok_or_else(gave_way)?.map(Some)
    }

    /// Takes the newest credential. False if there is none that is still good.
    fn refresh_credential(&mut self) -> bool {
        self.credentials.is_none_or(|Credentials { account, .. }| {
            self.lease = account.held();
            self.lease.is_some()
        })
    }

    fn base_url(&self) -> Option<&str> {
        self.lease.as_ref()?.credential.kept(Credential::BASE_URL)
    }

    fn follow(&self, base_url: &str) -> Result<Option<Arc<(Client, Request)>>, LoginError> {
        base_url::follow(&self.call, base_url).inspect_err(|_| {
            // The next login may name a better one.
            if let Some((Credentials { account, .. }, lease)) = self.credentials.zip(self.lease.as_ref()) {
                account.reject(lease, self.call.request);
            }
        })
    }

    /// With the host that the last attempt went to, whose health is what counts for the next.
    fn last_call(&self) -> Call<'_> {
        self.moved.as_deref().map_or(self.call, |(client, _)| Call { client, ..self.call })
    }

    pub fn moved_to(&self) -> Option<&Address> {
        self.moved.as_deref().map(|(client, _)| &client.address)
    }

    async fn connect(&mut self, call: &Call<'_>) -> Result<Connection, SendError> {
        let deadline = (!mem::take(&mut self.connect_ignores_deadline)).then_some(self.turn.deadline);
        call.connect(deadline).await.inspect_err(|_| self.effort.attempts += 1)
    }

    fn report_success(&self, answer: &Answer) {
        if let (Some(Credentials { account, .. }), Some(lease)) = (self.credentials, &self.lease)
            && answer.reply.head.status != StatusCode::UNAUTHORIZED
        {
            account.accepted(lease, self.call.request);
        }
    }

    /// Carries out what [`decide`] says. Tells whether to send the request again.
    async fn prepare_retry(&mut self, attempt: &mut Attempt) -> bool {
        let outcome = match &*attempt {
            Ok(answer) => Outcome::Reply(self.settled_verdict(answer).await, answer.asked),
            Err(Failure::Send(error)) => error.into(),
            Err(_) => Outcome::Failed,
        };
        let mut spent = self.repaired;
        if self.lease.as_ref().is_some_and(|lease| lease.is_untried_from_store()) {
            spent = spent.without(Repair::Credential);
        }
        loop {
            let history = self.history(spent);
            match (decide(outcome, &history), &mut *attempt) {
                (Action::Wait(delay), attempt) => return self.wait(delay, attempt).await,
                (Action::Repair(repair), Ok(answer)) => {
                    if self.repair(repair, answer).await {
                        (self.repaired, self.connect_ignores_deadline) = (self.repaired.with(repair), true);
                        keep(answer, Instant::now()).await;
                        return history.has_attempts_left;
                    }
                    spent = spent.with(repair);
                }
                _ => {
                    if let (Outcome::Reply(Verdict::Expired | Verdict::RefusedOrExpired, _), Some(it)) =
                        (outcome, self.credentials)
                    {
                        it.account.refused_again(self.call.request);
                    }
                    return false;
                }
            }
        }
    }

    fn history(&self, spent: Repairs) -> History {
        let call @ Call { route, request, signer, client, .. } = self.last_call();
        let attempts = self.effort.attempts;
        let retry = &route.config.retry;
        History {
            attempts,
            has_attempts_left: (self.is_login || attempts < retry.attempts.get()) && request.body.can_be_sent_again(),
            time_left: self.turn.deadline.checked_duration_since(Instant::now()).filter(|_| !self.is_login),
            backoff: retry.delay(attempts),
            is_safe_to_repeat: is_safe_to_repeat(request, &**signer),
            is_hopeless: call.must_give_way()
                || client.outage().is_some_and(|it| it.since.elapsed() >= retry.max_wait.0),
            spent,
        }
    }

    /// Settles a reply that is too bare to tell whether the credential was refused, by one shared call that can.
    async fn settled_verdict(&self, answer: &Answer) -> Verdict {
        let (Verdict::Unclear(path), Some(lease)) = (answer.verdict, &self.lease) else { return answer.verdict };
        let is_refused = async {
            let answer = self.call.ask(self.call.signer, path, Some(lease), self.turn).await;
            answer.is_some_and(|answer| matches!(answer.verdict, Verdict::Expired | Verdict::RefusedOrExpired))
        };
        let check = &self.call.route.learned.credential_check;
        if !lease.is_good() || check.ask(answer.reply.sent_at, is_refused).await {
            Verdict::RefusedOrExpired
        } else {
            Verdict::Final
        }
    }

    async fn wait(&mut self, delay: Duration, attempt: &mut Attempt) -> bool {
        tracing::debug!(route = self.call.route.config.name, attempts = self.effort.attempts, ?delay, "trying again");
        let began = Instant::now();
        if let Ok(answer) = attempt {
            keep(answer, began + delay).await;
        }
        let waited = delay.is_zero()
            || give_way::unless(|| self.last_call().must_give_way(), sleep_until(began + delay)).await.is_some();
        (self.effort.waited, self.connect_ignores_deadline) = (self.effort.waited + began.elapsed(), false);
        waited
    }

    /// Tells whether something was mended.
    async fn repair(&self, repair: Repair, answer: &Answer) -> bool {
        match (repair, self.credentials, &self.lease) {
            (Repair::Clock, ..) => clock_sync::repair(self.call, answer, self.turn).await,
            (Repair::Minute, ..) => clock_sync::minute_turned(self.call, answer),
            (Repair::Credential, Some(Credentials { account, .. }), Some(lease)) => {
                account.reject(lease, self.call.request)
            }
            (Repair::Credential, ..) => false,
            // The scheme took the challenge when it judged the reply.
            (Repair::Challenge | Repair::StaleNonce, ..) => true,
        }
    }
}

fn is_safe_to_repeat(request: &Request, scheme: &dyn Scheme) -> bool {
    let idempotency_key = scheme.profile().idempotency_header.and_then(|name| request.headers.get(name));
    let only_reads = matches!(request.method, Method::GET | Method::HEAD | Method::OPTIONS)
        && scheme.is_safe_read(&request.path)
        && action::is_plainly_a_read(request)
        && method::overrides(&request.headers, request.query()).next().is_none();
    only_reads
        || (matches!(request.method, Method::POST | Method::PATCH)
            && idempotency_key.is_some_and(|key| !key.is_empty()))
}

/// Reads the start of a reply that may turn out to be the last, since the vendor will not hold its connection open.
async fn keep(answer: &mut Answer, until: Instant) {
    let _ = timeout_at(until.max(Instant::now() + MIN_READ_AHEAD), answer.reply.read_ahead()).await;
}
