//! What a request knows of the connection that it came on, and how it takes that connection over.

use std::{net::SocketAddr, sync::Arc};

use http::{Response, request::Parts};
use hyper::upgrade::OnUpgrade;
use parking_lot::Mutex;
use rustls::ServerConfig;
use tokio::net::TcpStream;

use crate::{
    access::Caller,
    message::headers,
    redact::Secrets,
    upstream::{Address, Duplex},
};

#[derive(Default)]
pub struct Entrance {
    /// The address that the caller connected to. `None` for a Unix socket.
    pub local: Option<SocketAddr>,
    /// The main port and the admin port.
    pub own_ports: Arc<[u16]>,
    /// The names in the caller's certificate, if any. `None` without TLS.
    pub peer: Option<Arc<[String]>>,
    pub tunnel: Option<Tunnel>,
    pub handover: Mutex<Option<(OnUpgrade, Box<Handover>)>>,
}

/// A CONNECT to a route's host, whose requests are read.
pub struct Tunnel {
    pub origin: Address,
    pub opener: Option<Arc<Caller>>,
}

/// What becomes of the connection once the reply has been written.
pub enum Handover {
    /// The secrets are `Some` if the vendor's frames must be masked.
    WebSocket(Box<dyn Duplex>, Option<Secrets>),
    Untouched(TcpStream),
    /// With no TLS for an http:// upstream.
    Intercept(Tunnel, Option<Arc<ServerConfig>>),
}

impl Entrance {
    pub(super) fn peer_names(&self) -> &[String] {
        self.peer.as_deref().unwrap_or_default()
    }

    /// Completes a WebSocket's handshake.
    pub(super) fn switch_to_websocket<B>(
        &self,
        head: &mut Parts,
        response: &mut Response<B>,
        vendor: Box<dyn Duplex>,
        masked: Option<Secrets>,
    ) {
        headers::upgrade_to_websocket(response.headers_mut());
        self.hand_over(head, Handover::WebSocket(vendor, masked));
    }

    pub(super) fn hand_over(&self, head: &mut Parts, handover: Handover) {
        *self.handover.lock() = head.extensions.remove::<OnUpgrade>().map(|caller| (caller, Box::new(handover)));
    }
}
