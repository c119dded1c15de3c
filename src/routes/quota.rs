//! What the vendor counts for one account: its limits, its pause and its pace. Routes point at one.

use std::{
    num::NonZeroUsize,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use lru::LruCache;
use parking_lot::Mutex;

use crate::{
    message::Request,
    secret::Fingerprint,
    state::Ledger,
    throttle::{Denied, Feedback, Permit, RateLimits, Retry, Throttle, Turn, hints},
    upstream::Reply,
};

/// The least recently used are forgotten, which costs one refusal to learn again.
const MAX_ENDPOINTS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(8191);
const MAX_BUCKETS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1023);

#[derive(Default)]
pub struct Quota {
    pub account: Arc<Throttle>,
    /// Spares the lock to a vendor that names no buckets.
    has_buckets: AtomicBool,
    buckets: Mutex<Buckets>,
}

/// Quotas within the account that the vendor names in its replies, and the endpoints seen to draw on each.
struct Buckets {
    by_endpoint: LruCache<u64, Fingerprint>,
    by_name: LruCache<Fingerprint, Arc<Throttle>>,
    ledger: Option<Arc<Ledger>>,
    /// What earlier processes left paused. They store a bucket's pause under the endpoint that met it too, since a new
    /// process knows no buckets.
    inherited: Vec<String>,
}

/// A request's permits from its account and from its bucket.
pub struct Permits {
    account: Permit,
    bucket: Option<Box<Permit>>,
}

impl Default for Buckets {
    fn default() -> Self {
        Self {
            by_endpoint: LruCache::sparse(MAX_ENDPOINTS),
            by_name: LruCache::sparse(MAX_BUCKETS),
            ledger: None,
            inherited: Vec::new(),
        }
    }
}

impl Quota {
    /// `in_use` has the limits of each route.
    pub async fn configure(&self, in_use: &[RateLimits], ledger: Option<Arc<Ledger>>) {
        self.account.configure(in_use, ledger.clone());
        let inherited = match &ledger {
            Some(ledger) => ledger.paused_buckets().await,
            None => Vec::new(),
        };
        self.has_buckets.fetch_or(!inherited.is_empty(), Relaxed);
        let mut buckets = self.buckets.lock();
        for (name, bucket) in &buckets.by_name {
            bucket.configure(&[], ledger.as_ref().map(|ledger| ledger.for_bucket(*name)));
        }
        (buckets.ledger, buckets.inherited) = (ledger, inherited);
    }

    pub fn may_hold(&self, limits: &RateLimits) -> bool {
        self.account.may_hold(limits) || self.has_buckets.load(Relaxed)
    }

    pub async fn reserve(&self, request: &Request, limits: &RateLimits, turn: Turn) -> Result<Permits, Denied> {
        let bucket = match self.bucket_of(request) {
            Some(bucket) => Some(Box::new(Permit::reserve(&bucket, &RateLimits::default(), turn).await?)),
            None => None,
        };
        Ok(Permits { bucket, account: Permit::reserve(&self.account, limits, turn).await? })
    }

    /// For when the request has its connection. False if it must queue again.
    pub async fn confirm(&self, request: &Request, permits: &mut Permits) -> bool {
        let bucket_agrees = match &mut permits.bucket {
            Some(permit) => permit.confirm().await,
            None => self.bucket_of(request).is_none(),
        };
        bucket_agrees && permits.account.confirm().await
    }

    pub async fn learn(&self, request: &Request, reply: &Reply, feedback: Feedback, retry: &Retry) {
        let headers = &reply.head.headers;
        let bucket = hints::bucket(headers).map(|name| self.note_bucket(request, name));
        let Some(bucket) =
            bucket.filter(|_| matches!(feedback, Feedback::Accepted { .. }) || !hints::is_beyond_its_bucket(headers))
        else {
            return self.account.learn(reply.sent_at, feedback, retry).await;
        };
        bucket.learn(reply.sent_at, feedback, retry).await;
        if let Feedback::Accepted { .. } = feedback {
            self.account.learn(reply.sent_at, Feedback::Accepted { refill: None }, retry).await;
        }
        if !matches!(feedback, Feedback::Accepted { refill: None }) {
            Box::pin(self.pause_endpoint(request, bucket.snapshot().pause_left)).await;
        }
    }

    async fn pause_endpoint(&self, request: &Request, length: Duration) {
        let ledger = self.buckets.lock().ledger.clone();
        if let Some(ledger) = ledger.filter(|ledger| !ledger.is_remote() && !length.is_zero()) {
            ledger.for_bucket(Fingerprint::of(endpoint_name(request))).pause(length).await;
        }
    }

    fn bucket_of(&self, request: &Request) -> Option<Arc<Throttle>> {
        let mut buckets = self.has_buckets.load(Relaxed).then(|| self.buckets.lock())?;
        if let Some(name) = buckets.by_endpoint.get(&request.endpoint_id()).copied() {
            return buckets.by_name.get(&name).cloned();
        }
        let endpoint = (!buckets.inherited.is_empty()).then(|| endpoint_name(request))?;
        let is_paused = buckets.inherited.contains(&Fingerprint::of(&endpoint).to_string());
        drop(buckets);
        is_paused.then(|| self.note_bucket(request, endpoint.as_bytes()))
    }

    fn note_bucket(&self, request: &Request, name: &[u8]) -> Arc<Throttle> {
        let (name, mut buckets) = (Fingerprint::of(name), self.buckets.lock());
        let Buckets { by_endpoint, by_name, ledger, .. } = &mut *buckets;
        self.has_buckets.store(true, Relaxed);
        by_endpoint.put(request.endpoint_id(), name);
        let new = || {
            let bucket = Throttle::default();
            bucket.configure(&[], ledger.as_ref().map(|ledger| ledger.for_bucket(name)));
            Arc::new(bucket)
        };
        by_name.get_or_insert(name, new).clone()
    }
}

fn endpoint_name(request: &Request) -> String {
    format!("{} {}", request.method, request.path)
}

impl Permits {
    /// Counts the request, which is going out now. A bucket has no count, so its permit has served.
    pub fn send(mut self) -> Permit {
        self.account.send();
        self.account
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_remembered_of_buckets_is_bounded() {
        let (quota, request) = (Quota::default(), |n: usize| Request::get(&format!("/{n}")));
        for n in 0..20_000 {
            quota.note_bucket(&request(n), n.to_string().as_bytes());
            assert!(quota.bucket_of(&request(0)).is_some(), "an endpoint in use is kept");
        }
        let buckets = quota.buckets.lock();
        assert_eq!((buckets.by_endpoint.len(), buckets.by_name.len()), (8192, 1024));
    }
}
