use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};

/// The signals of a proxy that is a process of its own.
pub struct Signals {
    pub(super) stop: Stop,
    pub(super) hangup: Signal,
}

pub struct Stop([Signal; 2]);

impl Signals {
    /// Call it before the port opens: by default these signals kill at once, or do nothing at all to PID 1.
    pub fn catch() -> io::Result<Self> {
        Ok(Self {
            stop: Stop([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]),
            hangup: signal(SignalKind::hangup())?,
        })
    }
}

impl Stop {
    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
