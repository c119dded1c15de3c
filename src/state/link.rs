//! The connection to Redis. Nothing waits for a Redis that is down: calls give `None`, and callers go on alone.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redis::{AsyncConnectionConfig, FromRedisValue, RedisResult, ScriptInvocation, aio::MultiplexedConnection};
use tokio::time::{sleep, timeout};

use crate::upstream::HostPort;
use crate::{
    secret::{Fingerprint, Secret},
    upstream::dns,
};

/// The longest that one call, or the start of the process, waits for Redis.
const CALL_TIMEOUT: Duration = Duration::from_millis(400);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const CHECK_EVERY: Duration = Duration::from_secs(1);

pub struct Link {
    pub(super) identity: Fingerprint,
    client: redis::Client,
    health: Mutex<Health>,
    connections_made: AtomicU64,
}

enum Health {
    Untried,
    Up(MultiplexedConnection),
    Down,
}

impl Link {
    /// `None` for a Unix socket.
    pub fn address(&self) -> Option<HostPort> {
        match self.client.get_connection_info().addr() {
            redis::ConnectionAddr::Tcp(host, port) | redis::ConnectionAddr::TcpTls { host, port, .. } => {
                Some(HostPort { host: host.to_ascii_lowercase(), port: *port })
            }
            _ => None,
        }
    }

    pub(super) fn new(url: &Secret) -> Result<Arc<Self>, &'static str> {
        let client = redis::Client::open(url.expose()).map_err(|_| "write a redis:// or rediss:// URL")?;
        let (identity, health) = (Fingerprint::of(url.expose()), Mutex::new(Health::Untried));
        Ok(Arc::new(Self { identity, client, health, connections_made: AtomicU64::new(0) }))
    }

    /// Connects, and stays connected for as long as the link is in use.
    pub async fn open(self: &Arc<Self>) {
        let (tried, first_try) = tokio::sync::oneshot::channel::<()>();
        let link = Arc::downgrade(self);
        tokio::spawn(async move {
            check(&link).await;
            drop(tried);
            while link.strong_count() > 0 {
                sleep(CHECK_EVERY).await;
                check(&link).await;
            }
        });
        let _ = timeout(CALL_TIMEOUT, first_try).await;
    }

    pub fn is_up(&self) -> bool {
        self.connection().is_some()
    }

    /// Changes whenever Redis may have lost what it held.
    pub(super) fn epoch(&self) -> u64 {
        self.connections_made.load(Relaxed)
    }

    /// The braces keep an account's keys in one hash slot.
    pub(super) fn key(account: Fingerprint, name: &str) -> String {
        format!("countersign:v1:{{{account}}}:{name}")
    }

    pub(super) async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Option<T> {
        self.outcome(script.invoke_async(&mut self.connection()?).await)
    }

    pub(super) async fn ask<T: FromRedisValue>(&self, command: &redis::Cmd) -> Option<T> {
        self.outcome(command.query_async(&mut self.connection()?).await)
    }

    fn connection(&self) -> Option<MultiplexedConnection> {
        match &*self.health.lock() {
            Health::Up(connection) => Some(connection.clone()),
            Health::Untried | Health::Down => None,
        }
    }

    fn outcome<T>(&self, result: RedisResult<T>) -> Option<T> {
        if let Err(error) = &result
            && !matches!(std::mem::replace(&mut *self.health.lock(), Health::Down), Health::Down)
        {
            tracing::warn!(%error, "Redis is unavailable; this replica keeps its own limits and session meanwhile");
        }
        result.ok()
    }

    async fn connect(&self) -> RedisResult<MultiplexedConnection> {
        let config = AsyncConnectionConfig::new()
            .set_dns_resolver(Resolver)
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(CALL_TIMEOUT));
        let mut connection = self.client.get_multiplexed_async_connection_with_config(&config).await?;
        // A server that is read-only, full or closed to scripts would answer a PING.
        let write = redis::Script::new("redis.call('SET', KEYS[1], '', 'PX', 1)");
        write.key("countersign:v1:probe").invoke_async::<()>(&mut connection).await?;
        Ok(connection)
    }
}

struct Resolver;

impl redis::io::AsyncDNSResolver for Resolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> redis::RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(
            async move { Ok(Box::new(dns::resolve(host, port).await.map_err(io::Error::other)?.into_iter()) as _) },
        )
    }
}

async fn check(link: &Weak<Link>) {
    let Some(link) = link.upgrade() else { return };
    if link.ask::<()>(&redis::cmd("PING")).await.is_none()
        && let Some(connection) = link.outcome(link.connect().await)
    {
        *link.health.lock() = Health::Up(connection);
        link.connections_made.fetch_add(1, Relaxed);
        tracing::info!("sharing limits and sessions through Redis");
    }
}
