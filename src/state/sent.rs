//! The requests that this replica has counted. Redis gets them again when it may have missed or lost some.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use tokio::time::Instant;

/// For one limit. This is 2.4 MB.
const MAX_KEPT: usize = 100_000;

/// By the key of each limit's window.
#[derive(Default)]
pub struct Sent(HashMap<String, Log>);

#[derive(Clone)]
pub struct Log {
    pub period: Duration,
    /// Each id, with the time at which it was counted.
    pub requests: VecDeque<(u64, Instant)>,
}

impl Sent {
    pub fn add(&mut self, key: &str, period: Duration, id: u64) {
        let log = self.0.entry(key.to_owned()).or_insert_with(|| Log { period, requests: VecDeque::new() });
        if log.requests.len() == MAX_KEPT {
            log.requests.pop_front();
        }
        log.requests.push_back((id, Instant::now()));
    }

    pub fn remove(&mut self, key: &str, id: u64) {
        if let Some(Log { requests, .. }) = self.0.get_mut(key)
            && let Some(position) = requests.iter().rposition(|(other, _)| *other == id)
        {
            requests.remove(position);
        }
    }

    pub fn forget_old(&mut self, margin: Duration) {
        self.0.retain(|_, Log { period, requests }| {
            while requests.pop_front_if(|(_, at)| at.elapsed() > *period + margin).is_some() {}
            !requests.is_empty()
        });
    }

    pub fn all(&self) -> HashMap<String, Log> {
        self.0.clone()
    }
}
