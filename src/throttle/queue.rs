//! Waiting callers, in order of arrival.

use std::{collections::VecDeque, sync::Arc};

use tokio::{sync::Notify, time::Instant};

pub const MAX_WAITING: usize = 4096;

/// A request's arrival comes first, so that it keeps its place when it is tried again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(Instant, u64);

#[derive(Default)]
pub struct Queue {
    waiting: VecDeque<(Ticket, Arc<Notify>)>,
    issued: u64,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn join(&mut self, arrival: Instant) -> Option<(Ticket, Arc<Notify>)> {
        self.issued += 1;
        let entry = (Ticket(arrival, self.issued), Arc::default());
        (self.len() < MAX_WAITING).then(|| {
            self.waiting.insert(self.ahead_of(entry.0), entry.clone());
            entry
        })
    }

    pub fn ahead_of(&self, ticket: Ticket) -> usize {
        self.waiting.partition_point(|(other, _)| *other < ticket)
    }

    pub fn leave(&mut self, ticket: Ticket) {
        let position = self.ahead_of(ticket);
        self.waiting.remove(position);
        if position == 0 {
            self.wake(1);
        }
    }

    /// Has the first `count` callers look at their turn again.
    pub fn wake(&self, count: usize) {
        self.waiting.iter().take(count).for_each(|(_, wakeup)| wakeup.notify_one());
    }
}
