//! Waiting callers, in order of arrival.

use std::{collections::VecDeque, sync::Arc};

use tokio::{sync::Notify, time::Instant};

pub const MAX_WAITING: usize = 4096;

/// A request's arrival comes first, so that it keeps its place when it is tried again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    pub arrival: Instant,
    pub number: u64,
}

#[derive(Default)]
pub struct Queue {
    waiting: VecDeque<(Ticket, Arc<Notify>)>,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn first(&self) -> Option<Ticket> {
        self.waiting.front().map(|(ticket, _)| *ticket)
    }

    pub fn join(&mut self, ticket: Ticket) -> Option<Arc<Notify>> {
        (self.len() < MAX_WAITING)
            .then(Arc::default)
            .inspect(|wakeup| self.waiting.insert(self.ahead_of(ticket), (ticket, Arc::clone(wakeup))))
    }

    pub fn ahead_of(&self, ticket: Ticket) -> usize {
        self.waiting.partition_point(|(other, _)| *other < ticket)
    }

    pub fn leave(&mut self, ticket: Ticket) {
        self.waiting.remove(self.ahead_of(ticket));
    }

    /// Makes the first `count` callers check their turn again.
    pub fn wake(&self, count: usize) {
        self.waiting.iter().take(count).for_each(|(_, wakeup)| wakeup.notify_one());
    }
}
