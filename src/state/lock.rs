//! A lock that one process holds at a time.
//!
//! In a folder it is a file lock, which lasts exactly as long as its holder. In Redis it is a key that the holder keeps
//! renewing, so a replica that is cut off loses it without knowing.

use std::{
    fs::File,
    sync::{Arc, LazyLock},
    time::Duration,
};

use redis::Script;
use tokio_util::task::AbortOnDropHandle;

use super::link::Link;

/// A replica that dies with the lock holds up the others for this long.
const TIME_TO_LIVE: Duration = Duration::from_secs(3);

static LOCK: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/lock.lua")));

pub enum Lock {
    Uncontested,
    File { _locked: File },
    Redis { claim: Claim, renewal: AbortOnDropHandle<()> },
}

#[derive(Clone)]
pub struct Claim {
    link: Arc<Link>,
    key: String,
    holder: u64,
}

impl Lock {
    /// `None` if another replica holds it.
    pub(super) async fn in_redis(link: Arc<Link>, key: String) -> Option<Self> {
        let claim = Claim { link, key, holder: fastrand::u64(..) };
        claim.hold_for(TIME_TO_LIVE).await.then(|| {
            let renewal = AbortOnDropHandle::new(tokio::spawn(claim.clone().keep_renewing()));
            Self::Redis { claim, renewal }
        })
    }

    /// A lock in Redis that is only dropped stays held until it expires.
    pub async fn release(self) {
        if let Self::Redis { claim, renewal } = self {
            drop(renewal);
            claim.hold_for(Duration::ZERO).await;
        }
    }
}

impl Claim {
    /// Whether this holder has the lock. While Redis is down each replica goes on alone, so that counts as having it.
    async fn hold_for(&self, length: Duration) -> bool {
        self.link.run(LOCK.key(&self.key).arg(self.holder).arg(length.as_millis() as u64)).await.unwrap_or(true)
    }

    async fn keep_renewing(self) {
        loop {
            tokio::time::sleep(TIME_TO_LIVE / 3).await;
            self.hold_for(TIME_TO_LIVE).await;
        }
    }
}
