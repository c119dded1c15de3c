use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use http::StatusCode;
use tokio::time::{Instant, sleep, timeout};

use super::*;
use crate::{
    secret::Fingerprint,
    signing::{Credential, Scheme},
    state::SessionStore,
};

const SECOND: Duration = Duration::from_secs(1);

/// Takes a second to issue a token, which is the count of logins.
#[derive(Default)]
struct Counter {
    logins: AtomicU32,
    refuses: AtomicBool,
    lifetime: Option<Duration>,
}

impl Issuer for Counter {
    fn account(&self) -> Fingerprint {
        Fingerprint::default()
    }

    fn issue<'a>(&'a self, _: &'a dyn Vendor) -> Pending<'a, Issued> {
        Box::pin(async {
            let count = self.logins.fetch_add(1, Relaxed) + 1;
            sleep(SECOND).await;
            if self.refuses.load(Relaxed) {
                return Err(LoginError::Refused("no".into()));
            }
            Issued::token(count.to_string(), self.lifetime)
        })
    }

    fn stand_in(&self) -> Credential {
        unreachable!()
    }
}

struct Unused;

impl Vendor for Unused {
    fn call(&self, _: Arc<dyn Scheme>, _: &'static str) -> Pending<'_, (StatusCode, Vec<u8>)> {
        unreachable!()
    }

    fn count_login(&self, _: Option<&LoginError>) {}
}

fn new_cache(lifetime: Option<Duration>) -> (Arc<Counter>, Arc<CredentialCache>) {
    let issuer = Arc::new(Counter { lifetime, ..Counter::default() });
    (issuer.clone(), CredentialCache::new(issuer, SessionStore::Nowhere))
}

async fn lease(cache: &Arc<CredentialCache>) -> Result<Arc<Lease>, LoginError> {
    match cache.cached(|| Box::new(Unused)) {
        Some(lease) => Ok(lease),
        None => cache.new_lease(Box::new(Unused)).await,
    }
}

async fn token(cache: &Arc<CredentialCache>) -> String {
    match &lease(cache).await.unwrap().credential {
        Credential::Token(token) => token.expose().to_owned(),
        Credential::Keys(_) => unreachable!(),
    }
}

#[tokio::test(start_paused = true)]
async fn one_login_serves_all_even_if_its_caller_hangs_up() {
    let (_, cache) = new_cache(None);
    assert!(timeout(SECOND / 2, lease(&cache)).await.is_err());
    assert_eq!(tokio::join!(token(&cache), token(&cache)), ("1".into(), "1".into()));
}

#[tokio::test(start_paused = true)]
async fn a_late_rejection_of_an_old_lease_leaves_the_new_one_alone() {
    let (_, cache) = new_cache(None);
    let old = lease(&cache).await.unwrap();
    for _ in 0..2 {
        assert!(cache.reject(&old));
        assert_eq!(token(&cache).await, "2");
    }
}

#[tokio::test(start_paused = true)]
async fn renewal_comes_ahead_of_expiry_and_holds_nobody_up() {
    let (issuer, cache) = new_cache(Some(100 * SECOND));
    token(&cache).await;
    sleep(80 * SECOND).await;
    let began = Instant::now();
    assert_eq!([token(&cache).await, token(&cache).await], ["1", "1"]);
    assert_eq!(began.elapsed(), Duration::ZERO);
    sleep(2 * SECOND).await;
    assert_eq!(token(&cache).await, "2");

    issuer.refuses.store(true, Relaxed);
    sleep(80 * SECOND).await;
    token(&cache).await;
    sleep(2 * SECOND).await;
    assert_eq!(token(&cache).await, "2", "a failed early renewal keeps the good token");
    sleep(20 * SECOND).await;
    assert!(lease(&cache).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn failed_logins_back_off_and_then_recover() {
    let (issuer, cache) = new_cache(None);
    issuer.refuses.store(true, Relaxed);
    for _ in 0..3600 {
        assert_eq!(lease(&cache).await.err(), Some(LoginError::Refused("no".into())));
        sleep(SECOND).await;
    }
    assert_eq!(issuer.logins.load(Relaxed), 14);
    issuer.refuses.store(false, Relaxed);
    sleep(600 * SECOND).await;
    assert_eq!(token(&cache).await, "15");
}

#[tokio::test(start_paused = true)]
async fn renewals_that_do_not_help_back_off() {
    let (issuer, cache) = new_cache(None);
    for _ in 0..3600 {
        if cache.reject(&lease(&cache).await.unwrap()) {
            lease(&cache).await.unwrap();
            cache.renewal_helped(false);
        }
        sleep(SECOND).await;
    }
    assert_eq!(issuer.logins.load(Relaxed), 15);
}
