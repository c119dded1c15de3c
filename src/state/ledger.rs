//! An account's recent requests and its pause, shared by all replicas.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use redis::Script;

use super::link::Link;
use crate::secret::Fingerprint;

static TAKE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/take.lua")));
static SETTLE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/settle.lua")));
static PAUSE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/pause.lua")));

pub struct Ledger {
    link: Arc<Link>,
    account: Fingerprint,
    pause_key: String,
}

pub enum Grant {
    /// There is an entry if the request was counted against a limit.
    Go(Option<Entry>),
    Full(Duration),
    Paused(Duration),
}

/// One counted request.
pub struct Entry {
    link: Arc<Link>,
    keys: Vec<String>,
    id: u64,
}

impl Ledger {
    pub(super) fn new(link: Arc<Link>, account: Fingerprint) -> Self {
        Self { link, account, pause_key: Link::key(account, "pause") }
    }

    /// Counts a request, as arriving `margin` from now, against every limit or against none.
    pub async fn take(&self, limits: &[(usize, Duration)], margin: Duration) -> Grant {
        let id = fastrand::u64(..);
        let window_key = |period: Duration| Link::key(self.account, &format!("window:{}", period.as_millis()));
        let keys: Vec<String> = limits.iter().map(|(_, period)| window_key(*period)).collect();
        let mut call = TAKE.key(&self.pause_key);
        call.key(&keys).arg(id).arg(millis(margin));
        for (count, period) in limits {
            call.arg(count).arg(millis(*period));
        }
        match self.link.run::<(u64, u64)>(&call).await {
            None => Grant::Go(None),
            Some((0, 0)) => Grant::Go((!keys.is_empty()).then(|| Entry { link: self.link.clone(), keys, id })),
            Some((0, wait)) => Grant::Full(from_millis(wait)),
            Some((pause, _)) => Grant::Paused(from_millis(pause)),
        }
    }

    /// A pause is only ever lengthened.
    pub async fn pause(&self, length: Duration) {
        self.link.run::<()>(PAUSE.key(&self.pause_key).arg(millis(length).max(1))).await;
    }
}

impl Entry {
    /// Records that the request arrived `ago` at the latest, or never.
    pub fn settle(self, ago: Option<Duration>) {
        tokio::spawn(async move {
            let mut call = SETTLE.key(&self.keys);
            self.link.run::<()>(call.arg(self.id).arg(ago.map(millis))).await;
        });
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}

/// Capped, so that a foreign value in Redis cannot overflow an instant.
fn from_millis(millis: u64) -> Duration {
    Duration::from_millis(millis).min(Duration::from_hours(366 * 24))
}
