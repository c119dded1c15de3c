//! A caller at run time: its part of the room, and its own limit.

use std::{collections::HashMap, sync::Arc};

use super::capacity::Capacity;
use crate::{
    access::Caller,
    budget::Budget,
    message::spool::Room,
    secret::Fingerprint,
    state::State,
    throttle::{RateLimits, Throttle},
};

#[derive(Clone)]
pub struct Allowance {
    /// Names the caller in queues and in Redis.
    pub id: Fingerprint,
    pub requests: Arc<Budget>,
    pub uploads: Room,
    pub throttle: Arc<Throttle>,
    pub limits: RateLimits,
    /// Its parts of the room for requests and on disk, which apply once there are other callers.
    parts: [Arc<Budget>; 2],
}

pub struct Allowances {
    anonymous: Allowance,
    by_name: HashMap<String, Allowance, foldhash::fast::RandomState>,
}

impl Allowances {
    pub fn new(callers: &[Arc<Caller>], previous: Option<&Self>, capacity: &Capacity, state: &State) -> Self {
        let alone = |name: &str| Allowance {
            id: Fingerprint::of("\0caller").and(name),
            requests: capacity.requests.clone(),
            uploads: capacity.uploads.clone(),
            throttle: Arc::default(),
            limits: RateLimits::default(),
            parts: [capacity.requests.part(), capacity.uploads.disk.part()],
        };
        let allowance = |caller: &Arc<Caller>| {
            let mut new = Allowance { limits: caller.rate_limit.clone(), ..alone(&caller.name) };
            if let Some(old) = previous.and_then(|previous| previous.by_name.get(&caller.name)) {
                (new.throttle, new.parts) = (old.throttle.clone(), old.parts.clone());
            }
            if callers.len() > 1 {
                [new.requests, new.uploads.disk] = new.parts.clone();
            }
            new.throttle.configure(std::slice::from_ref(&new.limits), state.ledger(new.id));
            (caller.name.clone(), new)
        };
        Self { by_name: callers.iter().map(allowance).collect(), anonymous: alone("") }
    }

    pub fn of(&self, caller: Option<&Caller>) -> &Allowance {
        caller.and_then(|caller| self.by_name.get(&caller.name)).unwrap_or(&self.anonymous)
    }
}
