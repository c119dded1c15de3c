//! An account's recent requests and its pauses, shared by all who use one store.

mod admission;
mod in_folder;
mod in_redis;
mod limits_file;

use std::{sync::Arc, time::Duration};

pub use self::admission::Admission;
pub use self::in_folder::FRESH_FOR;
use self::{
    in_folder::{FolderEntry, FolderLedger},
    in_redis::{RedisEntry, RedisLedger},
};
use super::store::Store;
use crate::secret::Fingerprint;

pub enum Ledger {
    Folder(Arc<FolderLedger>),
    Redis(RedisLedger),
}

/// One counted request. Dropping it takes it out of the count.
pub enum Entry {
    Folder(FolderEntry),
    Redis(RedisEntry),
}

impl Store {
    /// `None` if each process counts for itself.
    pub fn ledger(&self, account: Fingerprint) -> Option<Arc<Ledger>> {
        Some(Arc::new(match self {
            Self::Folder(at) if at.shares_limits => Ledger::Folder(FolderLedger::new(&at.path, account)),
            Self::Redis(link) => Ledger::Redis(RedisLedger::new(link.clone(), account)),
            _ => return None,
        }))
    }
}

impl Ledger {
    /// Counts a request, as arriving `margin` from now, against every limit or against none.
    pub async fn take(&self, limits: Vec<(usize, Duration)>, margin: Duration) -> Admission<Entry> {
        match self {
            Self::Folder(ledger) => ledger.take(limits, margin).await.map(Entry::Folder),
            Self::Redis(ledger) => ledger.take(limits, margin).await.map(Entry::Redis),
        }
    }

    /// Redis tells a pause in the reply to [`Ledger::take`]. A folder is not asked about a request that has no limit,
    /// so those ask here, once in [`FRESH_FOR`].
    pub async fn pause_left(&self) -> Option<Duration> {
        if let Self::Folder(ledger) = self { ledger.pause_left().await } else { None }
    }

    /// The names that are paused in a folder, for a process that has just started.
    pub async fn paused_buckets(&self) -> Vec<String> {
        if let Self::Folder(ledger) = self { ledger.paused_buckets().await } else { Vec::new() }
    }

    pub fn is_remote(&self) -> bool {
        matches!(self, Self::Redis(_))
    }

    /// What each limit is divided by for this replica.
    pub fn divisor(&self) -> usize {
        if let Self::Redis(ledger) = self { ledger.divisor() } else { 1 }
    }

    pub async fn used(&self, period: Duration) -> Option<usize> {
        match self {
            Self::Folder(ledger) => ledger.used(period).await,
            Self::Redis(ledger) => ledger.used(period).await,
        }
    }

    /// A pause is only ever lengthened.
    pub async fn pause(&self, length: Duration) {
        match self {
            Self::Folder(ledger) => ledger.pause(length).await,
            Self::Redis(ledger) => ledger.pause(length).await,
        }
    }

    /// The ledger of one of the vendor's named quotas, which has a pause of its own.
    pub fn for_bucket(&self, name: Fingerprint) -> Arc<Self> {
        Arc::new(match self {
            Self::Folder(ledger) => Self::Folder(ledger.for_bucket(name)),
            Self::Redis(ledger) => Self::Redis(ledger.for_bucket(name)),
        })
    }

    /// Copies the pause and the counted requests of the ledger that this one replaces. Each process may do so.
    pub async fn take_over(&self, old: &Self, periods: impl Iterator<Item = Duration>) -> Option<()> {
        match (self, old) {
            (Self::Folder(new), Self::Folder(old)) => new.take_over(old).await,
            (Self::Redis(new), Self::Redis(old)) => new.take_over(old, periods).await,
            _ => None,
        }
    }
}

impl Entry {
    /// Leaves it counted under its estimated arrival.
    pub fn keep(self) {
        match self {
            Self::Folder(entry) => entry.keep(),
            Self::Redis(entry) => entry.keep(),
        }
    }

    /// Records that the request arrived `ago` at the latest.
    pub fn arrived(self, ago: Duration) {
        match self {
            Self::Folder(entry) => entry.arrived(ago),
            Self::Redis(entry) => entry.arrived(ago),
        }
    }
}
