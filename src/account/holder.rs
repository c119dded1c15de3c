//! Holds one account's credential, and renews it: one renewal at a time, early, and never in a storm.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::{
    sync::OwnedMutexGuard,
    time::{Instant, sleep, sleep_until, timeout_at},
};

use super::{
    issuer::{Issued, Issuer, LoginError, Vendor},
    lease::Lease,
    login_backoff::{AFTER_OUTAGE, FailedLogin, LoginBackoff},
    rejections::Rejections,
};
use crate::{
    backoff::Failures,
    message::Request,
    redact::Secrets,
    signing::Credential,
    state::{LoginFailure, Session, SessionStore},
};

/// How often, and how many times, to look for the session that another process is fetching.
const POLL_EVERY: Duration = Duration::from_millis(50);
const MAX_POLLS: u32 = 600;

/// A login gets this long even when the caller's deadline has passed, so that `max_wait = "0s"` works.
const GRACE: Duration = Duration::from_secs(1);

/// A vendor may echo a credential that has just been replaced, so a few are still masked.
const MAX_REMEMBERED: usize = 4;

pub struct Account {
    issuer: Mutex<Arc<dyn Issuer>>,
    store: SessionStore,
    stored_in_epoch: AtomicU64,
    current: ArcSwapOption<Lease>,
    recent: Mutex<VecDeque<Secrets>>,
    /// Locked for the length of a renewal.
    renewals: Arc<tokio::sync::Mutex<Renewals>>,
    rejections: Mutex<Rejections>,
}

#[derive(Default)]
struct Renewals {
    failures: LoginBackoff,
    /// For tokens that have expired when they are issued.
    already_expired: Failures,
}

impl Account {
    pub fn new(issuer: Arc<dyn Issuer>, store: SessionStore) -> Arc<Self> {
        let (stored_in_epoch, current, recent, renewals, rejections) = Default::default();
        Arc::new(Self { issuer: issuer.into(), store, stored_in_epoch, current, recent, renewals, rejections })
    }

    /// For a reload that keeps the account, and may change how its issuer is reached.
    pub fn replace_issuer(&self, issuer: Arc<dyn Issuer>) {
        *self.issuer.lock() = issuer;
    }

    /// The cached credential, if it is still good.
    pub fn held(&self) -> Option<Arc<Lease>> {
        self.current.load_full().filter(|lease| lease.is_good())
    }

    pub fn add_secrets_to(&self, secrets: &mut Secrets) {
        self.recent.lock().iter().for_each(|recent| secrets.add_all(recent));
    }

    pub fn last_login_failed(&self) -> bool {
        let is_failure = |last: &FailedLogin| !matches!(last.error, LoginError::RateLimited(_));
        self.renewals.try_lock().is_ok_and(|renewals| renewals.failures.last.as_ref().is_some_and(is_failure))
    }

    /// As [`Account::held`], and starts a renewal in the background if one is due.
    pub fn cached(self: &Arc<Self>, vendor: impl Fn() -> Arc<dyn Vendor>) -> Option<Arc<Lease>> {
        self.held().inspect(|lease| self.maintain(lease, vendor))
    }

    /// Waits for a new credential, through passing failures. A login that outlasts the wait goes on in the background.
    pub async fn obtain(
        self: &Arc<Self>,
        vendor: Arc<dyn Vendor>,
        deadline: Instant,
    ) -> Result<Arc<Lease>, LoginError> {
        let (retry, mut last) = (vendor.retry(), None::<FailedLogin>);
        for _ in 0..retry.attempts.get().max(2) {
            if let Some(failure) = &last {
                if !failure.is_worth_waiting_out(deadline, &retry) {
                    break;
                }
                sleep_until(failure.retry_at).await;
            }
            match timeout_at(deadline.max(Instant::now() + GRACE), self.join_renewal(&vendor)).await {
                Ok(Ok(lease)) => return Ok(lease),
                Ok(Err(failure)) => last = Some(failure),
                Err(_) => break,
            }
        }
        let late = || LoginError::Unavailable("it has not finished within `retry.max_wait`, and goes on".into());
        Err(last.map_or_else(late, FailedLogin::into_error))
    }

    /// Waits for the renewal that is under way, or starts one.
    async fn join_renewal(self: &Arc<Self>, vendor: &Arc<dyn Vendor>) -> Result<Arc<Lease>, FailedLogin> {
        let renewals = self.renewals.clone().lock_owned().await;
        if let Some(outcome) = self.held().map(Ok).or_else(|| renewals.failures.in_force().map(Err)) {
            return outcome;
        }
        // A task of its own, so that a caller who hangs up does not waste a login.
        tokio::spawn(self.clone().renew(renewals, vendor.clone())).await.unwrap_or_else(|error| {
            Err(FailedLogin {
                error: LoginError::Unavailable(error.to_string()),
                since: Instant::now(),
                retry_at: Instant::now(),
            })
        })
    }

    fn maintain(self: &Arc<Self>, lease: &Arc<Lease>, vendor: impl Fn() -> Arc<dyn Vendor>) {
        if lease.is_due_for_renewal()
            && let Ok(renewals) = self.renewals.clone().try_lock_owned()
            && renewals.failures.in_force().is_none()
            && self.is_current(lease)
        {
            tokio::spawn(self.clone().renew(renewals, vendor()));
        }
        let epoch = self.store.epoch();
        if self.stored_in_epoch.load(Relaxed) != epoch
            && self.stored_in_epoch.swap(epoch, Relaxed) != epoch
            && let Some(session) = lease.session()
        {
            let cache = self.clone();
            tokio::spawn(async move { cache.store.restore(&session).await });
        }
    }

    fn is_current(&self, lease: &Lease) -> bool {
        self.held().is_some_and(|held| std::ptr::eq(&*held, lease))
    }

    /// Reports that the vendor took `lease`.
    pub fn accepted(&self, lease: &Lease, request: &Request) {
        lease.note_success();
        if lease.is_good() {
            self.rejections.lock().accepted(request);
        }
    }

    /// Reports that the vendor refused `lease`. Tells whether another is to be had; if not, this one stays in use.
    pub fn reject(&self, lease: &Lease, request: &Request) -> bool {
        let mut rejections = self.rejections.lock();
        if !self.is_current(lease) {
            rejections.refused_before(request);
        } else if lease.is_untried_from_store() || rejections.should_renew(request, lease.has_worked()) {
            lease.reject();
        }
        !self.is_current(lease)
    }

    /// Reports that the vendor refused a request again after a renewal.
    pub fn refused_again(&self, request: &Request) {
        self.rejections.lock().refused_again(request);
    }

    async fn renew(
        self: Arc<Self>,
        mut renewals: OwnedMutexGuard<Renewals>,
        vendor: Arc<dyn Vendor>,
    ) -> Result<Arc<Lease>, FailedLogin> {
        for _ in 0..MAX_POLLS {
            let Some(lock) = self.store.lock().await else {
                sleep(POLL_EVERY).await;
                continue;
            };
            let lease = Arc::new(lock.during(self.adopt_or_log_in(&mut renewals, &*vendor)).await?);
            self.remember(&lease.credential);
            self.current.store(Some(lease.clone()));
            renewals.failures = LoginBackoff::default();
            return Ok(lease);
        }
        let error = LoginError::Unavailable("another process is still logging in".into());
        Err(renewals.failures.record(error, &vendor.retry()))
    }

    fn remember(&self, credential: &Credential) {
        let (mut secrets, mut recent) = (Secrets::default(), self.recent.lock());
        credential.secrets().for_each(|secret| secrets.add(secret));
        recent.push_front(secrets);
        recent.truncate(MAX_REMEMBERED);
    }

    async fn adopt_or_log_in(&self, renewals: &mut Renewals, vendor: &dyn Vendor) -> Result<Lease, FailedLogin> {
        let spent = self.current.load().as_ref().and_then(|lease| lease.session());
        let is_new = |stored: &Session| spent.as_ref().is_none_or(|spent| spent.id.expose() != stored.id.expose());
        if let Some(session) = self.store.load().await.filter(is_new) {
            return Ok(Lease::adopt(session));
        }
        if let Some(failure) = self.store.failure().await {
            return Err(renewals.failures.adopt(failure));
        }

        let issuer = self.issuer.lock().clone();
        let outcome = match self.current.load_full() {
            Some(spent) => issuer.replace(&spent.credential, vendor).await,
            None => issuer.issue(vendor).await,
        };
        vendor.count_login(outcome.as_ref().err());
        match outcome.map_err(|error| renewals.failures.record(error, &vendor.retry())) {
            Ok(issued) => {
                let lease = renewals.lease(issued);
                if let Some(session) = lease.session() {
                    self.store.save(&session).await;
                }
                Ok(lease)
            }
            Err(failure) => {
                if let LoginError::Refused(reason) = &failure.error {
                    let wait = failure.retry_at - Instant::now();
                    self.store.share_failure(&LoginFailure { reason: reason.clone(), wait }).await;
                }
                Err(failure)
            }
        }
    }
}

impl Renewals {
    /// Some issuers count a token's life down to zero before they give a new one. Such a token is used for a backoff.
    fn lease(&mut self, mut issued: Issued) -> Lease {
        match &mut issued.lifetime {
            Some(lifetime) if lifetime.is_zero() => *lifetime = self.already_expired.add(AFTER_OUTAGE),
            _ => self.already_expired = Failures::default(),
        }
        Lease::new(issued)
    }
}
