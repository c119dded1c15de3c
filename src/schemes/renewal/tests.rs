use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use tokio::time::{Instant, sleep, timeout};

use super::*;
use crate::state::SessionStore;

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

fn keeper(lifetime: Option<Duration>) -> (Arc<Counter>, Arc<Keeper>) {
    let issuer = Arc::new(Counter { lifetime, ..Counter::default() });
    (issuer.clone(), Keeper::new(issuer, SessionStore::Nowhere))
}

async fn lease(keeper: &Arc<Keeper>) -> Result<Arc<Lease>, LoginError> {
    match keeper.lease_in_hand(|| Box::new(Unused)) {
        Some(lease) => Ok(lease),
        None => keeper.new_lease(Box::new(Unused)).await,
    }
}

async fn token(keeper: &Arc<Keeper>) -> String {
    match &lease(keeper).await.unwrap().credential {
        Credential::Token(token) => token.expose().to_owned(),
        Credential::Keys(_) => unreachable!(),
    }
}

#[tokio::test(start_paused = true)]
async fn one_login_serves_all_even_if_its_caller_hangs_up() {
    let (_, keeper) = keeper(None);
    assert!(timeout(SECOND / 2, lease(&keeper)).await.is_err());
    assert_eq!(tokio::join!(token(&keeper), token(&keeper)), ("1".into(), "1".into()));
}

#[tokio::test(start_paused = true)]
async fn a_late_rejection_of_an_old_lease_leaves_the_new_one_alone() {
    let (_, keeper) = keeper(None);
    let old = lease(&keeper).await.unwrap();
    for _ in 0..2 {
        assert!(keeper.reject(&old));
        assert_eq!(token(&keeper).await, "2");
    }
}

#[tokio::test(start_paused = true)]
async fn renewal_comes_ahead_of_expiry_and_holds_nobody_up() {
    let (issuer, keeper) = keeper(Some(100 * SECOND));
    token(&keeper).await;
    sleep(80 * SECOND).await;
    let began = Instant::now();
    assert_eq!([token(&keeper).await, token(&keeper).await], ["1", "1"]);
    assert_eq!(began.elapsed(), Duration::ZERO);
    sleep(2 * SECOND).await;
    assert_eq!(token(&keeper).await, "2");

    issuer.refuses.store(true, Relaxed);
    sleep(80 * SECOND).await;
    token(&keeper).await;
    sleep(2 * SECOND).await;
    assert_eq!(token(&keeper).await, "2", "a failed early renewal keeps the good token");
    sleep(20 * SECOND).await;
    assert!(lease(&keeper).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn failed_logins_back_off_and_then_recover() {
    let (issuer, keeper) = keeper(None);
    issuer.refuses.store(true, Relaxed);
    for _ in 0..3600 {
        assert_eq!(lease(&keeper).await.err(), Some(LoginError::Refused("no".into())));
        sleep(SECOND).await;
    }
    assert_eq!(issuer.logins.load(Relaxed), 14);
    issuer.refuses.store(false, Relaxed);
    sleep(600 * SECOND).await;
    assert_eq!(token(&keeper).await, "15");
}

#[tokio::test(start_paused = true)]
async fn renewals_that_do_not_help_back_off() {
    let (issuer, keeper) = keeper(None);
    for _ in 0..3600 {
        if keeper.reject(&lease(&keeper).await.unwrap()) {
            lease(&keeper).await.unwrap();
            keeper.renewal_helped(false);
        }
        sleep(SECOND).await;
    }
    assert_eq!(issuer.logins.load(Relaxed), 15);
}
