//! A limit on a total, such as of connections or of bytes in memory.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

/// An amount that all requests draw on.
pub struct Budget {
    limit: u64,
    used: AtomicU64,
}

impl Budget {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicU64::new(0) })
    }

    pub fn take(self: &Arc<Self>, amount: u64) -> Option<Share> {
        let mut share = self.empty_share();
        share.grow(amount).then_some(share)
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn empty_share(self: &Arc<Self>) -> Share {
        Share { budget: self.clone(), amount: 0 }
    }
}

/// Part of a [`Budget`], returned on drop.
pub struct Share {
    budget: Arc<Budget>,
    amount: u64,
}

impl Share {
    pub fn amount(&self) -> u64 {
        self.amount
    }

    pub fn grow(&mut self, amount: u64) -> bool {
        let fitting = |used: u64| used.checked_add(amount).filter(|total| *total <= self.budget.limit);
        let fits = self.budget.used.fetch_update(Relaxed, Relaxed, fitting).is_ok();
        if fits {
            self.amount += amount;
        }
        fits
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.amount, Relaxed);
    }
}
