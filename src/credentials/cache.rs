//! Holds one account's credential, and renews it: one renewal at a time, early, and never in a storm.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::{
    issuer::{Issuer, LoginError, Vendor},
    lease::Lease,
    login_backoff::{AFTER_REFUSAL, Backoff, LoginBackoff},
};
use crate::state::{LoginFailure, Session, SessionStore};

/// How often, and how many times, to look for the session that another process is fetching.
const POLL_EVERY: Duration = Duration::from_millis(50);
const MAX_POLLS: u32 = 600;

pub struct CredentialCache {
    issuer: Mutex<Arc<dyn Issuer>>,
    store: SessionStore,
    stored_in_epoch: AtomicU64,
    current: ArcSwapOption<Lease>,
    /// Held for the length of a renewal.
    failures: Arc<tokio::sync::Mutex<LoginBackoff>>,
    /// Renewals after which the vendor still said no.
    futile: Mutex<Backoff>,
}

impl CredentialCache {
    pub fn new(issuer: Arc<dyn Issuer>, store: SessionStore) -> Arc<Self> {
        let (stored_in_epoch, current, failures, futile) = Default::default();
        Arc::new(Self { issuer: issuer.into(), store, stored_in_epoch, current, failures, futile })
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
        self.failures.try_lock().is_ok_and(|failures| failures.any())
    }

    /// As [`CredentialCache::held`], and starts in the background whatever that credential needs.
    pub fn cached(self: &Arc<Self>, vendor: impl Fn() -> Box<dyn Vendor>) -> Option<Arc<Lease>> {
        self.held().inspect(|lease| self.maintain(lease, vendor))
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

    fn maintain(self: &Arc<Self>, lease: &Arc<Lease>, vendor: impl Fn() -> Box<dyn Vendor>) {
        if lease.is_due_for_renewal()
            && let Ok(failures) = self.failures.clone().try_lock_owned()
            && failures.in_force().is_none()
            && self.held().is_some_and(|held| Arc::ptr_eq(&held, lease))
        {
            tokio::spawn(self.clone().renew(failures, vendor()));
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

    /// Reports that the vendor no longer takes `lease`. Tells whether another is to be had.
    pub fn reject(&self, lease: &Lease) -> bool {
        // The lease stays in use meanwhile, since it may be one endpoint alone that refuses it.
        if self.futile.lock().left().is_none() {
            lease.reject();
        }
        !lease.is_good() || self.held().is_some_and(|held| !std::ptr::eq(&*held, lease))
    }

    /// Reports how a request fared after a renewal that it asked for.
    pub fn renewal_helped(&self, helped: bool) {
        let mut futile = self.futile.lock();
        if helped {
            *futile = Backoff::default();
        } else if futile.left().is_none() {
            let wait = futile.add(AFTER_REFUSAL);
            tracing::warn!(wait_s = wait.as_secs(), "the vendor rejected a new credential; the next renewal will wait");
        }
    }

    async fn renew(
        self: Arc<Self>,
        mut failures: OwnedMutexGuard<LoginBackoff>,
        vendor: Box<dyn Vendor>,
    ) -> Result<Arc<Lease>, LoginError> {
        for _ in 0..MAX_POLLS {
            let lease = match self.store.lock().await {
                Some(lock) => lock.during(self.adopt_or_log_in(&mut failures, &*vendor)).await?,
                None => {
                    tokio::time::sleep(POLL_EVERY).await;
                    continue;
                }
            };
            let lease = Arc::new(lease);
            self.current.store(Some(lease.clone()));
            *failures = LoginBackoff::default();
            return Ok(lease);
        }
        Err(failures.record(LoginError::Unavailable("another process is still logging in".into())).0)
    }

    async fn adopt_or_log_in(&self, failures: &mut LoginBackoff, vendor: &dyn Vendor) -> Result<Lease, LoginError> {
        let spent = self.current.load().as_ref().and_then(|lease| lease.session());
        let is_new = |stored: &Session| spent.as_ref().is_none_or(|spent| spent.id.expose() != stored.id.expose());
        if let Some(session) = self.store.load().await.filter(is_new) {
            return Ok(Lease::adopt(session));
        }
        if let Some(failure) = self.store.failure().await {
            return Err(failures.adopt(failure));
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
