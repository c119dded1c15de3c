//! Connections to one host, kept for reuse.
//!
//! hyper-util's pool cannot say whether a failed request was written, which decides whether it may be sent again.

use std::{
    pin::pin,
    sync::{
        Arc, Once, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use http::{Request, Response};
use hyper::{body::Incoming, client::conn::TrySendError};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{
    connect::{Connector, Sender},
    error::SendError,
    payload::Payload,
    timer::Timer,
};

const MAX_IDLE: usize = 1024;

/// A connection that stays unused from one sweep to the next is closed.
const SWEEP_EVERY: Duration = Duration::from_secs(15);

type Sent = Result<Response<Incoming>, TrySendError<Request<Payload>>>;

pub struct Pool {
    connector: Connector,
    connect_timeout: Duration,
    idle: Mutex<Vec<Idle>>,
    /// While the host may speak HTTP/2, one caller connects and the others share the result.
    may_share: AtomicBool,
    connecting: tokio::sync::Mutex<()>,
    sweeper: Once,
}

struct Idle {
    sender: Sender,
    timer: Timer,
    used_since_sweep: bool,
}

pub struct Connection {
    sender: Sender,
    pub timer: Timer,
    pool: Arc<Pool>,
    was_idle: bool,
}

impl Pool {
    pub fn new(connector: Connector, connect_timeout: Duration) -> Arc<Self> {
        let may_share = AtomicBool::new(connector.may_get_http2());
        let (idle, connecting, sweeper) = (Mutex::default(), tokio::sync::Mutex::default(), Once::new());
        Arc::new(Self { connector, connect_timeout, idle, may_share, connecting, sweeper })
    }

    /// The most recently used connection: the vendor is least likely to be closing it.
    pub fn idle(self: &Arc<Self>) -> Option<Connection> {
        let mut idle = self.idle.lock();
        let position = idle.iter().rposition(|idle| match &idle.sender {
            Sender::Http1(sender) => sender.is_ready(),
            Sender::Http2(sender) => !sender.is_closed(),
        })?;
        let (sender, timer) = match idle.get_mut(position)? {
            Idle { sender: Sender::Http2(shared), used_since_sweep, .. } => {
                *used_since_sweep = true;
                (Sender::Http2(shared.clone()), Timer::default())
            }
            _ => {
                let Idle { sender, timer, .. } = idle.remove(position);
                (sender, timer)
            }
        };
        Some(Connection { sender, timer, pool: self.clone(), was_idle: true })
    }

    pub async fn connect(self: &Arc<Self>) -> Result<Connection, SendError> {
        self.sweeper.call_once(|| drop(tokio::spawn(sweep(Arc::downgrade(self)))));
        let too_slow = |_| SendError::ConnectTimedOut(self.connect_timeout);
        tokio::time::timeout(self.connect_timeout, self.connect_or_share()).await.map_err(too_slow)?
    }

    async fn connect_or_share(self: &Arc<Self>) -> Result<Connection, SendError> {
        let _turn = Some(self.connecting.lock().await).filter(|_| self.may_share.load(Relaxed));
        if let Some(connection) = self.idle() {
            return Ok(connection);
        }
        let sender = self.connector.connect().await?;
        self.may_share.store(matches!(sender, Sender::Http2(_)), Relaxed);
        self.idle.lock().retain(Idle::is_open);
        if let Sender::Http2(shared) = &sender {
            self.keep(Sender::Http2(shared.clone()), Timer::default());
        }
        Ok(Connection { sender, timer: Timer::default(), pool: self.clone(), was_idle: false })
    }

    fn keep(&self, sender: Sender, timer: Timer) {
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE {
            idle.push(Idle { sender, timer, used_since_sweep: true });
        }
    }
}

async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.idle.lock().retain_mut(|idle| std::mem::take(&mut idle.used_since_sweep) && idle.is_open());
    }
}

impl Idle {
    fn is_open(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => !sender.is_closed(),
            Sender::Http2(sender) => !sender.is_closed(),
        }
    }
}

impl Connection {
    pub fn is_http2(&self) -> bool {
        matches!(self.sender, Sender::Http2(_))
    }

    pub fn was_idle(&self) -> bool {
        self.was_idle
    }

    /// `None` if the deadline, which may move, comes before the head of the reply.
    pub async fn send(&mut self, request: Request<Payload>, deadline: impl Fn() -> Instant) -> Option<Sent> {
        match &mut self.sender {
            Sender::Http1(sender) => self.timer.limit(pin!(sender.try_send_request(request)), deadline).await,
            Sender::Http2(sender) => self.timer.limit(pin!(sender.try_send_request(request)), deadline).await,
        }
    }

    /// For a connection whose reply was read to its end. One that is merely dropped closes.
    pub fn release(self) {
        if !self.is_http2() {
            self.pool.keep(self.sender, self.timer);
        }
    }
}
