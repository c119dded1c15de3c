//! Sending a request to a vendor: connections, TLS and the outbound proxy.

mod address;
mod connect;
mod error;
mod payload;
mod pool;
mod reply;
mod timer;
mod tls;

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::Arc,
    time::Duration,
};

use http::Uri;
use rustls::ClientConfig;
use tokio::time::Instant;

pub use address::Address;
pub use error::{SendError, describe};
pub use reply::{Reply, ReplyBody};
pub use tls::TlsSettings;

use self::{connect::Connector, payload::Payload, pool::Pool, tls::TlsFiles};
use crate::{
    message::Request,
    secret::Fingerprint,
    settings::{At, Mistake, Sources},
};

/// A route's settings for reaching other hosts.
pub struct Transport {
    pub tls: TlsSettings,
    pub allow_http: bool,
    pub connect_timeout: Duration,
    pub timeout: Duration,
}

impl Transport {
    pub fn permit(&self, address: Address) -> Result<Address, &'static str> {
        let is_safe = address.is_https() || address.is_loopback() || self.allow_http;
        let remedy = "http:// would show the credential to the network; use https://, or set `allow_http = true`";
        if is_safe { Ok(address) } else { Err(remedy) }
    }
}

/// Makes clients. Those that reach one host in the same way share their connections.
#[derive(Default)]
pub struct Clients {
    pools: HashMap<Fingerprint, Arc<Pool>>,
    /// Shared between hosts, since one with a `ca_file` holds its own copy of the system's roots.
    tls: HashMap<Fingerprint, Arc<ClientConfig>>,
}

impl Clients {
    pub fn to(&mut self, address: Address, how: &Transport, from: &mut Sources) -> Result<Client, Mistake> {
        let files = how.tls.read(from).at("tls")?;
        let identity = files.fingerprint().and(address.origin()).and(how.connect_timeout.as_nanos().to_be_bytes());
        let pool = match self.pools.get(&identity) {
            Some(pool) => pool.clone(),
            None => {
                let tls = address.is_https().then(|| self.tls_for(&files)).transpose().at("tls")?;
                Pool::new(Connector::new(&address, tls, from)?, how.connect_timeout)
            }
        };
        self.pools.insert(identity, pool.clone());
        Ok(Client { address, pool, timeout: how.timeout })
    }

    fn tls_for(&mut self, files: &TlsFiles) -> Result<Arc<ClientConfig>, Mistake> {
        Ok(match self.tls.entry(files.fingerprint()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(new) => new.insert(files.client_config()?.into()).clone(),
        })
    }
}

pub struct Client {
    pub address: Address,
    pool: Arc<Pool>,
    timeout: Duration,
}

impl Client {
    /// Sends the request once, and waits for the head of the reply.
    pub async fn send(&self, request: Request) -> Result<Reply, SendError> {
        let mut request = self.framed(request)?;
        loop {
            let mut connection = match self.pool.idle() {
                Some(connection) => connection,
                // Boxed, so that the common path does not carry a TLS handshake's state.
                None => Box::pin(self.pool.connect()).await?,
            };
            self.address.set_host(&mut request, connection.is_http2())?;
            let (sent_at, progress) = (Instant::now(), request.body().progress());
            // A long upload is not a slow reply.
            let deadline = || progress.as_ref().map_or(sent_at, |at| sent_at.max(*at.lock())) + self.timeout;
            let mut error = match connection.send(request, deadline).await.ok_or(SendError::TimedOut(self.timeout))? {
                Ok(response) => return Ok(Reply::new(response, sent_at, connection, self.timeout)),
                Err(error) => error,
            };
            request = match error.take_message() {
                // The idle connection had closed, and not a byte was written. The pool is finite, so this ends.
                Some(unsent) if connection.was_idle() => unsent,
                Some(_) => return Err(SendError::connecting(&error.into_error())),
                None => return Err(SendError::sending(&error.into_error())),
            };
        }
    }

    fn framed(&self, mut request: Request) -> Result<http::Request<Payload>, SendError> {
        let target = Uri::try_from(request.target()).map_err(|_| SendError::Malformed)?;
        request.set_content_length();
        let Request { method, headers, body, .. } = request;
        let mut framed = http::Request::new(Payload::new(body));
        (*framed.method_mut(), *framed.uri_mut(), *framed.headers_mut()) = (method, target, headers);
        Ok(framed)
    }
}
