//! Holds one account's credential, and renews it: one renewal at a time, early, and never in a storm.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwapOption;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::{sync::OwnedMutexGuard, time::Instant};

use super::{Credential, Issued, Issuer, LoginError, Vendor};
use crate::{
    state::{LoginFailure, Session, SessionStore},
    throttle::doubled,
};

/// The first and the longest wait after a failure.
const AFTER_REFUSAL: (Duration, Duration) = (Duration::from_secs(2), Duration::from_mins(10));
const AFTER_OUTAGE: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(30));

/// How often, and how many times, to look for the session that another process is fetching.
const POLL_EVERY: Duration = Duration::from_millis(50);
const MAX_POLLS: u32 = 600;

pub struct Keeper {
    issuer: Mutex<Arc<dyn Issuer>>,
    store: SessionStore,
    stored_in_era: AtomicU64,
    current: ArcSwapOption<Lease>,
    /// Held for the length of a renewal.
    failures: Arc<tokio::sync::Mutex<Failures>>,
    /// Renewals after which the vendor still said no.
    futile: Mutex<Setbacks>,
}

pub struct Lease {
    pub credential: Credential,
    pub obtained_at: Timestamp,
    /// It came from the store, and so may have run out long ago.
    pub is_adopted: bool,
    term: Option<Term>,
    rejected: AtomicBool,
}

struct Term {
    renew_at: Instant,
    ends_at: Instant,
}

#[derive(Default)]
struct Failures {
    setbacks: Setbacks,
    last: Option<LoginError>,
}

#[derive(Default)]
struct Setbacks {
    in_a_row: u32,
    until: Option<Instant>,
}

impl Keeper {
    pub fn new(issuer: Arc<dyn Issuer>, store: SessionStore) -> Arc<Self> {
        let (stored_in_era, current, failures, futile) = Default::default();
        Arc::new(Self { issuer: issuer.into(), store, stored_in_era, current, failures, futile })
    }

    /// For a reload that keeps the account, and may change how its issuer is reached.
    pub fn replace_issuer(&self, issuer: Arc<dyn Issuer>) {
        *self.issuer.lock() = issuer;
    }

    /// The credential in hand, if it is still good.
    pub fn held(&self) -> Option<Arc<Lease>> {
        self.current.load_full().filter(|lease| lease.is_good())
    }

    pub fn last_login_failed(&self) -> bool {
        self.failures.try_lock().is_ok_and(|failures| failures.last.is_some())
    }

    /// As [`Keeper::held`], and starts in the background whatever that credential needs.
    pub fn lease_in_hand(self: &Arc<Self>, vendor: impl Fn() -> Box<dyn Vendor>) -> Option<Arc<Lease>> {
        self.held().inspect(|lease| self.look_after(lease, vendor))
    }

    /// Waits for the renewal that is under way, or starts one.
    pub async fn new_lease(self: &Arc<Self>, vendor: Box<dyn Vendor>) -> Result<Arc<Lease>, LoginError> {
        let failures = self.failures.clone().lock_owned().await;
        if let Some(outcome) = self.held().map(Ok).or_else(|| failures.in_force().map(Err)) {
            return outcome;
        }
        // A task of its own, so that a caller who hangs up does not waste a login.
        let renewal = tokio::spawn(self.clone().renew(failures, vendor));
        renewal.await.unwrap_or_else(|error| Err(LoginError::Unavailable(error.to_string())))
    }

    fn look_after(self: &Arc<Self>, lease: &Arc<Lease>, vendor: impl Fn() -> Box<dyn Vendor>) {
        if lease.term.as_ref().is_some_and(|term| term.renew_at <= Instant::now())
            && let Ok(failures) = self.failures.clone().try_lock_owned()
            && failures.in_force().is_none()
            && self.held().is_some_and(|held| Arc::ptr_eq(&held, lease))
        {
            tokio::spawn(self.clone().renew(failures, vendor()));
        }
        let era = self.store.era();
        if self.stored_in_era.load(Relaxed) != era
            && self.stored_in_era.swap(era, Relaxed) != era
            && let Some(session) = lease.session()
        {
            let keeper = self.clone();
            tokio::spawn(async move { keeper.store.restore(&session).await });
        }
    }

    /// Reports that the vendor no longer takes `lease`. Tells whether another is to be had.
    pub fn reject(&self, lease: &Lease) -> bool {
        // The lease stays in use meanwhile, since it may be one endpoint alone that refuses it.
        if self.futile.lock().left().is_none() {
            lease.rejected.store(true, Relaxed);
        }
        !lease.is_good() || self.held().is_some_and(|held| !std::ptr::eq(&*held, lease))
    }

    /// Reports how a request fared after a renewal that it asked for.
    pub fn renewal_helped(&self, helped: bool) {
        let mut futile = self.futile.lock();
        if helped {
            *futile = Setbacks::default();
        } else if futile.left().is_none() {
            let wait = futile.add(AFTER_REFUSAL);
            tracing::warn!(wait_s = wait.as_secs(), "the vendor rejected a new credential; the next renewal will wait");
        }
    }

    async fn renew(
        self: Arc<Self>,
        mut failures: OwnedMutexGuard<Failures>,
        vendor: Box<dyn Vendor>,
    ) -> Result<Arc<Lease>, LoginError> {
        for _ in 0..MAX_POLLS {
            let lease = match self.store.claim().await {
                Some(claim) => claim.during(self.adopt_or_log_in(&mut failures, &*vendor)).await?,
                None => {
                    tokio::time::sleep(POLL_EVERY).await;
                    continue;
                }
            };
            let lease = Arc::new(lease);
            self.current.store(Some(lease.clone()));
            *failures = Failures::default();
            return Ok(lease);
        }
        Err(failures.record(LoginError::Unavailable("another process is still logging in".into())).0)
    }

    async fn adopt_or_log_in(&self, failures: &mut Failures, vendor: &dyn Vendor) -> Result<Lease, LoginError> {
        let spent = self.current.load().as_ref().and_then(|lease| lease.session());
        let is_new = |stored: &Session| spent.as_ref().is_none_or(|spent| spent.id.expose() != stored.id.expose());
        if let Some(Session { id, obtained_at }) = self.store.load().await.filter(is_new) {
            let issued = Issued { credential: Credential::Token(id), lifetime: None };
            return Ok(Lease { obtained_at, is_adopted: true, ..Lease::new(issued) });
        }
        if let Some(LoginFailure { reason, wait }) = self.store.failure().await {
            let error = failures.record(LoginError::Refused(reason)).0;
            failures.setbacks.until = Some(Instant::now() + wait);
            return Err(error);
        }

        let issuer = self.issuer.lock().clone();
        let outcome = issuer.issue(vendor).await;
        vendor.count_login(outcome.as_ref().err());
        match outcome.map(Lease::new).map_err(|error| failures.record(error)) {
            Ok(lease) => {
                if let Some(session) = lease.session() {
                    self.store.save(&session).await;
                }
                Ok(lease)
            }
            Err((error, wait)) => {
                if let LoginError::Refused(reason) = &error {
                    self.store.share_failure(&LoginFailure { reason: reason.clone(), wait }).await;
                }
                Err(error)
            }
        }
    }
}

impl Lease {
    fn new(Issued { credential, lifetime }: Issued) -> Self {
        let term = lifetime.map(|lifetime| {
            let lifetime = lifetime.clamp(Duration::from_secs(1), Duration::from_hours(366 * 24));
            let end = Instant::now() + lifetime;
            Term {
                renew_at: end - (lifetime / 4).min(Duration::from_mins(5)),
                // A request must still reach the vendor in time.
                ends_at: end - (lifetime / 10).min(Duration::from_secs(10)),
            }
        });
        Self { credential, obtained_at: Timestamp::now(), is_adopted: false, term, rejected: AtomicBool::new(false) }
    }

    pub fn is_good(&self) -> bool {
        !self.rejected.load(Relaxed) && self.term.as_ref().is_none_or(|term| Instant::now() < term.ends_at)
    }

    fn session(&self) -> Option<Session> {
        match &self.credential {
            Credential::Token(id) => Some(Session { id: id.clone(), obtained_at: self.obtained_at }),
            Credential::Keys(_) => None,
        }
    }
}

impl Failures {
    /// Gives the error back, with the wait before the next try.
    fn record(&mut self, error: LoginError) -> (LoginError, Duration) {
        let wait = match error {
            LoginError::Refused(_) => self.setbacks.add(AFTER_REFUSAL),
            LoginError::Unavailable(_) => self.setbacks.add(AFTER_OUTAGE),
            LoginError::Throttled(wait) => {
                self.setbacks.until = Some(Instant::now() + wait);
                wait
            }
        };
        (self.last.insert(error).clone(), wait)
    }

    fn in_force(&self) -> Option<LoginError> {
        let left = self.setbacks.left()?;
        self.last
            .clone()
            .map(|error| if let LoginError::Throttled(_) = error { LoginError::Throttled(left) } else { error })
    }
}

impl Setbacks {
    fn add(&mut self, (first, most): (Duration, Duration)) -> Duration {
        self.in_a_row = self.in_a_row.saturating_add(1);
        let wait = doubled(first, self.in_a_row, most);
        self.until = Some(Instant::now() + wait);
        wait
    }

    fn left(&self) -> Option<Duration> {
        self.until.map(|until| until - Instant::now()).filter(|left| !left.is_zero())
    }
}
