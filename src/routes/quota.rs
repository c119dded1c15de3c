//! What the vendor counts for one account: its limits, its pause and its pace. Routes point at one.

use std::{
    num::NonZeroUsize,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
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
}

/// A request's permits from its account and from its bucket.
pub struct Permits {
    account: Permit,
    bucket: Option<Box<Permit>>,
}

impl Default for Buckets {
    fn default() -> Self {
        Self { by_endpoint: LruCache::sparse(MAX_ENDPOINTS), by_name: LruCache::sparse(MAX_BUCKETS), ledger: None }
    }
}

impl Quota {
    /// `in_use` has the limits of each route.
    pub fn configure(&self, in_use: &[RateLimits], ledger: Option<Arc<Ledger>>) {
        self.account.configure(in_use, ledger.clone());
        let mut buckets = self.buckets.lock();
        for (name, bucket) in &buckets.by_name {
            bucket.configure(&[], ledger.as_ref().map(|ledger| ledger.for_bucket(*name)));
        }
        buckets.ledger = ledger;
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
        match (bucket, feedback) {
            (Some(bucket), Feedback::Accepted { .. }) => {
                bucket.learn(reply.sent_at, feedback, retry).await;
                self.account.learn(reply.sent_at, Feedback::Accepted { refill: None }, retry).await;
            }
            (Some(bucket), _) if !hints::is_beyond_its_bucket(headers) => {
                bucket.learn(reply.sent_at, feedback, retry).await
            }
            _ => self.account.learn(reply.sent_at, feedback, retry).await,
        }
    }

    fn bucket_of(&self, request: &Request) -> Option<Arc<Throttle>> {
        let mut buckets = self.has_buckets.load(Relaxed).then(|| self.buckets.lock())?;
        let name = *buckets.by_endpoint.get(&request.endpoint_id())?;
        buckets.by_name.get(&name).cloned()
    }

    fn note_bucket(&self, request: &Request, name: &[u8]) -> Arc<Throttle> {
        let (name, mut buckets) = (Fingerprint::of(name), self.buckets.lock());
        let Buckets { by_endpoint, by_name, ledger } = &mut *buckets;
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
