//! A ledger in Redis, which is asked about each request.

use std::{
    mem,
    sync::{Arc, LazyLock},
    time::Duration,
};

use redis::Script;

use super::admission::Admission;
use crate::{
    secret::Fingerprint,
    state::link::{Link, PAGE},
};

static TAKE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("../scripts/take.lua")));
static SETTLE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("../scripts/settle.lua")));
static HANDOVER: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("../scripts/handover.lua")));
static USED: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("../scripts/used.lua")));

pub struct RedisLedger {
    link: Arc<Link>,
    account: Fingerprint,
    pause_key: String,
}

pub struct RedisEntry {
    link: Arc<Link>,
    keys: Vec<String>,
    id: u64,
}

impl RedisLedger {
    pub fn new(link: Arc<Link>, account: Fingerprint) -> Self {
        Self { link, account, pause_key: Link::key(account, "pause") }
    }

    pub async fn take(&self, limits: Vec<(usize, Duration)>, margin: Duration) -> Admission<RedisEntry> {
        let (id, keys) = (fastrand::u64(..), limits.iter().map(|(_, period)| self.window_key(*period)).collect());
        // Made first, so that a caller who hangs up during the call is not left counted.
        let mut entry = RedisEntry { link: self.link.clone(), keys, id };
        let mut call = TAKE.key(&self.pause_key);
        call.key(&entry.keys).arg(id).arg(millis(margin));
        for &(count, period) in &limits {
            call.arg(count).arg(millis(period));
        }
        let admission = match self.link.run::<(u64, u64)>(&call).await {
            None | Some((0, 0)) if !entry.keys.is_empty() => {
                let mut sent = self.link.sent.lock();
                entry.keys.iter().zip(limits).for_each(|(key, (_, period))| sent.add(key, period, id));
                return Admission::Go(Some(entry));
            }
            None | Some((0, 0)) => Admission::Go(None),
            Some((0, wait)) => Admission::Full(from_millis(wait)),
            Some((pause, _)) => {
                self.link.sent.lock().pause(&self.pause_key, from_millis(pause));
                Admission::Paused(from_millis(pause))
            }
        };
        entry.keys.clear();
        admission
    }

    pub fn divisor(&self) -> usize {
        self.link.divisor()
    }

    pub async fn used(&self, period: Duration) -> Option<usize> {
        self.link.run(USED.key(self.window_key(period)).arg(millis(period))).await?
    }

    pub async fn pause(&self, length: Duration) {
        self.link.pause(&self.pause_key, length).await;
    }

    pub fn for_bucket(&self, name: Fingerprint) -> Self {
        Self { link: self.link.clone(), account: self.account, pause_key: format!("{}:{name}", self.pause_key) }
    }

    pub async fn take_over(&self, old: &Self, periods: impl Iterator<Item = Duration>) -> Option<()> {
        if let Ok(left @ 1..) = u64::try_from(self.link.ask::<i64>(redis::cmd("PTTL").arg(&old.pause_key)).await?) {
            self.pause(from_millis(left)).await;
        }
        for period in periods {
            for start in (0..).step_by(PAGE) {
                let mut read = redis::cmd("ZRANGE");
                read.arg(old.window_key(period)).arg(start).arg(start + PAGE - 1).arg("WITHSCORES");
                let page: Vec<(String, f64)> = self.link.ask(&read).await?;
                if page.is_empty() {
                    break;
                }
                self.link.run::<()>(HANDOVER.key(self.window_key(period)).arg(millis(period)).arg(page)).await?;
            }
        }
        Some(())
    }

    fn window_key(&self, period: Duration) -> String {
        Link::key(self.account, &format!("window:{}", period.as_millis()))
    }
}

impl RedisEntry {
    pub fn keep(mut self) {
        self.keys.clear();
    }

    pub fn arrived(mut self, ago: Duration) {
        self.settle(Some(ago));
    }

    fn settle(&mut self, ago: Option<Duration>) {
        let (link, keys, id) = (self.link.clone(), mem::take(&mut self.keys), self.id);
        if ago.is_none() {
            keys.iter().for_each(|key| link.sent.lock().remove(key, id));
        }
        if !keys.is_empty()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move { link.run::<()>(SETTLE.key(&keys).arg(id).arg(ago.map(millis))).await });
        }
    }
}

impl Drop for RedisEntry {
    fn drop(&mut self) {
        self.settle(None);
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}

/// Capped, so that a foreign value in Redis cannot overflow an instant.
fn from_millis(millis: u64) -> Duration {
    Duration::from_millis(millis).min(Duration::from_hours(366 * 24))
}
